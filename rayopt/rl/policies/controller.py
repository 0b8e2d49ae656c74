"""A user's controller: a function from an observation to an action, which may have a `reset`."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rayopt.core import Array, SettingsError
from rayopt.rl.envs import numbers, spaces
from rayopt.rl.envs.replay import Actor
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.envs.tiles import Tile
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.composite import make_head
from rayopt.rl.policies.networks import MLP

#: The same, or its class. For kinds of agents it may be one for each, by the kind's name.
ControllerLike = Callable[..., Any] | Mapping[str, Callable[..., Any]]


class Controller:
    """It plays one episode at a time, so a state of its own needs nothing but `reset`.

    Only where an env has several lanes does each get a copy of it.
    """

    def __init__(self, given: ControllerLike, text: str | None = None) -> None:
        #: With the FILE.py:NAME that it was imported by, which an object does not know of itself.
        self.given, self.text = given, text
        self.name: str = getattr(given, "__name__", type(given).__name__)
        self._functions = dict(given) if isinstance(given, Mapping) else {"": given}
        for key, function in self._functions.items():
            self._functions[key] = function = function() if isinstance(function, type) else function
            if not callable(function):
                raise SettingsError(
                    "a controller is a function of the observation, or an object that can be "
                    f"called with one; got {type(function).__name__}"
                )

    @property
    def resets(self) -> bool:
        """Whether it says that it has a state."""
        return any(hasattr(function, "reset") for function in self._functions.values())

    def for_lanes(self, source: EnvSource, lanes: list[int]) -> Callable[[Tile], Array]:
        """Start an episode in these lanes. Return what gives a tile's actions, as numbers."""
        roster, width = source.roster, numbers.count(source.action_space)
        labels, places = (roster.labels, roster.action_columns) if roster else ([""], [slice(None)])
        kinds = [kind.action_space for kind in roster.kinds] if roster else [source.action_space]
        if "" not in self._functions and set(self._functions) != set(labels):
            wanted = f"one for each of {', '.join(labels)}" if roster else "one function"
            raise SettingsError(f"the controllers are for {[*self._functions]}; give {wanted}")
        bounds, own = [*map(numbers.bounds, kinds)], {}
        for lane in lanes:
            k = int(roster.kind_of[lane % source.agents]) if roster else 0
            function = self._functions.get("", self._functions.get(labels[k]))
            own[lane] = k, copy.deepcopy(function) if len(lanes) > 1 else function
        running: set[int] = set()

        def act(tile: Tile) -> Array:
            rows = np.zeros((len(tile.terminated), width))
            for lane in tile.alive:
                (k, function), seen = own[lane], tile.observation(lane)
                if seen is None:
                    running.discard(lane)
                    continue
                if lane not in running:
                    running.add(lane)
                    getattr(function, "reset", lambda: None)()
                rows[lane, places[k]] = self._numbers(function, seen, kinds[k], *bounds[k])
            return rows

        return act

    def _numbers(
        self, function: Any, seen: Any, space: Any, low: Array, high: Array, discrete: Array
    ) -> Array:
        try:
            action = function(seen)
        except Exception as error:
            error.add_note(f"rayopt: the controller {self.name} raised this")
            raise
        try:
            (row,) = numbers.of_batch(space, action)
        except (TypeError, ValueError, LookupError):
            row = np.array([np.nan])
        # A Box is the env's to clip, as it would in a plain loop.
        if not np.isfinite(row).all() or (discrete & (row != row.round().clip(low, high))).any():
            shown = " ".join(repr(action).split())
            raise SettingsError(f"{self.name} returned {shown:.80}, which is no action of {space}")
        return row


def random_actor(source: EnvSource) -> Actor:
    """What checks an env that only controllers are to play."""
    head = make_head(source.action_space, deviation=1.0, learn_deviation=False, squash=False)
    space, unused = source.observation_space, np.zeros(spaces.width(source.observation_space))
    design = Architecture(space, head, {}, MLP((), ""), unused, unused, None, source.mask_place)
    return design.random_actions
