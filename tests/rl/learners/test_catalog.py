"""Which learner the options choose."""

import pytest
from support.hard_envs import Steering

import rayopt

SHORT = ["train", "support.hard_envs:Steering", "--horizon", 5, "--steps", 1, "--shards", 0]


@pytest.mark.parametrize(
    ("flags", "solver"),
    [
        ("--discount 0.9 --gae 0.5 --step-size 0.01 --damping 0.1 --no-normalize", "ActorCritic"),
        ("--eta 5:20 --median", "ActorCritic"),
        ("--learner reinforce --eta 2:5 --median", "ABSG"),
        ("--learner reinforce --l1 0.001", "ProxABSG"),
        ("--solver bsgd --batch-size 8", "BSGD"),
    ],
)
def test_only_learner_and_solver_choose_another(flags, solver, cli):
    printed = cli(*SHORT, *flags.split(), "--out", "run")
    result = rayopt.load_result("run")
    assert result.settings["solver"]["name"] == solver
    assert ("the actor-critic" if solver == "ActorCritic" else "the paper's estimator") in printed
    if "--median" in flags:
        assert result.history["eta"][0] <= 20
        assert result.settings["aggregate"] or result.history["overruled"][0] > 0


@pytest.mark.parametrize(
    "flags",
    [
        *("--batch-size 8", "--baseline time", "--no-discount-weight", "--update adam", "--l1 0.1"),
        *("--tolerance 0.1", "--step-size auto", "--learner actor-critic --solver bsgd"),
        *("--learner reinforce --envs 4", "--solver absg --memory", "--learner ppo"),
    ],
)
def test_a_flag_of_another_learner_is_an_error_that_names_the_choice(flags, cli):
    assert "--learner" in cli(*SHORT, *flags.split(), code=2)


def test_a_result_prints_its_score_with_the_error():
    result = rayopt.train(Steering, steps=1, batch_steps=100, eval_episodes=20, shards=0)
    score = f"{result.evaluation.mean:.1f} +- {result.evaluation.error:.1f} over 20"
    assert score in repr(result)
    assert repr(result.evaluation).startswith(f"Evaluation({score}")
