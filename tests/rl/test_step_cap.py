"""`max_env_steps` bounds every call of the env's step."""

import os
from functools import partial

import gymnasium as gym
import pytest
from support.known_answers import Regulator

import rayopt

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")


class Counted(Regulator):
    """Each step adds a byte to a file, from any process."""

    def __init__(self, path, length=60, slips=0.0):
        super().__init__(length=length)
        self.path, self.slips = path, slips
        self.file = os.open(path, os.O_APPEND | os.O_WRONLY | os.O_CREAT)

    def act(self, action):
        os.write(self.file, b".")
        return super().act(action)[0], self.np_random.random() < self.slips

    def close(self):
        os.close(self.file)


def vector(path):
    return gym.vector.SyncVectorEnv(
        [lambda: gym.wrappers.TimeLimit(Counted(path, 99, 0.05), 40)] * 4
    )


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (Counted, {}),
        (Counted, {"eval_episodes": 500, "target_return": 0}),
        (partial(Counted, length=700), {"max_envs": 4}),
        (vector, {"envs": 8}),
        (Counted, {"learner": "reinforce", "batch_size": 8, "horizon": 60}),
    ],
    ids=["plain", "many episodes", "long episodes", "vector", "reinforce"],
)
def test_checks_and_scores_count_and_most_steps_go_to_training(make, options, tmp_path):
    path = tmp_path / "steps"
    result = rayopt.train(partial(make, path), max_env_steps=15_000, hidden=(), shards=0, **options)
    assert result.status == "max_env_steps"
    assert 7000 < result.cost.work < path.stat().st_size <= 15_000
    assert len(result.evaluation.returns) >= 1


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_it_holds_on_shards_and_across_resumes(cli, tmp_path):
    path = tmp_path / "steps"
    flags = ["--env-arg", f"path={path}", "--hidden", 4, "--shards", 2, "--out", "run"]
    cli("train", f"{__file__}:Counted", "--max-env-steps", 8000, *flags)
    assert 5000 < path.stat().st_size <= 8000
    assert "needs a --max-env-steps" in cli("resume", "run", "--shards", 0, code=2)
    cli("resume", "run", "--max-env-steps", 16_000, "--shards", 0)
    assert 12_000 < path.stat().st_size <= 16_000
    alone = rayopt.train(partial(Counted, path), max_env_steps=8000, hidden=4, shards=0).history
    assert rayopt.load_result("run").history["kl"][: alone.rows].tolist() == alone["kl"].tolist()


def test_an_episode_that_would_not_fit_is_not_scored_and_a_tiny_cap_is_refused(tmp_path):
    env = partial(Counted, path := tmp_path / "steps", 9000)
    result = rayopt.train(env, max_env_steps=5000, horizon=9000, hidden=(), shards=0)
    assert (result.evaluation, path.stat().st_size <= 5000) == (None, True)
    with pytest.raises(rayopt.SettingsError, match="max_env_steps must be.*at least 2000"):
        rayopt.train(env, max_env_steps=500)
