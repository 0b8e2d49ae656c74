"""`train`: from an env to a policy."""

import dataclasses
import logging
import shlex
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Literal, Unpack, overload

from rayopt.bias.models import BiasFunction
from rayopt.config.launch import in_folder, launch
from rayopt.config.notes import notes_of
from rayopt.config.options import (
    LogOptions,
    PolicyOptions,
    RunOptions,
    SolverOptions,
    picked,
    with_defaults,
)
from rayopt.core import File, Json, SettingsError, TorchModule, checks, require_known, sizes
from rayopt.rl.collect.oracle import Logbook
from rayopt.rl.envs.source import EnvLike, Wrapper
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.learners import catalog
from rayopt.rl.learners.base import Job, Learner
from rayopt.rl.limited_selection import LimitedSelection
from rayopt.rl.options import as_flags, controller_of
from rayopt.rl.policies.controller import ControllerLike
from rayopt.rl.policies.policy import Policy
from rayopt.rl.resuming import EarlierRun
from rayopt.rl.seeds import study
from rayopt.rl.selection import Selection
from rayopt.rl.shortlist import BOOKKEEPING
from rayopt.rl.training import Training, concluded
from rayopt.runs.loop import Callback
from rayopt.runs.studies import Study
from rayopt.sampling.placement import Placement, PlacementArguments
from rayopt.sampling.pool import shards_coming_up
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
    log_observations: str | Sequence[str]
    log_actions: str | Sequence[str]
    log_reward: str | None
    log_episode: str | None
    log_time: str | None
    encoding: str | None
    decimal: Literal[".", ","] | None
    dates: Literal["day-first", "month-first"] | None


@overload
def train(env: EnvLike, *, seeds: int, **options: Any) -> Study[Training]: ...
@overload
def train(env: EnvLike, *, seeds: None = None, **options: Any) -> Training: ...
def train(  # type: ignore[misc]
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
    seeds: int | None = None,
    limits: Mapping[str, float] | None = None,
    own_rewards: bool = False,
    sampled: bool = False,
    eval_episodes: int | None = None,
    out: File | bool | None = None,
    resume: bool = False,
    checkpoint_seconds: float = RunOptions.checkpoint_seconds,
    tensorboard: bool = False,
    callback: Callback | None = None,
    progress: bool | None = None,
    start_from: File | Policy | ControllerLike | None = None,
    log: Any = None,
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
) -> Training | Study[Training]:
    """Train a policy to maximise the expected sum of an env's rewards in an episode.

    With no budget, the run stops at the env's registered reward threshold, or when it has stopped
    improving.

    Args:
        env: Of Gymnasium or PettingZoo: an id, `module:Id`, a class, a factory or `Dynamics`. A
            factory that requires `index` gets a number that no other open copy has.
        learner: "actor-critic", the default; "off-policy", which needs fewer steps and more time
            for each; or "reinforce", which `solver` implies.
        max_work: Stop after so many steps of the env in training.
        max_env_steps: A hard cap on all its steps: in training, in its check and in scoring.
        steps: Stop after so many updates.
        max_seconds: Stop after so much time.
        tolerance: For "reinforce": stop when the gradient's norm, and its bias, are at most this.
        target_return: Stop when fresh episodes confirm this mean return.
        seed: The same seed gives the same bits, on any shards.
        seeds: Train so many runs, from that seed on, and return a `Study` of them.
        limits: By a name in the env's info, the most that its expected sum in an episode may be.
        own_rewards: Each agent maximises its own return, and not the sum of its kind's.
        sampled: Score drawn actions, and not the most likely ones.
        eval_episodes: Of the closing score. By default it has what a quarter of the work allows.
        out: A run folder to write, or True for a new one under runs/.
        resume: Go on with the run in `out`, if there is one.
        checkpoint_seconds: The time between checkpoints.
        tensorboard: Write each row of the history into `out`, for TensorBoard.
        callback: Called with a `Step` after each update. It stops the run by returning True.
        progress: Whether to draw a progress bar. By default, on a terminal and in a notebook.
        start_from: A run folder or a policy to go on from, scaling included. Or a controller to
            clone and then beat: a function of the observation, which may have a `reset`.
        log: What a controller did, to clone: a table, an .npz file or a Minari data set.
        hidden: The widths of the hidden layers: (64, 64).
        memory: Let the policy remember the episode so far. Call `policy.reset()` before each.
        convolution: False flattens images. True reads whatever has an image's shape as one.
        activation: Of the hidden layers: "tanh".
        network: A torch module in their place, from flat observations to means or logits.
        deviation: The standard deviation of Box actions at the start, in half-widths of the Box.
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
            of `rayopt train`, such as `eta`, `median`, `blocks` and those for a log's columns.

    Returns:
        The run's result, with the best `policy` and its `evaluation`.
    """
    given = dict(locals())
    require_known("train", options, [*given, *TrainOptions.__annotations__])
    given |= options
    if seeds is not None:
        return study(
            train, seeds, {k: v for k, v in given.items() if k not in ("seeds", "options")}
        )
    earlier = EarlierRun(out if resume else None)
    job = _with_start(earlier.completed(_job(given, earlier)), picked(LogOptions, given), earlier)
    if target_return is not None:
        given["target_return"] = checks.finite("target_return", target_return)
    if eval_episodes is not None:
        given["eval_episodes"] = checks.whole("eval_episodes", eval_episodes)
        sizes.within("eval_episodes", given["eval_episodes"], sizes.EPISODES)
    names = {"shards", *PlacementArguments.__annotations__}
    placed = {name: given[name] for name in names & given.keys()}
    kind = catalog.choose(learner or earlier.learner, job)
    with ExitStack() as stack:
        start = partial(stack.enter_context, shards_coming_up(Placement(**placed), kind.__module__))
        chosen = kind.build(job._replace(objects=job.objects | {"_before_check": start}))
        return _trained(chosen, earlier, given, placed)


def _trained(chosen: Learner, earlier: EarlierRun, given: Json, placed: Json) -> Training:
    job, target_return, limits = chosen.job, given["target_return"], given["limits"]
    oracle, run, endless = chosen.oracle, job.run, not (job.run.bounded or given["max_env_steps"])
    if endless:
        usual = earlier.arguments.get("run", {}).get("steps") or chosen.usual_steps
        run = dataclasses.replace(run, steps=usual if chosen.usual_steps else None)
    if endless and target_return is None:
        threshold = None if limits else oracle.source.threshold
        target_return = earlier.arguments.get("target_return", threshold)
    run = in_folder(run, given["out"], name := oracle.source.name)
    _log.info(
        "%s: %s; %s engine (%s)", name, chosen.description, oracle.engine, oracle.engine_reason
    )
    selection = (LimitedSelection if limits else Selection)(
        chosen, target_return, endless, given["sampled"], given["eval_episodes"]
    )
    earlier.hand_over(selection)
    earlier.compare(oracle)
    notes = _notes(chosen, run, given | {"target_return": target_return})
    if run.out and "command" in notes:
        oracle.source.replay_command = f"`rayopt replay {shlex.quote(str(run.out))}`"
    passed = placed | {"progress": given["progress"]}
    run = dataclasses.replace(run, median=run.median and not chosen.aggregates)
    result = launch(oracle, chosen.solver, run, passed, notes, [given["callback"]], selection)
    return concluded(result, oracle, selection, target_return)


def _job(given: Json, earlier: EarlierRun) -> Job:
    """`train`'s arguments, sorted by what they are for."""
    policy = picked(PolicyOptions, given)
    objects = {name: given[name] for name in _OBJECTS if given[name] is not None}
    objects |= {n: given[n] for n in ("limits", "own_rewards") if given[n] not in (None, False, {})}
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


def _with_start(job: Job, logged: LogOptions, earlier: EarlierRun) -> Job:
    """A controller and a log go to the oracle, and only a policy stays in `start_from`."""
    if controller := controller_of(job.policy.start_from):
        policy = dataclasses.replace(job.policy, start_from=None)
        job = job._replace(policy=policy, objects=job.objects | {"controller": controller})
    if logged.log is not None:
        from rayopt.rl.imitation.logs import read_log  # it loads pyarrow

        # What a run needs of its log is in its folder, so the file may have gone since.
        logbook: Logbook = (lambda source: []) if earlier.begun else partial(read_log, logged)
        return job._replace(objects=job.objects | {"logbook": logbook})
    if unused := [name for name, value in vars(logged).items() if value]:
        raise SettingsError(f"--{unused[0].replace('_', '-')} is for a log; give one with --log")
    return job


def _notes(learner: Learner, run: RunOptions, given: Json) -> Json:
    """What the folder keeps beside the settings, with the command if one can repeat the run."""
    job, own = learner.job, ("target_return", "max_env_steps", "sampled", "eval_episodes")
    notes: Json = {}
    if flags := as_flags(job.env, job.policy, job.objects):
        notes["paths"] = flags.pop("paths")
        arguments = flags | {"learner": learner.name, "method": job.method, "run": run}
        limits = learner.oracle.source.limits
        arguments |= {"limit": [f"{name}={most!r}" for name, most in limits.items()]}
        arguments |= {"logged": picked(LogOptions, given), "own_rewards": given["own_rewards"]}
        notes |= notes_of("train", arguments | {name: given[name] for name in own})
    notes |= {"bookkeeping": BOOKKEEPING, "sampled": given["sampled"]}
    return notes | {"check_rewards": learner.oracle.check.rewards}
