"""A start from the controller in use."""

import gymnasium as gym
import numpy as np
import pytest
from support.limited import Throttle
from support.plants import Reactor, play, reactor_pid, reactor_tuned

import rayopt


@pytest.mark.slow
def test_it_beats_a_pid_without_upsetting_the_plant_and_within_the_cap(monkeypatch):
    steps, step = [], Reactor.step
    monkeypatch.setattr(Reactor, "step", lambda env, action: steps.append(1) or step(env, action))
    result = rayopt.train(Reactor, start_from=reactor_pid, max_env_steps=30_000, shards=0)
    cost, score = result.cost, result.evaluation
    assert len(steps) == cost.work + cost.evaluation + cost.setup <= 30_000
    assert cost.work == cost.eta_batch
    assert np.nanmin(result.history["return"]) > -380
    assert play(Reactor(), result.policy, 20)[0] > -140  # the PID has -190
    assert (
        0 < score.gain_interval[0] < score.gain == pytest.approx(score.mean - score.baseline.mean)
    )
    assert not result.findings


@pytest.mark.slow
def test_the_off_policy_learner_leaves_it_gently():
    scores = []

    def score(step):  # one iterate may dip
        if step.index % 8 == 3:
            scores.append(play(Reactor(), step.sampler.oracle.policy(step.x), 10)[0])

    options = {"max_work": 5600, "envs": 8, "shards": 0, "callback": score}
    result = rayopt.train(Reactor, learner="off-policy", start_from=reactor_pid, **options)
    assert np.nanmin(result.history["return"]) > -380
    assert np.median(scores[-3:]) > play(Reactor(), reactor_pid, 10)[0] + 15


@pytest.mark.slow
def test_a_tuned_controller_is_kept_and_the_run_says_that_it_has_not_beaten_it():
    with pytest.warns(rayopt.FindingWarning, match="not shown to be better than reactor_tuned"):
        result = rayopt.train(Reactor, start_from=reactor_tuned, max_env_steps=15_000, shards=0)
    assert play(Reactor(), result.policy, 20)[0] > 1.05 * play(Reactor(), reactor_tuned, 20)[0]


class Signs(Throttle):
    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2, start=3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return int(self.np_random.integers(2)), {}

    def step(self, action):
        self.time += 1
        return int(self.np_random.integers(2)), 1.0, False, self.time >= self.length, {}


class Echo:
    """It gives the observation before."""

    def reset(self):
        self.last = None

    def __call__(self, observation):
        assert type(observation) is int
        answer, self.last = observation if self.last is None else self.last, observation
        return 3 + answer


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
def test_a_controller_with_a_state_needs_a_memory():
    plain, remembering = (
        rayopt.train(Signs, start_from=Echo(), steps=0, memory=memory, hidden=16, shards=0)
        for memory in (False, True)
    )
    assert "--memory" in next(f.remedy for f in plain.findings if f.code == "clone_differs")
    assert "clone_differs" not in [one.code for one in remembering.findings]
    assert [remembering.policy(sign) for sign in (1, 0, 0, 1, 0)] == [4, 4, 3, 3, 4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_from": lambda seen: [1, 2]}, r"<lambda> returned \[1, 2\], which is no action"),
        ({"start_from": lambda seen: 7}, "returned 7, which is no action of Discrete"),
        ({"start_from": lambda seen: None}, "returned None"),
        ({"start_from": 3}, "a controller is a function"),
        ({"start_from": "nowhere.py:pid"}, "there is no file nowhere.py"),
        ({"start_from": Echo, "learner": "reinforce"}, "controller needs --learner"),
    ],
)
def test_a_bad_controller_is_named(options, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.train(Signs, steps=1, shards=0, **options)
