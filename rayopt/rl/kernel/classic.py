"""Gymnasium's classic-control envs, written as any user would write `Dynamics`."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from gymnasium.spaces import Box, Discrete

from rayopt.rl.envs.scalar import Numbers, Transition
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.kernel.dynamics import Dynamics


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


def _wrap(angle: float) -> float:
    return angle - math.tau * math.floor(angle * (1 / math.tau) + 0.5)


def _whole_state(state: Numbers) -> Numbers:
    return state


def pendulum_reset(u: Numbers) -> Numbers:
    return math.pi * (2 * u[0] - 1), 2 * u[1] - 1


def pendulum_step(state: Numbers, action: Numbers, u: Numbers) -> Transition:
    (angle, speed), torque = state, action[0]
    cost = _wrap(angle) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
    speed = _clip(speed + 0.05 * (15 * math.sin(angle) + 3 * torque), 8.0)
    return (angle + 0.05 * speed, speed), -cost, False


def pendulum_observe(state: Numbers) -> Numbers:
    return math.cos(state[0]), math.sin(state[0]), state[1]


def _cart_reset(u: Numbers) -> Numbers:
    return 0.1 * u[0] - 0.05, 0.1 * u[1] - 0.05, 0.1 * u[2] - 0.05, 0.1 * u[3] - 0.05


def _cart_step(state: Numbers, action: int, u: Numbers) -> Transition:
    """Barto, Sutton and Anderson (1983): a cart of 1 kg, and a pole of 0.1 kg and 1 m."""
    place, speed, angle, spin = state
    sine, cosine = math.sin(angle), math.cos(angle)
    push = (20 * action - 10 + 0.05 * spin**2 * sine) / 1.1
    turning = (9.8 * sine - cosine * push) / (2 / 3 - cosine**2 / 22)
    place, angle = place + 0.02 * speed, angle + 0.02 * spin
    speed, spin = speed + 0.02 * (push - turning * cosine / 22), spin + 0.02 * turning
    return (place, speed, angle, spin), 1.0, abs(place) > 2.4 or abs(angle) > math.pi / 15


def _acrobot_reset(u: Numbers) -> Numbers:
    return 0.2 * u[0] - 0.1, 0.2 * u[1] - 0.1, 0.2 * u[2] - 0.1, 0.2 * u[3] - 0.1


def _acrobot_rates(state: Numbers, torque: float) -> Numbers:
    """Sutton and Barto's equations, for links of unit mass, length and inertia."""
    upper, lower, upper_spin, lower_spin = state
    sine, cosine = math.sin(lower), math.cos(lower)
    inertia, coupling = 3.5 + cosine, 1.25 + cosine / 2
    lower_load = 4.9 * math.sin(upper + lower)
    upper_load = (
        14.7 * math.sin(upper) + lower_load - (lower_spin / 2 + upper_spin) * lower_spin * sine
    )
    drive = torque + coupling / inertia * upper_load - upper_spin**2 * sine / 2 - lower_load
    lower_turn = drive / (1.25 - coupling**2 / inertia)
    return upper_spin, lower_spin, -(coupling * lower_turn + upper_load) / inertia, lower_turn


def _ahead(a: Numbers, time: float, b: Numbers) -> Numbers:
    return a[0] + time * b[0], a[1] + time * b[1], a[2] + time * b[2], a[3] + time * b[3]


def _acrobot_step(state: Numbers, action: int, u: Numbers) -> Transition:
    # One Runge-Kutta step of 0.2 s.
    first = _acrobot_rates(state, action - 1.0)
    second = _acrobot_rates(_ahead(state, 0.1, first), action - 1.0)
    third = _acrobot_rates(_ahead(state, 0.1, second), action - 1.0)
    fourth = _acrobot_rates(_ahead(state, 0.2, third), action - 1.0)
    rates = _ahead(_ahead(first, 1.0, fourth), 2.0, _ahead(second, 1.0, third))
    upper, lower, upper_spin, lower_spin = _ahead(state, 0.2 / 6, rates)
    up = math.cos(upper) + math.cos(upper + lower) < -1
    spins = _clip(upper_spin, 4 * math.pi), _clip(lower_spin, 9 * math.pi)
    state = _wrap(upper), _wrap(lower), spins[0], spins[1]
    return state, 0.0 if up else -1.0, up


def _acrobot_observe(state: Numbers) -> Numbers:
    upper, lower = state[0], state[1]
    return math.cos(upper), math.sin(upper), math.cos(lower), math.sin(lower), state[2], state[3]


def _car_reset(u: Numbers) -> Numbers:
    return 0.2 * u[0] - 0.6, 0.0


def _drive(state: Numbers, push: float) -> Numbers:
    speed = _clip(state[1] + push - 0.0025 * math.cos(3 * state[0]), 0.07)
    place = min(max(state[0] + speed, -1.2), 0.6)
    return place, max(speed, 0.0) if place == -1.2 else speed


def _car_step(state: Numbers, action: int, u: Numbers) -> Transition:
    state = _drive(state, 0.001 * (action - 1))
    return state, -1.0, state[0] >= 0.5 and state[1] >= 0


def _continuous_car_step(state: Numbers, action: Numbers, u: Numbers) -> Transition:
    state = _drive(state, 0.0015 * action[0])
    arrived = state[0] >= 0.45 and state[1] >= 0
    return state, (100.0 if arrived else 0.0) - 0.1 * action[0] ** 2, arrived


#: By entry point, so that an id registered anew for another class is not mistaken for these.
_STOCK: dict[str, tuple[Any, ...]] = {
    "pendulum:PendulumEnv": (pendulum_reset, pendulum_step, pendulum_observe, Box(-2, 2, (1,))),
    "cartpole:CartPoleEnv": (_cart_reset, _cart_step, _whole_state, Discrete(2)),
    "acrobot:AcrobotEnv": (_acrobot_reset, _acrobot_step, _acrobot_observe, Discrete(3)),
    "mountain_car:MountainCarEnv": (_car_reset, _car_step, _whole_state, Discrete(3)),
    "continuous_mountain_car:Continuous_MountainCarEnv": (
        _car_reset, _continuous_car_step, _whole_state, Box(-1, 1, (1,)),
    ),
}  # fmt: skip


#: By step: the corners of a box of states that reaches just past the env's goals and limits.
REACH: dict[Callable[..., Transition], tuple[list[float], list[float]]] = {
    pendulum_step: ([-4, -8], [4, 8]),
    _cart_step: ([-2.6, -2, -0.23, -2], [2.6, 2, 0.23, 2]),
    _acrobot_step: ([-3, -3, -9, -18], [3, 3, 9, 18]),
    _car_step: ([-1.2, -0.07], [0.6, 0.07]),
    _continuous_car_step: ([-1.2, -0.07], [0.6, 0.07]),
}


@cache
def _dynamics(key: str) -> Dynamics:
    *functions, action_space = _STOCK[key]
    return Dynamics(*functions, action_space=action_space)


def is_stock(dynamics: Dynamics) -> bool:
    functions = dynamics.reset, dynamics.step, dynamics.observe
    return any(functions == own[:3] and dynamics.action_space == own[3] for own in _STOCK.values())


def stock_dynamics(source: EnvSource) -> Dynamics | None:
    """The dynamics of an env that is Gymnasium's own, with no argument but its time limit."""
    spec = source.spec
    if spec is None or spec.additional_wrappers:
        return None
    if {*spec.kwargs, *source.kwargs} - {"max_episode_steps", "render_mode"}:
        return None
    key = str(spec.entry_point).removeprefix("gymnasium.envs.classic_control.")
    return _dynamics(key) if key in _STOCK and key != spec.entry_point else None
