"""What the report and the terminal say of a good run and of a bad one."""

import itertools
import re
from dataclasses import replace

import pytest

import rayopt
from rayopt.runs.history import History
from rayopt.runs.report import recipe


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:zero_gradient")
def test_a_run_with_no_signal_leads_with_that_and_is_not_told_to_go_on(cli):
    flags = ["--eta", 4, "--batch-size", 4, "--steps", 25, "--shards", 0, "--out", "run"]
    printed = cli("train", "FrozenLake-v1", "--learner", "reinforce", *flags)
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
    page = rayopt.report("run", picture=True).read_text()
    assert (
        re.search("^outcome +the (policy scores .*)$", printed, re.M)[1].replace("+-", "±") in page
    )
    assert "data:image/gif" in page


def test_the_reports_figures_are_public(tmp_path):
    oracle = rayopt.FunctionOracle(lambda x, *_: x, [1.0], eta=[1, 2])
    rayopt.minimize(oracle, steps=5, out=tmp_path)
    for draw in (rayopt.plots.learning, rayopt.plots.choices, rayopt.plots.spending):
        assert draw(tmp_path).has_data()


@pytest.mark.slow
def test_each_move_of_eta_has_the_reason_that_the_rule_gives(tmp_path):
    result = rayopt.train("Pendulum-v1", steps=25, shards=0, eval_episodes=1, out=tmp_path)
    etas = result.history["eta"]
    parts = "".join(recipe.why_eta_moved(result, {}))
    moves = re.findall(r"<td>(\d+) to (\d+)</td><td>(.*?)</td>", parts)
    assert [(int(a), int(b)) for a, b, _ in moves] == [
        pair for pair in itertools.pairwise(etas) if pair[0] != pair[1]
    ]
    assert moves
    for before, after, why in moves:
        assert why.endswith("above 0.5" if int(after) > int(before) else "at most 0.25")


def test_the_median_is_said_to_overrule_where_it_did():
    result = rayopt.minimize(rayopt.FunctionOracle(lambda x, *_: x, [1.0], eta=1), steps=3)
    for shares, words in [
        ([0, 0.1, 0.02], "2 of 3 .* update 2, where 10.0%"),
        ([0] * 3, "Nowhere"),
    ]:
        own = replace(result, history=History({**result.history, "overruled": shares}))
        assert re.search(words, "".join(recipe.where_the_median_overruled(own)))
