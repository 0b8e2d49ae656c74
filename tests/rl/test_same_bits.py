"""What runs beside the plain update gives the same bits on shards and across a resume."""

import os

import numpy as np
import pytest
import ray
from gymnasium import spaces
from support import assert_same
from support.envs import Toy
from support.hard_envs import Steering
from support.limited import Throttle
from support.plants import Reactor, reactor_pid
from support.teams import Unlike

import rayopt
from rayopt.rl.envs.env_check import EnvCheck
from rayopt.sampling import pool
from rayopt.sampling.ray import spares
from rayopt.sampling.ray.ahead import Ahead
from rayopt.sampling.ray.pool import RayPool


def wide():
    return Toy(spaces.Box(-1, 1, (140,)), spaces.Box(-1, 1, (16,)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
@pytest.mark.parametrize(
    ("env", "options"),
    [
        (Reactor, {"start_from": reactor_pid, "envs": 8}),
        (Throttle, {"limits": {"fuel": 5}, "envs": 8}),
        (Unlike, {"memory": True, "hidden": 8, "envs": 4, "eta": 20}),
        (wide, {"hidden": 8}),
    ],
    ids=["controller", "limits", "kinds", "what the driver does during the play"],
)
def test_shards_and_a_resume_change_nothing(env, options, shared_ray, tmp_path):
    alone = rayopt.train(env, steps=4, shards=0, **options)
    rayopt.train(env, steps=2, shards=2, out=tmp_path, **options)
    resumed = rayopt.train(env, steps=4, shards=0, out=tmp_path, resume=True, **options)
    assert_same(resumed, alone)
    assert resumed.policy.x.tobytes() == alone.policy.x.tobytes()


@pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
@pytest.mark.parametrize("killed", [False, True])
def test_a_check_plays_on_idle_shards_while_training_goes_on(killed, shared_ray, monkeypatch):
    missing, outputs, start_early = [], Ahead.outputs, RayPool.start_early

    def started(self, job):
        self._ahead = None
        start_early(self, job)
        assert not (self._ahead and set(self._ahead._calls) & set(self.homes.keepers.values()))

    def watched(ahead):
        if killed and not missing:
            member, call = next(iter(ahead._calls.items()))
            call.reply = member.actor.__ray_call__.remote(lambda _: os._exit(1))
        found = outputs(ahead)
        missing.append(len(ahead._calls) - len(found))
        return found

    monkeypatch.setattr(RayPool, "start_early", started)
    monkeypatch.setattr(Ahead, "outputs", watched)
    options = {"env_kwargs": {"length": 10}, "envs": 2, "eta": 400, "steps": 9}
    spread, alone = (rayopt.train(Steering, shards=n, **options) for n in (4, 0))
    assert_same(spread, alone)
    assert np.isfinite(alone.history["score"]).sum() >= 2
    assert spread.cost.evaluation == alone.cost.evaluation
    assert missing[0] == killed


def test_a_slow_env_starts_on_all_cores_at_once(shared_ray, monkeypatch):
    monkeypatch.setattr(pool, "RAY_START", 0.02)
    monkeypatch.setattr(pool, "cpu_count", lambda: 2)
    result = rayopt.train(Steering, env_kwargs={"length": 5, "pause": 0.002}, eta=4, steps=1)
    assert "local" not in result.cost.by_shard


def test_shards_come_up_during_the_check_and_none_outlives_one_that_fails(shared_ray, monkeypatch):
    made, check = [], EnvCheck.__init__

    def watched(*arguments):
        made.append([actor for actor, _ in spares._spares.get()[1].values()])
        if len(made) == 2:
            raise OSError("no licence")
        check(*arguments)

    def callback(step):
        assert {member.actor for member in step.sampler.pool.fleet.members} == {*made[0]}

    monkeypatch.setattr(EnvCheck, "__init__", watched)
    assert rayopt.train(Steering, steps=1, eta=4, shards=2, callback=callback).steps == 1
    with pytest.raises(OSError, match="no licence"):
        rayopt.train(Steering, shards=1)
    with pytest.raises(ray.exceptions.RayActorError):
        ray.get([made[1][0].__ray_ready__.remote() for _ in range(100)])
