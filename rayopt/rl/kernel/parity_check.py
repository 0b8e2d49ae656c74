"""Whether a stock env still behaves as its compiled twin does."""

from typing import Any

import numpy as np

from rayopt.rl.envs.source import EnvSource
from rayopt.rl.kernel.dynamics import Dynamics

_PROBES, _TOLERANCE = 200, 1e-5


def difference(
    twin: Dynamics, reach: tuple[list[float], list[float]], source: EnvSource
) -> tuple[str | None, int]:
    """The first difference, and the env steps taken. They start all over the box `reach`."""
    if source.action_space != twin.action_space:
        return f"its actions are {source.action_space}", 0
    env, rng = source.make(), np.random.default_rng(0)
    env.action_space.seed(0)
    try:
        for seed in range(_PROBES):
            u = tuple(np.random.default_rng(seed).random(twin.draws).tolist())
            pairs: list[tuple[str, Any, Any]] = [
                ("first observation", env.reset(seed=seed)[0], twin.observe(twin.reset(u)))
            ]
            state, action = rng.uniform(*reach).astype(np.float32), env.action_space.sample()
            env.unwrapped.state = state.astype(float)  # type: ignore[union-attr]
            observation, reward, terminated, *_ = env.step(action)
            after, gain, ended = twin.step(tuple(state.tolist()), twin.plain_action(action), u)
            pairs += [
                ("observation", observation, twin.observe(after)),
                ("reward", reward, gain),
                ("ending", terminated, ended),
            ]
            for name, real, ours in pairs:
                gaps = np.abs(np.subtract(real, ours, dtype=float))
                if not (gaps <= _TOLERANCE * (1 + np.abs(ours))).all():
                    return f"its {name} is not the stock one", seed + 1
    except Exception as error:
        return f"it raised {error!r:.80}", seed
    finally:
        source.close(env)
    return None, _PROBES
