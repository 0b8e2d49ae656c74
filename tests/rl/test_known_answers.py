"""On defaults, `train` finds the best policy of problems where that is known."""

from functools import partial

import pytest
from support.known_answers import PROBLEMS

import rayopt

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")]
#: benchmarks/known_answers.py has the others too, on many seeds.
TESTED = [
    *("maze with exits", "corridor with a crash", "rare fine"),
    *("late prize", "harvest", "toll", "shortcut"),
    *("regulator in a wide box", "16 regulators", "motor"),
]
#: What is true of a problem's env. Any other finding would be a false one.
EXPECTED = {
    "corridor with a crash": {"failed_in_check", "env_failed"},
    "rare fine": {"heavy_tails"},
    "shortcut": {"non_finite", "env_failed"},
    "motor": {"cut_episodes"},
}


@pytest.mark.parametrize("name", TESTED)
def test_the_policy_is_near_the_best(name):
    kind, arguments = PROBLEMS[name]
    result = rayopt.train(partial(kind, **arguments), max_work=kind.budget, seed=1, shards=0)
    # A motor that takes the fine scores 0.
    assert kind(**arguments).score(result.policy) > (0.5 if name == "motor" else 0.8)
    assert {finding.code for finding in result.findings} <= EXPECTED.get(name, set())


@pytest.mark.parametrize(
    ("name", "steps"), [("corridor", 2500), ("rare fine", 6000), ("regulator", 4000)]
)
def test_so_is_the_off_policy_learners_after_far_fewer_steps(name, steps):
    kind, arguments = PROBLEMS[name]
    arguments = arguments or ({"rare": -1000, "every": 200} if name == "rare fine" else {})
    env = partial(kind, **arguments)
    policy = rayopt.train(env, learner="off-policy", max_work=steps, shards=0).policy
    # Ten fines do not cover all 20 times of the episode. A learner that drops them scores 0.
    assert env().score(policy) > (0.5 if name == "rare fine" else 0.8)
