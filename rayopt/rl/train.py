"""`train`: from an env to a policy."""

import dataclasses
import logging
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack

from rayopt.bias.models import BiasFunction
from rayopt.config.launch import in_folder, launch
from rayopt.config.notes import notes_of, stored_arguments, stored_run
from rayopt.config.options import PolicyOptions, RunOptions, SolverOptions, picked, with_defaults
from rayopt.config.solvers import build_solver
from rayopt.core import File, Json, TorchModule, checks, require_known
from rayopt.rl import selection
from rayopt.rl.actor_critic import options as actor_critic
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.envs.source import EnvLike, Wrapper
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.policies.policy import Policy
from rayopt.rl.problem import PolicyProblem
from rayopt.rl.reinforce import options as reinforce
from rayopt.runs.folder import add_to_summary, restore
from rayopt.runs.loop import Callback
from rayopt.runs.result import Result
from rayopt.sampling.placement import PlacementArguments
from rayopt.solvers.parts.schedules import AutoStep, GrowingBatch, Schedule

_log = logging.getLogger(__name__)
#: Arguments of the oracle that only Python can give.
_OBJECTS = ("env_kwargs", "wrappers", "network", "dynamics", "activation", "squash")
#: Where the paper's methods stop if they have no budget.
_PAPER_STEPS = 200


class TrainOptions(PlacementArguments, total=False):
    solver: str | None
    eta: str | float | Iterable[float] | None
    batch_size: str | int | GrowingBatch | None
    update: Literal["sgd", "adam", "natural"] | None
    bias: str | BiasFunction | None
    slack: float
    beta: float
    tau: float | None
    stage_steps: int
    dual_step_size: float
    l1: float | None
    l2: float | None
    baseline: Literal["state", "network", "time", "none"] | None
    discount_weight: bool | None
    median: bool
    blocks: int | None
    env_arg: Sequence[str]
    wrapper: Sequence[str]


@dataclass(frozen=True, kw_only=True, repr=False)
class Training(Result):
    """What `train` returns: a `Result`, and the policies."""

    #: The best policy seen.
    policy: Policy
    #: That of the last iterate.
    last_policy: Policy
    #: Of `policy`, on episodes that played no part in choosing it. None after a signal.
    evaluation: Evaluation | None
    target_return: float | None


def train(
    env: EnvLike,
    *,
    max_work: float | None = None,
    steps: int | None = None,
    max_seconds: float | None = None,
    tolerance: float | None = None,
    target_return: float | None = None,
    seed: int = RunOptions.seed,
    sampled: bool = False,
    eval_episodes: int | None = None,
    out: File | bool | None = None,
    resume: bool = False,
    checkpoint_seconds: float = RunOptions.checkpoint_seconds,
    tensorboard: bool = False,
    callback: Callback | None = None,
    progress: bool | None = None,
    start_from: File | Policy | None = None,
    hidden: str | int | Sequence[int] | None = None,
    memory: bool | None = None,
    convolution: bool | None = None,
    activation: Literal["tanh", "relu"] | None = None,
    network: TorchModule | None = None,
    deviation: float | None = None,
    learn_deviation: bool | None = None,
    squash: bool | None = None,
    normalize: bool | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Sequence[Wrapper] | None = None,
    max_envs: int | None = None,
    horizon: int | None = None,
    masks: bool = PolicyOptions.masks,
    max_failure_rate: float | None = None,
    step_timeout: float | None = None,
    renew_envs: int | None = None,
    engine: Literal["auto", "compiled", "gymnasium"] = PolicyOptions.engine,
    dynamics: Dynamics | None = None,
    envs: int | None = None,
    batch_steps: int | None = None,
    discount: float | None = None,
    gae: float | None = None,
    step_size: str | Schedule | AutoStep | None = None,
    damping: float | None = None,
    shards: int | str = "auto",
    **options: Unpack[TrainOptions],
) -> Training:
    """Train a policy on a Gymnasium env.

    With no budget, the run stops at the env's registered reward threshold, or when it has stopped
    improving.

    Args:
        env: An id, `module:Id`, a class, a factory or `Dynamics`. A factory that requires
            `index` gets a number that no other open copy has.
        max_work: Stop after so many steps of the env.
        steps: Stop after so many updates.
        max_seconds: Stop after so much time.
        tolerance: Stop when the gradient's norm, and its bias, are at most this.
        target_return: Stop when fresh episodes reach this mean return.
        seed: The same seed gives the same bits, on any shards.
        sampled: Score drawn actions, and not the most likely ones.
        eval_episodes: Of the closing score. By default it has what a quarter of the work allows.
        out: A run folder to write, or True for a new one under runs/.
        resume: Go on with the run in `out`, if there is one.
        checkpoint_seconds: The time between checkpoints.
        tensorboard: Write each row of the history into `out`, for TensorBoard.
        callback: Called with a `Step` after each update. It stops the run by returning True.
        progress: Whether to draw a progress bar. By default, on a terminal and in a notebook.
        start_from: A run folder or a policy to go on from, scaling included.
        hidden: The widths of the hidden layers: (64, 64).
        memory: Let the policy remember the episode so far. Call `policy.reset()` before each.
        convolution: False flattens images, in place of reading them with convolutions.
        activation: Of the hidden layers: "tanh".
        network: A torch module in their place, from flat observations to means or logits.
        deviation: Of Box actions at the start: 0.6 half-widths of the Box.
        learn_deviation: False keeps that deviation as it is.
        squash: Pass the mean of Box actions through tanh.
        normalize: False leaves observations unscaled.
        env_kwargs: Arguments for the env.
        wrappers: Functions that wrap the env, innermost first.
        max_envs: The most copies of the env that a process may hold open. It caps `envs`.
        horizon: Stop episodes here, if the env has no earlier time limit. Else it is 1,000.
        masks: Whether to keep to the legal actions, where the env names them.
        max_failure_rate: The share of episodes that NaN, an exception or a hang may end: 0.5.
        step_timeout: Seconds after which a step or a reset is given up: half of `block_timeout`.
        renew_envs: Remake a copy of the env once it has taken so many steps, between episodes.
        engine: What steps the env. "auto" takes compiled dynamics wherever they are exact.
        dynamics: Compiled dynamics to train on in place of `env`, which still gives the scores.
        envs: B, the envs that are played side by side: 32.
        batch_steps: About ηB, which fixes η.
        discount: γ. By default a long one is mixed with a short one.
        gae: λ, which otherwise follows η.
        step_size: A constant bound on the KL divergence of an update.
        damping: What is added to the Fisher matrix: 0.03.
        shards: A number of Ray actors, 0 for this process, or "auto".
        **options: The placement arguments of `minimize`, such as `address`, and the remaining flags
            of `rayopt train`. Most of those choose the paper's methods, which have other defaults.

    Returns:
        The run's result, with the best `policy` and its `evaluation`.
    """
    given = dict(locals())
    require_known("train", options, [*given, *TrainOptions.__annotations__])
    given |= options
    run = picked(RunOptions, given)
    objects = {name: given[name] for name in _OBJECTS if given[name] is not None}
    # A run goes on with the defaults that it started with, whatever today's are.
    stored = stored_arguments("train", out) if resume else {}
    policy = with_defaults(picked(PolicyOptions, given), stored.get("policy", {}))
    settings = stored_run(out).get("settings") if resume else None
    if settings and "perception" not in settings["oracle"]:  # any images were flattened
        policy = with_defaults(policy, {"convolution": False})
    if patience := options.get("block_timeout"):  # a hang should cost an episode, and not a shard
        half = checks.positive("block_timeout", patience) / 2
        policy = with_defaults(policy, {"step_timeout": half})
    method = with_defaults(picked(SolverOptions, given), stored.get("method", {}))
    if target_return is not None:
        target_return = checks.finite("target_return", target_return)
    if eval_episodes is not None:
        eval_episodes = checks.whole("eval_episodes", eval_episodes)
    oracle: PolicyProblem
    if cause := actor_critic.paper_option(policy, method, run):
        policy = reinforce.with_paper_defaults(policy)
        oracle = reinforce.policy_oracle(env, policy, seed, objects)
        method = reinforce.policy_solver_options(method, oracle)
        solver, how = build_solver(method), f"{method.solver} on the paper's estimator, for {cause}"
    else:
        policy, method = actor_critic.with_recipe_defaults(policy, method)
        oracle, solver = actor_critic.build(env, policy, method, seed, objects)
        how = "the default recipe"
    name, endless = oracle.source.name, not run.bounded
    if endless and target_return is None:
        target_return = stored.get("target_return", oracle.source.threshold)
    if target_return is not None and isinstance(oracle, ActorCriticOracle):
        oracle.goal = target_return
    if endless and cause:
        run = dataclasses.replace(run, steps=stored.get("run", {}).get("steps") or _PAPER_STEPS)
    run = in_folder(run, out, name)
    _log.info("%s: %s; %s engine (%s)", name, how, oracle.engine, oracle.engine_reason)
    arguments: Json = {"env": env, "target_return": target_return, "policy": policy}
    arguments |= {"method": method, "run": run, "sampled": sampled, "eval_episodes": eval_episodes}
    notes = {} if objects else notes_of("train", arguments)
    if run.out and notes:
        oracle.source.replay_command = f"`rayopt replay {shlex.quote(str(run.out))}`"
    fused = bool(cause) and oracle.engine == "compiled"
    scorer = selection.EvalCallback(
        oracle, target_return, endless, fused, sampled, eval_episodes, run.max_work
    )
    if run.resume and run.out and (earlier := restore(run.out)) and not earlier.memory:
        scorer.inherited = earlier.x
    notes |= {"bookkeeping": selection.BOOKKEEPING}
    names = {"shards", "progress", *PlacementArguments.__annotations__}
    passed = {name: given[name] for name in names & given.keys()}
    result = launch(oracle, solver, run, passed, notes, [callback], scorer)
    if result.folder and scorer.closing:
        add_to_summary(result.folder, {"evaluation": scorer.closing.summary()})
    return Training(
        **vars(result),
        policy=oracle.policy(result.x if result.x_best is None else result.x_best),
        last_policy=oracle.policy(result.x),
        evaluation=scorer.closing,
        target_return=target_return,
    )
