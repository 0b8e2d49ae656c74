"""Logs, as historians, NumPy and Minari write them."""

from datetime import datetime, timedelta

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support.plants import Arm, Reactor, arm_rule, play, reactor_pid

import rayopt
from rayopt.config.options import LogOptions
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.imitation.logs import read_log

TAGS = ["TI-101.PV", "TIC-101.SP", "error", "integral", "slope", "TV-101.OP.last", "TI-100.PV"]
FLAGS = {"log_observations": ",".join(TAGS), "log_actions": "TV-101.OP", "log_episode": "Batch"}


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "pid.parquet"
    rayopt.evaluate(reactor_pid, env=Reactor, episodes=100, trajectories=path)
    return pd.read_parquet(path)


@pytest.fixture
def historian(steps):
    """Three batches under a historian's names, with no rewards."""
    own = steps[:360]
    times = [datetime(2026, 3, 14, 23, 50) + timedelta(seconds=6 * i) for i in range(360)]
    columns = {"Timestamp": times, "Batch": "B-" + own["episode"].astype(str)}
    columns |= {tag: own[f"obs_{i}"] for i, tag in enumerate(TAGS)}
    return pd.DataFrame(columns | {"TV-101.OP": own["action_0"], "Quality": "Good"})


def read(log, env=Reactor, **options):
    return read_log(LogOptions(log=log, **options), EnvSource(env))


def assert_has(episodes, steps, lengths):
    assert [len(one.actions) for one in episodes] == lengths
    rows = np.concatenate([np.c_[one.observations, one.actions] for one in episodes])
    np.testing.assert_allclose(rows, steps.filter(regex="obs|action")[: len(rows)], rtol=1e-6)


@pytest.mark.slow
def test_the_clone_of_a_log_is_as_good_as_the_pid_and_a_resume_needs_no_log(steps, cli, tmp_path):
    steps.drop(columns=["reward", "episode", "step", "terminated", "truncated"]).to_csv("pid.csv")
    cli("train", "support.plants:Reactor", "--log", "pid.csv", "--steps", 0, "--out", "run")
    clone, pid = (play(Reactor(), one, 20)[0] for one in (rayopt.load_policy("run"), reactor_pid))
    assert clone == pytest.approx(pid, rel=0.05)
    (tmp_path / "pid.csv").unlink()
    assert "finding" not in cli("resume", "run", "--steps", 2, "--shards", 0)


def test_the_off_policy_learner_keeps_the_logged_steps(steps):
    options = {"learner": "off-policy", "hidden": 8, "steps": 0, "shards": 0}
    with pytest.warns(rayopt.FindingWarning):
        state = rayopt.train(Reactor, log=steps[:300], **options).state
    # The third episode was broken off, so its last step leads nowhere.
    kept = state["fresh.rewards"][state["fresh.kinds"] == 0]
    np.testing.assert_array_equal(kept[:299], steps["reward"][:299])
    assert state["fresh.times"][:122].tolist() == [*range(121), 0]


@pytest.mark.parametrize(
    "write",
    [
        lambda table, path: table.to_csv(path, index=False),
        lambda table, path: table.to_csv(
            path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S"
        ),
        lambda table, path: table[::-1].to_csv(path, index=False, encoding="utf-16"),
        lambda table, path: table.to_csv(path, index=False, date_format="%H:%M:%S"),
        lambda table, path: table.to_csv(path, index=False, date_format="%Y-%m-%d %H:%M"),
        lambda table, path: table.to_parquet(path),
        lambda table, path: pd.concat([pd.DataFrame({TAGS[0]: ["K"]}), table])[
            table.columns
        ].to_csv(path, index=False),
    ],
)
def test_a_historians_table_reads_as_the_steps_were(write, historian, steps, tmp_path):
    write(historian, tmp_path / "log")
    assert_has(read(tmp_path / "log", **FLAGS), steps, [120] * 3)


def test_without_marks_a_jump_in_time_starts_an_episode(historian, steps, caplog):
    historian.loc[200:, "Timestamp"] += timedelta(hours=3)
    assert_has(read(historian, **FLAGS | {"log_episode": None}), steps, [200, 160])
    assert "first at row 201" in caplog.text


def test_arrays_under_their_usual_names_need_no_flags(steps, tmp_path):
    arrays = {"observations": steps.filter(like="obs"), "actions": steps[["action_0"]]}
    np.savez(
        tmp_path / "log.npz", **arrays, rewards=steps["reward"], timeouts=steps["truncated"] > 0
    )
    assert_has(read(tmp_path / "log.npz"), steps, [120] * 100)


def test_a_dict_observation_comes_back_from_written_trajectories(tmp_path):
    rayopt.evaluate(arm_rule, env=Arm, episodes=1, trajectories=tmp_path / "arm.csv")
    (episode,) = read(tmp_path / "arm.csv", Arm)
    seen = gym.spaces.unflatten(Arm.observation_space, episode.observations[7])
    np.testing.assert_allclose(arm_rule(seen), episode.actions[7], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_minari_data_set_is_read_by_its_id_its_folder_or_itself(tmp_path, monkeypatch):
    import minari
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    seen, ends = np.float32(np.arange(16).reshape(4, 4) / 100), [False, False, True]
    buffer = EpisodeBuffer(0, None, None, seen, [1, 0, 1], [1.0, 2.0, 3.0], ends, [False] * 3)
    data = minari.create_dataset_from_buffers("pole/own-v0", [buffer], env="CartPole-v1")
    for log in ("pole/own-v0", tmp_path / "pole" / "own-v0", data):
        (episode,) = read(log, "CartPole-v1")
        np.testing.assert_array_equal(episode.observations, seen[:3])
        assert (episode.actions.ravel().tolist(), episode.rewards.tolist()) == (
            [1, 0, 1],
            [1, 2, 3],
        )
        assert episode.terminated
    with pytest.raises(rayopt.SettingsError, match="pole/own-v0 has the spaces"):
        read(data)


@pytest.mark.parametrize(
    ("cell", "flags", "message"),
    [
        (("slope", ""), {}, "row 9, column 'slope': a value is missing"),
        (("error", "Bad Input"), {}, "row 9, column 'error': 'Bad Input' is not a number"),
        (("TV-101.OP", 25), {}, "row 9, column 'TV-101.OP': 25 lies outside .* 270 to 330"),
        (("Batch", ""), {}, "row 9, column 'Batch': a value is missing"),
        (("Timestamp", "2026-03-15 08:00:00"), {}, "row 9, column 'Timestamp': the time jumps"),
        (None, {"log_observations": TAGS[:6]}, "6 columns of observations .* have 7 numbers"),
        (None, {"log_actions": ()}, "0 columns of actions .*--log-actions"),
        (None, {"log_reward": "Qualty"}, "no column 'Qualty'; did you mean 'Quality'"),
    ],
)
def test_a_flaw_is_named_by_its_row_and_column(cell, flags, message, historian, tmp_path):
    historian = historian.astype(object)
    if cell:
        historian.loc[7, cell[0]] = cell[1]
    historian.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.train(Reactor, log=tmp_path / "log.csv", out=tmp_path / "run", **FLAGS | flags)
    assert not (tmp_path / "run").exists()
