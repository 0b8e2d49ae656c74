"""The tutorial, on a rayopt that is installed outside the checkout."""

import json
import shutil
import sys

import pytest
from support import ROOT, run
from support.pages import TUTORIAL, on_path, program_of

import rayopt


def installed(source, target):
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", target]
    run([sys.executable, "-m", "pip", "install", *flags, source], target.parent)
    files = [*target.glob("rayopt/**/*.*"), target / "bin" / "rayopt"]
    return {str(path.relative_to(target)): path.read_bytes() for path in files}


@pytest.mark.slow
@pytest.mark.ray
def test_it_runs_from_a_wheel_and_a_git_url_installs_the_same(tmp_path):
    clone, site, work = tmp_path / "clone", tmp_path / "wheel", tmp_path / "work"
    shutil.copytree(ROOT / "rayopt", clone / "rayopt", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, clone)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "all"]):
        run(["git", *arguments], clone)
    run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], clone)
    files = installed(next((clone / "dist").glob("*.whl")), site)
    assert {"rayopt/__init__.pyi", "rayopt/runs/report/report.css"} <= files.keys()
    assert installed(f"git+{clone.as_uri()}", tmp_path / "git") == files

    work.mkdir()
    where = [sys.executable, "-c", "import rayopt; print(rayopt.__file__)"]
    assert str(site) in run(where, work, {"PYTHONPATH": str(site)})
    variables = {"PYTHONPATH": str(site), "PATH": on_path(site / "bin")}
    assert run([sys.executable, program_of(TUTORIAL, work)], work, variables).endswith("the end\n")

    # What its text promises.
    here, big = (json.loads((work / name / "summary.json").read_text()) for name in ("here", "big"))
    score = here["evaluation"]
    assert -9 < score["baseline"]["mean"] < -5 < -2 < score["mean"]
    assert score["gain_interval"][0] > 0
    assert len(big["cost"]["by_shard"]) == 2
    assert "Is it better than the controller?" in (work / "here" / "report.html").read_text()
    assert "How long did shards wait?" in rayopt.report(work / "shards").read_text()
