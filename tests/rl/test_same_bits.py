"""What runs beside the plain update gives the same bits on shards and across a resume."""

import os

import numpy as np
import pytest
from gymnasium import spaces
from support import assert_same
from support.envs import Toy
from support.hard_envs import Steering
from support.limited import Throttle
from support.plants import Reactor, reactor_pid
from support.teams import Unlike

import rayopt
from rayopt.sampling import pool
from rayopt.sampling.ray.ahead import Ahead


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
    early, outputs = [], Ahead.outputs

    def watched(ahead):
        if killed and not early:
            member, call = next(iter(ahead._calls.items()))
            call.reply = member.actor.__ray_call__.remote(lambda _: os._exit(1))
        early.append(outputs(ahead))
        return early[-1]

    monkeypatch.setattr(Ahead, "outputs", watched)
    options = {"env_kwargs": {"length": 10}, "envs": 2, "eta": 400, "steps": 9}
    spread, alone = (rayopt.train(Steering, shards=n, **options) for n in (4, 0))
    assert_same(spread, alone)
    assert np.isfinite(alone.history["score"]).sum() >= 2
    assert spread.cost.evaluation == alone.cost.evaluation
    assert len(early[0]) == 2 - killed
    assert not {output.shard for output in early[0]} & set(spread.cost.by_shard)


def test_a_slow_env_starts_on_all_cores_at_once(shared_ray, monkeypatch):
    monkeypatch.setattr(pool, "RAY_START", 0.02)
    monkeypatch.setattr(pool, "cpu_count", lambda: 2)
    result = rayopt.train(Steering, env_kwargs={"length": 5, "pause": 0.002}, eta=4, steps=1)
    assert "local" not in result.cost.by_shard
