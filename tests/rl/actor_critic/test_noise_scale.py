"""The gradient's noise scale, and what the findings make of it."""

import numpy as np
import pytest
from gymnasium import spaces

import rayopt
from rayopt.core import Findings
from rayopt.rl.actor_critic import search
from rayopt.rl.actor_critic.config import ActorCriticConfig
from rayopt.rl.actor_critic.noise_scale import NoiseScale

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")


def measured(scale, steps):
    """From gradients whose samples each have this much more noise than signal."""
    rng, found = np.random.default_rng(0), NoiseScale()
    for _ in range(30):
        halves = (1 + rng.normal(size=(2, 3, 2000)) * (2 * scale / steps) ** 0.5) / 2
        _, signal, *_, whole = search.measure(halves, np.copy)
        found = found.including(signal / whole, steps)
    return found


@pytest.mark.parametrize("steps", [500, 5000, 50_000])
def test_the_noise_scale_is_the_batch_at_which_noise_equals_signal(steps):
    found = measured(5000, steps)
    assert (found.steps, found.share_at(5000)) == pytest.approx([5000, 0.5], rel=0.15)


@pytest.mark.parametrize(
    ("scale", "envs", "eta", "work", "advice"),
    [
        (100_000, 32, 256, 1e6, ["on more than 32 cores, try --envs 256"]),
        (100_000, 32, 256, 1e5, []),
        (100_000, 256, 32, 1e6, []),
        (10_000, 32, 256, 1e6, []),
        (1000, 1024, 32, 1e6, ["try --envs 128"]),
        (30_000, 1024, 32, 1e6, []),
        (10, 32, 32, 1e6, []),
    ],
)
def test_a_finding_says_when_more_envs_would_pay_and_when_fewer(scale, envs, eta, work, advice):
    found, findings, config = measured(scale, envs * eta), Findings(), ActorCriticConfig()
    found.note_few_envs(findings, envs, eta, work, config)
    found.note_wasted_envs(findings, envs, eta, config)
    assert [finding.remedy for finding in findings] == advice


def test_the_advice_names_a_cap_that_would_undo_it():
    findings = Findings()
    measured(100_000, 8192).note_few_envs(findings, 32, 256, 1e6, ActorCriticConfig(), 32)
    assert [finding.remedy[-29:] for finding in findings] == ["--envs 256 and --max-envs 256"]


@pytest.mark.slow
def test_a_run_reports_the_noise_scale_of_a_bandit_and_says_that_envs_are_wasted():
    def step(state, action, u):
        return state, action[0] + 12**0.5 * 5 * u[0], False

    box = spaces.Box(-np.inf, np.inf, (1,))
    env = rayopt.Dynamics(lambda u: (0.0,), step, lambda s: s, action_space=box, max_steps=50)
    fixed = {"deviation": 1, "learn_deviation": False, "gae": 1e-9, "discount": 0.01}
    history = (
        result := rayopt.train(
            env, envs=256, steps=12, hidden=(), shards=0, eval_episodes=1, **fixed
        )
    ).history
    # A sample's gradient is ε (ε + noise of variance 25), which has mean 1 and variance 27.
    assert 27 / 3 < history["noise_scale"][-1] < 27 * 3
    assert [finding.code for finding in result.findings] == ["wasted_envs"]
