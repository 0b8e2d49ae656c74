"""The paper's estimator as the options describe it, with the solver settings that suit it."""

from rayopt.config.options import Arguments, PolicyOptions, SolverOptions, with_defaults
from rayopt.config.solvers import takes
from rayopt.core import SettingsError, checks
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.learners.reinforce.oracle import PolicyGradient
from rayopt.rl.options import policy_arguments, with_policy_defaults

#: For the paper's estimator and solvers, on any env. The grid comes from the discount.
_PAPER_DEFAULTS: Arguments = {"discount": 0.99, "discount_weight": True, "gae": 1.0}
_PAPER_DEFAULTS |= {"baseline": "state", "learn_deviation": True, "normalize": True}
_POLICY_STEPS = {"natural": "0.02", "adam": "0.02", "sgd": "0.001"}


def with_paper_defaults(options: PolicyOptions) -> PolicyOptions:
    """The options with the estimator's defaults filled in."""
    network = PolicyGradient._HIDDEN, PolicyGradient._DEVIATION
    return with_policy_defaults(options, *network, _PAPER_DEFAULTS)


def policy_oracle(
    env: EnvLike, options: PolicyOptions, seed: int, objects: Arguments
) -> PolicyGradient:
    """The paper's estimator."""
    for name in ("batch_steps", "envs", "memory", "convolution"):
        if getattr(options, name):
            raise SettingsError(
                f"--{name.replace('_', '-')} belongs to train's --learner actor-critic; the "
                "paper's methods take flat observations, and count rollouts with --batch-size"
            )
    return PolicyGradient(
        **policy_arguments(env, options, seed, objects),
        **{name: getattr(options, name) for name in ("discount", "discount_weight", "gae")},
        baseline=None if options.baseline == "none" else options.baseline,
    )


def policy_solver_options(options: SolverOptions, oracle: PolicyGradient) -> SolverOptions:
    """The options with the defaults that suit this oracle filled in."""
    options = with_defaults(
        options, {"solver": "prox-absg" if options.l1 or options.l2 else "absg"}
    )
    plain = options.l1 or options.l2 or "update" not in takes(options.solver)
    options = with_defaults(options, {"update": "sgd" if plain else "natural"})
    checks.choice("update", options.update, list(_POLICY_STEPS))
    grid, step = oracle.grid(), _POLICY_STEPS[str(options.update)]
    defaults = {"eta": f"{grid.start}:{grid.stop}", "step_size": step, "batch_size": "64"}
    return with_defaults(options, defaults | {"damping": 0.01})
