"""Methods of the first release, in which a solver's state was one dict that its parts wrote to.

They take such a dict, or today's record, and warn that they are deprecated.
"""

import warnings
from collections.abc import Callable, MutableMapping
from typing import Any, TypeVar

import numpy as np

from rayopt.core import Array, Entries, Record, restore

F = TypeVar("F", bound=Callable[..., Any])


def _warn(name: str, instead: str, depth: int = 3) -> None:
    warnings.warn(f"{name} is deprecated; use {instead}", DeprecationWarning, stacklevel=depth)


def measure(self: Any, state: Entries) -> Callable[[Array], float]:
    """Deprecated: the stationarity that a gradient would show at this step."""
    _warn("measure(state)", "the norm of mapping(state)(gradient)")
    schedule = self.step_size
    alpha = schedule(state["k"]) if callable(schedule) else state.get("step.size")
    x, alpha = state["x"], alpha or self.first_alpha()
    return lambda gradient: float(np.linalg.norm(self.stepper.mapping(x, gradient, alpha)))


def step_size(self: Any, state: Entries) -> float:
    """Deprecated: the size of the last step."""
    _warn("AutoStep.size(state)", "state.step_size.size")
    return float(state.get("step.size", self.start))


def batch_size(self: Any, state: Entries) -> int:
    """Deprecated: the size of the next batch."""
    _warn("GrowingBatch.size(state)", "state.batch_size.size")
    return int(state.get("batch.size", self.start))


def adjust_step(self: Any, state: Entries, stationarity: float) -> float:
    _warn("AutoStep.adjust(state, stationarity)", "adjust(state.step_size, x, stationarity)", 4)
    found = self.adjust(restore(self.init(state["x"]), state), state["x"], stationarity)
    _write(state, "step_size", found)
    return found.size


def adjust_batch(self: Any, state: Entries) -> None:
    _warn("GrowingBatch.adjust(state)", "adjust(state.batch_size, stationarity, noise)", 4)
    found = self.adjust(restore(self.init(), state), state["stationarity"], state["noise"])
    _write(state, "batch_size", found)


def _write(state: Entries, field: str, part: Record) -> None:
    if isinstance(state, MutableMapping):
        state.update(part)
    else:
        vars(state)[field] = part


def or_whole_state(first_form: Callable[..., Any]) -> Callable[[F], F]:
    """`adjust` was released with two signatures. The first argument tells them apart."""

    def decorate(method: Any) -> Any:
        def adjust(
            self: Any, state: Any = None, stationarity: Any = None, /, *rest: Any, **named: Any
        ) -> Any:
            placed = [value for value in (state, stationarity, *rest) if value is not None]
            whole = "state" in named or isinstance(state, dict) or "x" in (state or ())
            return (first_form if whole else method)(self, *placed, **named)

        adjust.__doc__ = method.__doc__
        return adjust

    return decorate
