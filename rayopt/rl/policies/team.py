"""A policy for each kind of agent, joined into one, so that a learner need not know of kinds.

Rows are laid out as in `envs.roster`. A kind's network reads only its own columns, and its outputs
are 0 in the rows of any other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from rayopt.core import Array, Json, SettingsError
from rayopt.rl.envs.roster import Roster, labels_of, slices, stem
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.composite import make_head
from rayopt.rl.policies.networks import MLP, Linearized

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class ByKind:
    """A network for each kind. Their parameters lie side by side, and so do their outputs."""

    networks: tuple[MLP, ...]

    @cached_property
    def columns(self) -> list[slice]:
        """Of each one's inputs."""
        return slices([one.sizes[0] for one in self.networks], len(self.networks))

    @cached_property
    def outputs(self) -> list[slice]:
        """Of each one's outputs."""
        return slices([one.sizes[-1] for one in self.networks])

    @cached_property
    def parameters(self) -> list[slice]:
        """Of each one's parameters."""
        return slices([one.size for one in self.networks])

    def split(self, rows: Array) -> list[tuple[Array, Array]]:
        """For each kind: its inputs, and a column that says which rows are its own."""
        return [(rows[:, c].copy(), rows[:, k, None] > 0) for k, c in enumerate(self.columns)]

    def initial(self, seed: int) -> Array:
        return np.concatenate([one.initial(seed + k) for k, one in enumerate(self.networks)])

    def bind(self, parameters: Array) -> "_Bound":
        return _Bound(self, parameters)

    def describe(self) -> Json:
        return {"name": "ByKind", "networks": [one.describe() for one in self.networks]}

    def arrays(self) -> dict[str, Array]:
        return {}


class _Bound:
    def __init__(self, network: ByKind, parameters: Array) -> None:
        pairs = zip(network.networks, network.parameters, strict=True)
        self._network, self._parts = network, [one.bind(parameters[own]) for one, own in pairs]

    def _joined(self, functions: list[Callable[[Array], Array]], rows: Array) -> Array:
        pairs = zip(functions, self._network.split(rows), strict=True)
        return np.hstack([function(inputs) * own for function, (inputs, own) in pairs])

    def __call__(self, rows: Array) -> Array:
        return self._joined([*self._parts], rows)

    def tiled(self, count: int) -> Callable[[Array], Array]:
        return partial(self._joined, [part.tiled(count) for part in self._parts])

    def linearize(self, rows: Array, pieces: int | None = None) -> Linearized:
        network = self._network
        parts = [
            (part.linearize(inputs, pieces), own, outputs, parameters)
            for part, (inputs, own), outputs, parameters in zip(
                self._parts, network.split(rows), network.outputs, network.parameters, strict=True
            )
        ]

        def backward(delta: Array) -> Array:
            return np.concatenate([one.backward(delta[:, at] * own) for one, own, at, _ in parts])

        def forward(direction: Array) -> Array:
            return np.hstack([one.forward(direction[at]) * own for one, own, _, at in parts])

        def terms(delta: Array) -> list[tuple[Array, Array]]:
            return [
                (inputs * own, deltas)
                for one, own, at, _ in parts
                for inputs, deltas in (one.terms(delta[:, at] * own) if one.terms else ())
            ]

        out = np.hstack([one.out * own for one, own, *_ in parts])
        return Linearized(out, backward, forward, terms)

    def module(self) -> "nn.Module":
        raise NotImplementedError("each kind's policy is exported by itself")


@dataclass(frozen=True, eq=False)
class Team(Architecture):
    """Its own scaling and head settings count, and not those of its `kinds`."""

    network: ByKind
    kinds: tuple[Architecture, ...] = ()
    #: By kind, its agents.
    names: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def of(cls, roster: Roster, kinds: list[Architecture], masked: bool) -> "Team":
        """From a new architecture for each kind."""
        network = ByKind(tuple(kind.network for kind in kinds if isinstance(kind.network, MLP)))
        options, inputs = kinds[0].head_settings, network.columns[-1].stop
        return cls(
            roster.observation_space,
            make_head(roster.action_space, **options),
            options,
            network=network,
            shift=np.zeros(inputs, np.float32),
            scale=np.ones(inputs, np.float32),
            mask_place="info" if masked else None,
            kinds=tuple(kinds),
            names=tuple(tuple(map(str, kind.names)) for kind in roster.kinds),
        )

    @property
    def labels(self) -> list[str]:
        """A name for each kind."""
        return labels_of([*map(list, self.names)])

    def kind_of(self, name: str) -> int:
        """That of an agent. One that training has not met goes by the start of its name."""
        labels = self.labels
        known = [k for k, names in enumerate(self.names) if name in names]
        alike = [k for k, label in enumerate(labels) if stem(name) == label]
        if not (found := known or alike):
            listed = ", ".join(name for names in self.names for name in names[:4])
            raise SettingsError(f"there is no agent {name!r}; the policy knows {listed:.300}")
        return found[0]

    def part(self, k: int, x: Array) -> tuple[Architecture, Array]:
        """A kind's own architecture, and its share of a policy's parameters."""
        heads = [make_head(kind.head.space, **self.head_settings) for kind in self.kinds]
        stds = slices([len(head.initial) for head in heads], self.network.parameters[-1].stop)
        columns, place = self.network.columns[k], self.kinds[k].mask_place if self.masked else None
        own = replace(self.kinds[k], head=heads[k], head_settings=self.head_settings)
        own = replace(own, mask_place=place).rescaled(
            self.shift[columns], self.scale[columns], self.clip
        )
        return own, np.concatenate([x[self.network.parameters[k]], x[stds[k]]])

    def _joined(self, marks: float, own: list[Array | float]) -> Array:
        """A value for each entry, from those of the kinds."""
        found = np.full(len(self.shift), float(marks))
        for columns, values in zip(self.network.columns, own, strict=True):
            found[columns] = values
        return found

    @property
    def remembers(self) -> bool:
        return self.kinds[0].remembers

    @property
    def one_hot_sizes(self) -> Array:
        return self._joined(len(self.kinds), [kind.one_hot_sizes for kind in self.kinds])

    @property
    def emphasis(self) -> Array:
        return self._joined(1, [kind.emphasis for kind in self.kinds])

    @property
    def lasting(self) -> Array:
        return self._joined(0, [kind.lasting for kind in self.kinds]) > 0

    @property
    def first_gains(self) -> Array:
        return np.ones(self.width)

    def initial(self, seed: int) -> Array:
        return np.concatenate([kind.initial(seed + k) for k, kind in enumerate(self.kinds)])

    def scaled(self, rows: Array) -> Array:
        found = super().scaled(rows)
        for k, columns in enumerate(self.network.columns):
            found[:, columns] *= rows[:, k, None]
        return found

    def measured(self, rows: Array, usual: Array) -> Array:
        rows = rows.copy()
        for k, columns in enumerate(self.network.columns):
            own, others = rows[rows[:, k] > 0, columns], rows[:, k] == 0
            repeats = math.ceil(others.sum() / max(len(own), 1))
            filler = np.tile(own, (repeats, 1))[: others.sum()] if len(own) else usual[columns]
            rows[others, columns] = filler
        return rows

    def in_effect(self, rows: Array) -> Array:
        widths = [kind.head.width for kind in self.kinds]
        return np.repeat(rows[:, : len(widths)] > 0, widths, axis=1)
