"""A controller, limits and agents give the same bits on shards and across a resume."""

import pytest
from support import assert_same
from support.limited import Throttle
from support.plants import Reactor, reactor_pid
from support.teams import Unlike

import rayopt


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
@pytest.mark.parametrize(
    ("env", "options"),
    [
        (Reactor, {"start_from": reactor_pid, "envs": 8}),
        (Throttle, {"limits": {"fuel": 5}, "envs": 8}),
        (Unlike, {"memory": True, "hidden": 8, "envs": 4, "eta": 20}),
    ],
    ids=["controller", "limits", "kinds"],
)
def test_shards_and_a_resume_change_nothing(env, options, shared_ray, tmp_path):
    alone = rayopt.train(env, steps=4, shards=0, **options)
    rayopt.train(env, steps=2, shards=2, out=tmp_path, **options)
    resumed = rayopt.train(env, steps=4, shards=0, out=tmp_path, resume=True, **options)
    assert_same(resumed, alone)
    assert resumed.policy.x.tobytes() == alone.policy.x.tobytes()
