"""Scoring a policy on fresh episodes of the real Gymnasium env."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from rayopt import checks, storage
from rayopt.errors import SettingsError
from rayopt.oracle import Array, Block, Query, Request
from rayopt.problems.policy.envs import spaces
from rayopt.problems.policy.envs.lockstep import EnvPool
from rayopt.problems.policy.envs.source import EnvSource, explain
from rayopt.problems.policy.models.policy import Policy

#: The random stream of scoring, far from those of a block's waves.
_STREAM = 2**31


@dataclass(frozen=True)
class Evaluation:
    """The undiscounted return and the length of each episode, under the most likely actions."""

    returns: Array
    lengths: Array
    #: The step at which episodes were stopped if they had not ended.
    horizon: int

    @property
    def mean(self) -> float:
        return float(self.returns.mean())

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        count = len(self.returns)
        return float(self.returns.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan

    def summary(self) -> dict[str, Any]:
        levels = (0, 5, 25, 50, 75, 95, 100)
        values = np.percentile(self.returns, levels).tolist()
        return {
            "mean": self.mean,
            "error": self.error,
            "quantiles": {f"{level}%": value for level, value in zip(levels, values, strict=True)},
            "episodes": len(self.returns),
            "mean_length": float(self.lengths.mean()),
            "horizon": self.horizon,
        }


def require_fit(source: EnvSource, policy: Policy) -> None:
    if (
        spaces.width(source.observation_space) != len(policy.architecture.shift)
        or source.action_space != policy.head.space
    ):
        raise SettingsError(
            f"{source.name} does not have the observations and actions of this policy"
        )


def evaluate(
    pool: EnvPool,
    policy: Policy,
    *,
    episodes: int,
    seed: int,
    horizon: int | None,
    sampler: Any = None,
    x: Array | None = None,
) -> Evaluation:
    """Play the episodes here, or through the oracle's `play` on a sampler's shards.

    Shards build the policy from x, where that is more than the policy's own parameters.
    """
    source = pool.source
    require_fit(source, policy)
    horizon = checks.whole("horizon", source.horizon if horizon is None else horizon)
    episodes = checks.whole("episodes", episodes)
    query = Query(policy.x if x is None else x, horizon)
    request = Request((query,), episodes, checks.whole("seed", seed, least=0), 0)
    size = source.lanes or min(25, math.ceil(episodes / 2))
    parts = [
        Block(i, min(size, episodes - start)) for i, start in enumerate(range(0, episodes, size))
    ]
    if sampler:
        totals = sampler.evaluate("play", request, parts)
    else:
        with pool.borrowed():
            totals = [play(pool, policy, request, part) for part in parts]
    returns, lengths = np.concatenate(totals, axis=1)
    return Evaluation(returns, lengths.astype(int), horizon)


def play(pool: EnvPool, policy: Policy, request: Request, part: Block) -> Array:
    """Returns and lengths. Each lane plays one episode, so short ones are not over-counted."""
    count, horizon, head = part.size, int(request.queries[0].eta), policy.head
    lockstep = pool.start(count, request.rng(part.number, _STREAM))
    totals, rewards = np.zeros((2, count)), np.zeros(count)
    for _ in range(horizon):
        if not lockstep.alive:
            break
        totals[1, lockstep.alive] += 1
        out = policy.network(policy.architecture.scaled(lockstep.observations))
        rewards[:] = 0
        lockstep.step(head.action(head.mode(out)), rewards)
        totals[0] += rewards
    pool.take_back(lockstep)
    return totals


def record_gif(
    source: EnvSource, policy: Callable[[Any], Any], path: Path, *, seed: int, horizon: int
) -> None:
    """One episode as a GIF, of at most 400 frames."""
    from PIL import Image

    env = source.make()
    modes = env.metadata.get("render_modes", ())
    if env.render_mode != "rgb_array":
        env.close()
        if source.lanes or "rgb_array" not in modes:
            raise SettingsError(f"{source.name} cannot render to rgb_array, so it has no GIF")
        env = source.make(render_mode="rgb_array")
    stride, frames = math.ceil(horizon / 400), []
    try:
        observation, _ = env.reset(seed=seed)
        for t in range(horizon):
            if t % stride == 0:
                frames.append(Image.fromarray(_render(env, source.name)))
                frames[-1].thumbnail((400, 400))
            observation, _, terminated, truncated, _ = env.step(policy(observation))
            if terminated or truncated:
                break
    finally:
        env.close()
    duration = max(20, 1000 * stride // env.metadata.get("render_fps", 30))
    options = {"save_all": True, "append_images": frames[1:], "duration": duration, "loop": 0}
    storage.write_atomic(path, lambda file: frames[0].save(file, "GIF", **options))


def _render(env: Any, name: str) -> Any:
    try:
        return env.render()
    except gym.error.DependencyNotInstalled as error:
        raise explain(error, name) from error
    except Exception as error:  # each renderer fails in its own way without a display
        raise SettingsError(
            f"{name} failed to render ({error}); without a display, MuJoCo needs MUJOCO_GL=egl"
        ) from error
