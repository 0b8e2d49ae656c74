"""Studies: several seeds in one folder."""

import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from scipy import stats
from support import ROOT, alive, assert_same, eventually
from support.limited import Throttle

import rayopt
from rayopt.runs.studies import Study, interquartile_mean


def test_the_interquartile_mean_is_the_trimmed_one():
    values = np.random.default_rng(0).lognormal(size=12)
    assert interquartile_mean(values) == pytest.approx(stats.trim_mean(values, 0.25))
    assert interquartile_mean(values[:5]) == pytest.approx(
        stats.trim_mean(values[:5].repeat(4), 0.25)
    )


@pytest.mark.slow
def test_a_killed_study_resumes_as_a_whole_to_the_bits_of_runs_alone(cli, tmp_path):
    flags = ["--seeds", "3", "--seed", "4", "--steps", "10000", "--checkpoint-seconds", "0"]
    command = [sys.executable, "-m", "rayopt", "train", f"{ROOT}/tests/support/limited.py:Throttle"]
    with subprocess.Popen([*command, *flags, "--shards", "2", "--out", "study"]) as parent:
        eventually(lambda: len([*tmp_path.glob("study/*/summary.json")]) == 2)
        children = psutil.Process(parent.pid).children()
        parent.send_signal(signal.SIGKILL)
    eventually(lambda: not any(map(alive, children)))
    steps = max(run.steps for run in Study.load("study").runs) + 1
    assert "over 3 seeds" in cli("resume", "study", "--steps", steps, "--shards", 0)
    study = Study.load("study")
    for seed in (5, 6):
        alone = rayopt.train(Throttle, seed=seed, steps=steps, shards=0, out=f"alone{seed}")
        assert_same(study.runs[seed - 4], alone)
        assert study.scores[seed - 4] == alone.evaluation.mean
    page = tmp_path / cli("report", "study", "alone5").removeprefix("wrote ").strip()
    assert "interquartile mean" in page.read_text()
    assert "already holds study.json" in cli(*command[3:], *flags, "--out", "study", code=2)


@pytest.mark.slow
def test_runs_side_by_side_bring_back_their_policies_and_their_errors(tmp_path):
    with pytest.raises(rayopt.SettingsError, match="limit on 'fule'"):
        rayopt.train(Throttle, seeds=2, limits={"fule": 1}, shards=2, out=tmp_path)
    study = rayopt.train(Throttle, seeds=2, steps=2, shards=2, out=tmp_path)
    assert study.runs[1].policy([0.0]) == rayopt.load_policy(tmp_path / "seed-1")([0.0])
    assert min(study.scores) <= study.interval[0] <= study.mean <= study.interval[1]
