"""One episode of a policy as a GIF."""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np

from rayopt.core import Array, SettingsError, storage
from rayopt.rl.envs.batch import begin
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.makers import explain
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.senses import senses_of


def record_gif(
    pool: EnvPool, policy: Policy, path: Path, *, seed: int, horizon: int, sampled: bool = False
) -> None:
    """It has at most 400 frames."""
    from PIL import Image

    source, design, path = pool.source, policy.architecture, storage.output(path)
    if source.cap:
        pool.close()
    env, rng = _rendering_env(source), np.random.default_rng(seed) if sampled else None
    stride, frames, senses = math.ceil(horizon / 400), [], senses_of(design, source.agents)
    try:
        pool.apply(env, pool.conditions)
        batch = begin(source, [env], [seed] * source.agents, design.masked)
        with batch.global_seed:
            for t in range(horizon):
                if t % stride == 0:
                    frames.append(Image.fromarray(_render(env, source.name)))
                    frames[-1].thumbnail((400, 400))
                rows = design.scaled(senses.look(policy._eyes, batch.observations, batch.alive))
                action = policy.head.action(policy.choose(policy.network(rows), rng))
                senses.remember(batch.observations, action, batch.alive)
                batch.step(action, np.zeros(source.agents))
                if not batch.alive:
                    break
    finally:
        source.close(env)
    duration = max(20, 1000 * stride // env.metadata.get("render_fps", 30))
    options = {"save_all": True, "append_images": frames[1:], "duration": duration, "loop": 0}
    storage.write_atomic(path, lambda file: frames[0].save(file, "GIF", **options))


def _rendering_env(source: EnvSource) -> Env:
    env = source.make()
    if env.render_mode == "rgb_array" and not source.vector:
        return env
    modes = env.metadata.get("render_modes", ())
    source.close(env)
    if source.vector or source.lent or "rgb_array" not in modes:
        raise SettingsError(f"{source.name} cannot render to rgb_array, so it has no GIF")
    return source.make(render_mode="rgb_array")


def _render(env: Env, name: str) -> Array:
    try:
        return np.asarray(env.render())
    except gym.error.DependencyNotInstalled as error:
        raise explain(error, name) from error
    except Exception as error:  # each renderer fails in its own way without a display
        raise SettingsError(
            f"{name} failed to render ({error}); without a display, MuJoCo needs MUJOCO_GL=egl"
        ) from error
