"""`train`: from an env to a policy."""

import dataclasses
import logging
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack

from rayopt.bias.models import BiasFunction
from rayopt.config.launch import in_folder, launch
from rayopt.config.notes import notes_of
from rayopt.config.options import PolicyOptions, RunOptions, SolverOptions, picked, with_defaults
from rayopt.core import File, Json, SettingsError, TorchModule, checks, require_known, sizes
from rayopt.rl.envs.source import EnvLike, Wrapper
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.learners import catalog
from rayopt.rl.learners.base import Job, Learner
from rayopt.rl.options import as_flags
from rayopt.rl.policies.policy import Policy
from rayopt.rl.resuming import EarlierRun
from rayopt.rl.selection import BOOKKEEPING, Selection
from rayopt.runs.folder import add_to_summary
from rayopt.runs.loop import Callback
from rayopt.runs.result import Result
from rayopt.sampling.placement import PlacementArguments
from rayopt.solvers.parts.schedules import AutoStep, GrowingBatch, Schedule

_log = logging.getLogger(__name__)
#: Arguments of the oracle that only Python can give.
_OBJECTS = ("env_kwargs", "wrappers", "network", "dynamics")
#: The lowest `max_env_steps`. The env's check takes up to half of it.
_FEWEST_STEPS = 2000


class TrainOptions(PlacementArguments, total=False):
    """The further keywords of `train`."""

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
    #: Of `policy`, on episodes that played no part in choosing it. None after a signal, or if
    #: `max_env_steps` has left no room for an episode.
    evaluation: Evaluation | None
    target_return: float | None
    #: Whether fresh episodes have confirmed that target, now or before a resume.
    target_met: bool

    def _answer(self) -> dict[str, Any]:
        return {"score": self.evaluation and self.evaluation._summed_up()}


def train(
    env: EnvLike,
    *,
    learner: str | None = None,
    max_work: float | None = None,
    max_env_steps: int | None = None,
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
    reward_range: tuple[float, float] | None = None,
    masks: bool = PolicyOptions.masks,
    max_failure_rate: float | None = None,
    step_timeout: float | None = None,
    renew_envs: int | None = None,
    engine: Literal["auto", "compiled", "gymnasium"] = PolicyOptions.engine,
    dynamics: Dynamics | None = None,
    envs: int | None = None,
    batch_steps: int | None = None,
    buffer_bytes: float | None = None,
    discount: float | None = None,
    gae: float | None = None,
    step_size: str | Schedule | AutoStep | None = None,
    damping: float | None = None,
    shards: int | str = "auto",
    **options: Unpack[TrainOptions],
) -> Training:
    """Train a policy to maximise the expected sum of a Gymnasium env's rewards in an episode.

    With no budget, the run stops at the env's registered reward threshold, or when it has stopped
    improving.

    Args:
        env: An id, `module:Id`, a class, a factory or `Dynamics`. A factory that requires
            `index` gets a number that no other open copy has.
        learner: "actor-critic", the default; "off-policy", which needs fewer steps and more time
            for each; or "reinforce", which `solver` implies.
        max_work: Stop after so many steps of the env in training.
        max_env_steps: A hard cap on all its steps: in training, in its check and in scoring.
        steps: Stop after so many updates.
        max_seconds: Stop after so much time.
        tolerance: For "reinforce": stop when the gradient's norm, and its bias, are at most this.
        target_return: Stop when fresh episodes confirm this mean return.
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
        convolution: False flattens images. True reads whatever has an image's shape as one.
        activation: Of the hidden layers: "tanh".
        network: A torch module in their place, from flat observations to means or logits.
        deviation: The standard deviation of d Box actions at the start: d^-0.6 half-widths.
        learn_deviation: False keeps that deviation as it is.
        squash: Pass the mean of Box actions through tanh.
        normalize: False leaves observations unscaled.
        env_kwargs: Arguments for the env.
        wrappers: Functions that wrap the env, innermost first.
        max_envs: The most copies of the env that a process may hold open. It caps `envs`.
        horizon: Stop episodes here, if the env has no earlier time limit. Else it is 1,000.
        reward_range: The lowest and the highest reward, for an env whose sensors glitch. Any other
            is clipped to them, in scores too.
        masks: Whether to keep to the legal actions, where the env names them.
        max_failure_rate: The share of episodes that NaN, an exception or a hang may end: 0.5.
            Without it, an exception that means a bug in the env's code stops the run.
        step_timeout: Seconds after which a step or a reset is given up: half of `block_timeout`.
        renew_envs: Remake a copy of the env once it has taken so many steps, between episodes.
        engine: What steps the env. "auto" takes compiled dynamics wherever they are exact.
        dynamics: Compiled dynamics to train on in place of `env`, which still gives the scores.
        envs: B, the envs that are played side by side: 32, or 16 for "off-policy".
        batch_steps: About ηB, which fixes η.
        buffer_bytes: The most that "off-policy"'s replay buffer takes: 2e9.
        discount: γ, in place of the search for one.
        gae: λ, which otherwise follows η.
        step_size: A constant bound on the KL divergence of an update, or Adam's for "off-policy".
        damping: What is added to the Fisher matrix: 0.03.
        shards: A number of Ray actors, 0 for this process, or "auto".
        **options: The placement arguments of `minimize`, such as `address`, and the remaining flags
            of `rayopt train`. Of those the actor-critic takes `eta`, `median` and `blocks`.

    Returns:
        The run's result, with the best `policy` and its `evaluation`.
    """
    given = dict(locals())
    require_known("train", options, [*given, *TrainOptions.__annotations__])
    given |= options
    earlier = EarlierRun(out if resume else None)
    job = earlier.completed(_job(given, earlier))
    if target_return is not None:
        target_return = checks.finite("target_return", target_return)
    if eval_episodes is not None:
        eval_episodes = checks.whole("eval_episodes", eval_episodes)
        sizes.within("eval_episodes", eval_episodes, sizes.EPISODES)
    chosen = catalog.choose(learner or earlier.learner, job).build(job)
    oracle, run, endless = chosen.oracle, job.run, not (job.run.bounded or max_env_steps)
    if endless:
        usual = earlier.arguments.get("run", {}).get("steps") or chosen.usual_steps
        run = dataclasses.replace(run, steps=usual if chosen.usual_steps else None)
    if endless and target_return is None:
        target_return = earlier.arguments.get("target_return", oracle.source.threshold)
    run = in_folder(run, out, name := oracle.source.name)
    _log.info(
        "%s: %s; %s engine (%s)", name, chosen.description, oracle.engine, oracle.engine_reason
    )
    selection = Selection(chosen, target_return, endless, sampled, eval_episodes)
    earlier.hand_over(selection)
    earlier.compare(oracle)
    notes = _notes(chosen, run, given | {"target_return": target_return})
    if run.out and "command" in notes:
        oracle.source.replay_command = f"`rayopt replay {shlex.quote(str(run.out))}`"
    names = {"shards", "progress", *PlacementArguments.__annotations__}
    passed = {name: given[name] for name in names & given.keys()}
    run = dataclasses.replace(run, median=run.median and not chosen.aggregates)
    result = launch(oracle, chosen.solver, run, passed, notes, [callback], selection)
    if result.folder and selection.closing:
        add_to_summary(result.folder, {"evaluation": selection.closing.summary()})
    return Training(
        **vars(result),
        policy=oracle.policy(result.x if result.x_best is None else result.x_best),
        last_policy=oracle.policy(result.x),
        evaluation=selection.closing,
        target_return=target_return,
        target_met=target_return is not None and selection.target_met,
    )


def _job(given: Json, earlier: EarlierRun) -> Job:
    """`train`'s arguments, sorted by what they are for."""
    policy = picked(PolicyOptions, given)
    objects = {name: given[name] for name in _OBJECTS if given[name] is not None}
    if patience := given.get("block_timeout"):  # a hang should cost an episode, and not a shard
        half = checks.positive("block_timeout", patience) / 2
        policy = with_defaults(policy, earlier.arguments.get("policy", {}))
        policy = with_defaults(policy, {"step_timeout": half})
    if given["max_env_steps"] is not None:
        cap = checks.whole("max_env_steps", given["max_env_steps"], least=_FEWEST_STEPS)
        if cap < earlier.env_steps + _FEWEST_STEPS:
            raise SettingsError(
                f"this run has taken {earlier.env_steps:,.0f} env steps; to go on, it needs a "
                f"--max-env-steps of at least {_FEWEST_STEPS:,} more"
            )
        objects["_steps"] = cap, cap - earlier.env_steps
    method, run = picked(SolverOptions, given), picked(RunOptions, given)
    return Job(given["env"], policy, method, run, objects)


def _notes(learner: Learner, run: RunOptions, given: Json) -> Json:
    """What the folder keeps beside the settings, with the command if one can repeat the run."""
    job, own = learner.job, ("target_return", "max_env_steps", "sampled", "eval_episodes")
    notes: Json = {}
    if flags := as_flags(job.env, job.policy, job.objects):
        notes["paths"] = flags.pop("paths")
        arguments = flags | {"learner": learner.name, "method": job.method, "run": run}
        notes |= notes_of("train", arguments | {name: given[name] for name in own})
    notes |= {"bookkeeping": BOOKKEEPING, "sampled": given["sampled"]}
    return notes | {"check_rewards": learner.oracle.check.rewards}
