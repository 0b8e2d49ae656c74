"""The options that several tasks share, in the short forms that a run folder stores.

None means that the task chooses. The command line offers each field as a flag, with its help.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

T = TypeVar("T", "PolicyOptions", "LogOptions", "SolverOptions", "RunOptions")
#: Keyword arguments on their way to a call that checks them.
Arguments = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class PolicyOptions:
    discount: float | None = None
    "The discount factor. Without it one is searched for, since the objective has none."
    discount_weight: bool | None = None
    "Weigh step t by discount^t, as the paper does."
    gae: float | None = None
    "Below 1, generalised advantage estimation: less noise, and some bias."
    hidden: str | None = None
    "The widths of the hidden layers, like 32,32 or 32 32."
    activation: Literal["tanh", "relu"] | None = None
    "Of the hidden layers: tanh."
    squash: bool | None = None
    "Pass the mean of Box actions through tanh."
    memory: bool | None = None
    "Give the policy a memory of the episode so far. Call policy.reset() before each episode."
    convolution: bool | None = None
    "Read images with a small convolutional network, which is the default, or else flatten them."
    deviation: float | None = None
    "The first standard deviation of Box actions, in half-widths of the Box."
    learn_deviation: bool | None = None
    "Train that deviation."
    normalize: bool | None = None
    "Scale observations."
    baseline: Literal["state", "network", "time", "none"] | None = None
    "The baseline: a quadratic in the state, a small network, or a mean by time."
    envs: int | None = None
    "B, the envs that are played side by side: 32, or 16 off-policy. For more shards, give more."
    batch_steps: int | None = None
    "Env steps in a batch of the actor-critic, which fixes eta."
    buffer_bytes: float | None = None
    "The most that the off-policy learner's replay buffer takes, in memory and on disk: 2e9."
    start_from: Path | None = None
    "A run folder, whose policy this run starts as. For train, also FILE.py:NAME of a controller."
    max_envs: int | None = None
    "The most copies of the env that a process may hold open."
    horizon: int | None = None
    "Stop episodes here, if the env has no earlier time limit. Without either, it is 1000."
    reward_range: tuple[float, float] | None = None
    "LOW HIGH: clip every reward to these, for an env whose sensors glitch."
    max_failure_rate: float | None = None
    "The share of episodes in which the env may fail before it counts as broken: 0.5."
    step_timeout: float | None = None
    "Seconds after which a step or a reset is given up: half of --block-timeout, so 300."
    renew_envs: int | None = None
    "Close and remake a copy of the env at the end of the episode in which it passes so many steps."
    masks: bool = True
    "Keep to the legal actions, where the env names them."
    engine: Literal["auto", "compiled", "gymnasium"] = "auto"
    "What runs the rollouts."
    env_arg: tuple[str, ...] = ()
    "NAME=VALUE for the env. May be repeated."
    wrapper: tuple[str, ...] = ()
    "MODULE:NAME of an env wrapper. May be repeated."


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    log: Path | None = None
    "What a controller did, to start from: a table, an .npz file, or a Minari data set."
    log_observations: tuple[str, ...] = ()
    "Its columns of the observation, in the env's order, with commas between: obs_0,obs_1."
    log_actions: tuple[str, ...] = ()
    "The same for the action: action_0,action_1."
    log_reward: str | None = None
    "The column of the reward, if it has one: reward."
    log_episode: str | None = None
    "A column that changes with each episode: episode."
    log_time: str | None = None
    "The column of the time, which shows where rows are missing: time or timestamp."
    encoding: str | None = None
    "The encoding of a text file that is not Unicode."
    decimal: Literal[".", ","] | None = None
    "The decimal mark, where the cells do not show it."
    dates: Literal["day-first", "month-first"] | None = None
    "How to read 01/02/2024, where no other date shows it."


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    solver: str | None = None
    "auto, bsgd, [prox-]absg, [prox-]abvsg, mprox-bvsg, mlmc, dual, primal-dual, lbfgs, newton."
    step_size: str | None = None
    "A number, or auto:START. For a natural gradient, the KL divergence of a step."
    batch_size: str | None = None
    "A number, or START:LIMIT for a batch that grows."
    eta: str | None = None
    "One level, a list like 10,20,40, or a grid LOW:HIGH or LOW:HIGH:GROWTH."
    update: Literal["sgd", "adam", "natural"] | None = None
    "How a gradient moves x, in the solvers without a prox."
    damping: float | None = None
    "What the natural update adds to the Fisher matrix."
    bias: str | None = None
    "A known bias, power:SCALE:RATE or exp:SCALE:RATE. Without it the bias is measured."
    slack: float = 0.0
    "The slack of the search for eta."
    beta: float = 0.5
    "The momentum solvers' weight on the new batch."
    tau: float | None = None
    "Use Option II of AB-VSG, with this tau."
    stage_steps: int = 100
    "Steps in each stage of mprox-bvsg."
    dual_step_size: float = 1e-3
    "The dual step of dual and primal-dual."
    l1: float | None = None
    "The weight of an l1 penalty."
    l2: float | None = None
    "The weight of a penalty of half the squared l2 norm."


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    steps: int | None = None
    "Stop after so many updates."
    max_work: float | None = None
    "Stop after so much work."
    max_seconds: float | None = None
    "Stop after so much time."
    tolerance: float | None = None
    "Stop at this stationarity."
    seed: int = 0
    "The same seed gives the same bits."
    blocks: int | None = None
    "How many blocks a batch is cut into."
    median: bool = False
    "Aggregate by the geometric median-of-means."
    out: Path | None = None
    "The run folder. On the command line, the default is a new one under runs/."
    resume: bool = False
    "Go on with the run in --out, if there is one."
    checkpoint_seconds: float = 30.0
    "Seconds between checkpoints."
    tensorboard: bool = False
    "Write live metrics into the run folder."

    @property
    def bounded(self) -> bool:
        return any(limit is not None for limit in (self.steps, self.max_work, self.max_seconds))


def with_defaults(options: T, defaults: Arguments) -> T:
    """Fill in the options that the user left out."""
    missing = {k: v for k, v in defaults.items() if getattr(options, k, "absent") is None}
    return dataclasses.replace(options, **missing)


def picked(kind: type[T], arguments: Arguments) -> T:
    """The options of one kind among a call's arguments."""
    return kind(**{name: arguments[name] for name in kind.__annotations__ if name in arguments})
