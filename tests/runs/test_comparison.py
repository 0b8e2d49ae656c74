import shutil

import numpy as np
import pytest
from support import GRID, ROOT, noisy_gradient, quadratic

import rayopt

MARKUP = "<img src=x onerror=alert(1)> $\\bad$"
SOLVERS = {
    "fixed": rayopt.BSGD(step_size=0.1, batch_size=8, eta=64),
    MARKUP: rayopt.ABSG(step_size=lambda k: 0.1, batch_size=8, eta=GRID),
}


def compare(oracle=None, solvers=SOLVERS, **options):
    settings = {"max_work": 10_000, "seeds": 3, "sweep": [0.1, 1, 1e9], "shards": 0} | options
    return rayopt.compare(oracle or quadratic(), solvers, **settings)


@pytest.mark.slow
def test_every_solver_gets_the_same_work_and_sweep_and_diverged_runs_are_counted():
    found = compare()
    assert len(found.trials) == 2 * 3 * 3
    assert [trial.broke for trial in found.trials] == [trial.scale == 1e9 for trial in found.trials]
    assert all(10_000 <= trial.cost.work < 11_000 for trial in found.trials if not trial.broke)
    fixed, adaptive = found.table()
    assert (fixed["step scale"], fixed["diverged"], fixed["diverged in sweep"]) == (
        "1",
        "0 of 3",
        "3 of 9",
    )
    assert adaptive["objective"] < fixed["objective"]
    alone = rayopt.minimize(quadratic(), SOLVERS["fixed"], max_work=10_000, seed=2, shards=0)
    assert found.best()["fixed"][2].history["objective"][-1] == alone.objective


def test_a_solver_that_always_diverges_stays_in_the_table_and_the_legend():
    found = compare(sweep=[1e9])
    assert [row["diverged"] for row in found.table()] == ["3 of 3"] * 2
    assert (
        "fixed (3 of 3 diverged)"
        in rayopt.plots.progress(found).get_legend().get_texts()[0].get_text()
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error:the bits may differ")
def test_a_comparison_resumes_without_running_a_trial_twice(tmp_path):
    def stop_after_four(trial):
        seen.append(trial)
        if len(seen) == 4:
            raise KeyboardInterrupt

    seen = []
    with pytest.raises(KeyboardInterrupt):
        compare(out=tmp_path, callback=stop_after_four)
    with pytest.raises(rayopt.FolderError, match="max_work was 10000"):
        compare(out=tmp_path, resume=True, max_work=5)
    assert compare(out=tmp_path, resume=True, callback=seen.append).table() == compare().table()
    assert len(seen) == 18


def test_the_curve_is_the_median_over_seeds():
    found = compare(sweep=[1])
    line = rayopt.plots.progress(found, "stationarity", "step").lines[0]
    expected = np.median([trial.history["stationarity"] for trial in found.best()["fixed"]], axis=0)
    np.testing.assert_allclose(line.get_ydata(), expected)


@pytest.mark.slow
def test_the_command_compares_and_reports(cli):
    problem = f"{ROOT / 'examples' / 'bilevel.py'}:problem"
    printed = cli(
        "compare",
        problem,
        "--max-work",
        20_000,
        "--seeds",
        2,
        "--solvers",
        "bsgd,absg,mlmc",
        "--shards",
        0,
        "--out",
        "c",
    )
    assert printed.count("max_work") + printed.count(": diverged") == 18
    assert "wrote c/report.html" in printed


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_reports_open_offline_with_no_error_and_markup_stays_text(tmp_path):
    from playwright.sync_api import sync_playwright

    folder = tmp_path / "<b>run&amp;"
    rayopt.minimize(
        quadratic(noisy_gradient),
        SOLVERS[MARKUP],
        steps=30,
        out=folder,
        callback=lambda s: s.record(**{MARKUP: 1}),
    )
    compare(out=tmp_path / "comparison")
    rayopt.train("Pendulum-v1", steps=8, shards=0, eval_episodes=1, out=tmp_path / "policy")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, trouble = browser.new_context(offline=True).new_page(), []
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda happening: trouble.append(happening))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or trouble.append(r.url))
        pages = {folder.name: folder.name, "comparison": MARKUP, "policy": "Why did η move?"}
        for name, text in pages.items():
            page.goto(rayopt.report(tmp_path / name, picture=False).as_uri())
            assert text in page.inner_text("body")
            assert (
                page.evaluate("[...document.images].filter(image => image.naturalWidth).length")
                == page.locator("img").count()
                >= 13
            )
            assert page.locator(".switch img:visible").count() == 2
            page.click("label[for=learning1]")
            assert page.locator(".switch img:visible").first.get_attribute("alt").endswith("steps")
            assert page.locator("b, script").count() == 0
            for width in (1400, 360):
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
    assert trouble == []
