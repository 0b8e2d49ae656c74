"""What the report and the terminal say of a good run and of a bad one."""

import re

import pytest

import rayopt


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:zero_gradient")
def test_a_run_with_no_signal_leads_with_that_and_is_not_told_to_go_on(cli):
    flags = ["--eta", 4, "--batch-size", 4, "--steps", 25, "--shards", 0, "--out", "run"]
    printed = cli("train", "FrozenLake-v1", *flags)
    page = rayopt.report("run", picture=False).read_text()
    for text in (printed, page):
        assert re.search("it did not learn.*zero_gradient.*unlikely to help", text, re.S)
        assert "resume" not in text
    assert page.index("zero_gradient") < page.index("<img")


@pytest.mark.slow
def test_a_good_run_has_its_score_and_a_picture_of_an_episode(cli):
    printed = cli(
        "train", "CartPole-v1", "--steps", 8, "--hidden", 8, "--shards", 0, "--out", "run"
    )
    page = rayopt.report("run").read_text()
    assert (
        re.search("^outcome +the (policy scores .*)$", printed, re.M)[1].replace("+-", "±") in page
    )
    assert "data:image/gif" in page


def test_the_reports_figures_are_public(tmp_path):
    oracle = rayopt.FunctionOracle(lambda x, *_: x, [1.0], eta=[1, 2])
    rayopt.minimize(oracle, steps=5, out=tmp_path)
    for draw in (rayopt.plots.learning, rayopt.plots.choices, rayopt.plots.spending):
        assert draw(tmp_path).has_data()
