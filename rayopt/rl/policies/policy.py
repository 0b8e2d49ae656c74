"""A policy with its parameters set, and its file."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, File, FolderError, SettingsError, TorchModule, storage
from rayopt.rl.envs import masks, spaces
from rayopt.rl.policies import stored
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.convolution import Terms
from rayopt.rl.policies.masking import Masked, restricted
from rayopt.rl.policies.networks import BoundNetwork
from rayopt.rl.policies.senses import Senses, senses_of
from rayopt.rl.policies.team import Team

if TYPE_CHECKING:
    from torch import nn

POLICY = "policy.npz"


class Policy:
    """Call it with one observation, or a batch, for the most likely action.

    One that has memory takes each call for the next step of an episode, until `reset`.
    """

    def __init__(self, architecture: Architecture, x: Array) -> None:
        self.architecture, self.head, self.x = architecture, architecture.head, x
        split = len(x) - len(self.head.initial)
        perception = architecture.perception
        start = perception.size if perception else 0
        #: The weights of the convolutions, which are the head of x.
        self._eyes = perception.bind(x[:start]) if perception else []
        #: What `__call__` remembers, and of how many envs.
        self._senses, self._envs = Senses(), 0
        #: From scaled observations to outputs, and the same from whole rows.
        self.body = architecture.network.bind(x[start:split])
        self.network: BoundNetwork = self.body
        if architecture.masked:
            self.network = Masked(self.body, len(architecture.shift), architecture.mask_columns)
        #: The log of each Box action's deviation, where that is learned. It is the tail of x.
        self.log_std = x[split:].astype(np.float32)
        self._agents: dict[str, Policy] = {}

    @classmethod
    def with_scaling(cls, architecture: Architecture, x: Array) -> "Policy":
        """From parameters that are followed by the shift and the scale of the observations."""
        inputs = len(architecture.shift)
        parameters, shift, scale = np.split(x, [-2 * inputs, -inputs])
        return cls(architecture.rescaled(shift, scale), parameters)

    def __call__(
        self, observation: Any, mask: Any = None, *, rng: np.random.Generator | None = None
    ) -> Any:
        """The action for one observation, or the actions for a batch.

        Args:
            mask: Which actions are legal, as the env gives it. One that is part of the
                observation is found there.
            rng: Draw the action with it, in place of the most likely one.
        """
        design, head = self.architecture, self.head
        if isinstance(design, Team):
            if design.remembers and not self._agents:
                warnings.warn(
                    "each agent needs a memory of its own: call policy.for_agent(name)",
                    stacklevel=2,
                )
            return self._shared(design)(observation, mask, rng=rng)
        flat = spaces.flatten(design.observation_space, observation)
        rows = np.atleast_2d(flat)
        if design.masked:
            mask = self._own_mask(observation) if mask is None else mask
            rows = np.pad(rows, [(0, 0), (0, design.width - len(design.shift))], constant_values=1)
        senses, lanes = self._senses_for(len(rows)), range(len(rows))
        out = self.network(design.scaled(senses.look(self._eyes, rows, lanes)))
        if mask is not None:
            reader = masks.Masks(head.space)
            legal = reader.flat(mask, "mask", len(rows))
            reader.require_choice(legal, "mask")
            out = restricted(out, legal, design.mask_columns)
        actions = head.action(self.choose(out, rng))
        senses.remember(rows, actions, lanes)
        return spaces.mapped(lambda part: part[0], actions) if flat.ndim == 1 else actions

    def for_agent(self, name: object) -> "Policy":
        """The policy of one agent of a PettingZoo env. Each name has its own memory."""
        design, name = self.architecture, str(name)
        if not isinstance(design, Team):
            raise SettingsError("this policy is for an env with one agent; call it as it is")
        if name not in self._agents:
            self._agents[name] = Policy(*design.part(design.kind_of(name), self.x))
        return self._agents[name]

    def _shared(self, design: Team) -> "Policy":
        if len(design.kinds) > 1:
            raise SettingsError(
                f"each kind of agent ({', '.join(design.labels)}) has a policy of its own; take "
                f"one with policy.for_agent({design.names[0][0]!r})"
            )
        return self.for_agent(design.names[0][0])

    def reset(self, *, where: ArrayLike | None = None) -> None:
        """Call this before each episode. It does nothing for a policy without memory.

        Args:
            where: For a batch, whether each env starts an episode. By default all do.
        """
        for own in self._agents.values():
            own.reset(where=where)
        if where is None:
            self._envs = 0
        elif self._envs:
            if (starts := np.atleast_1d(where)).shape != (self._envs,) or starts.dtype != bool:
                raise SettingsError(
                    f"where must be true or false for each of {self._envs} envs, got {where!r:.60}"
                )
            self._senses.forget(starts.nonzero()[0].tolist())

    def _senses_for(self, count: int) -> Senses:
        if not self.architecture.remembers:
            return senses_of(self.architecture, count)
        if not self._envs:
            self._senses, self._envs = senses_of(self.architecture, count), count
        if count != self._envs:
            raise SettingsError(
                f"this policy remembers {self._envs} episodes, and got {count} observations; "
                "call policy.reset() first"
            )
        return self._senses

    def _own_mask(self, observation: Any) -> Any:
        if self.architecture.mask_place != "observation":
            warnings.warn(
                "this policy was trained with action masks, so it may pick an illegal action "
                "without one; call it as policy(observation, mask=legal)",
                stacklevel=3,
            )
            return None
        if isinstance(observation, list):
            return [one[masks.KEY] for one in observation]
        return observation[masks.KEY]

    def _seen(self, rows: Array, frames: Array) -> tuple[Array, Callable[[Array], Terms] | None]:
        """Scaled rows, with this policy's features of the frames in place of the played ones.

        With them comes a function from the first dense layer's deltas to the convolutions' terms.
        """
        design = self.architecture
        if not (design.perception and design.sees):
            return design.scaled(rows), None
        columns, rows = design.perception.features, rows.copy()
        rows[:, columns], terms = design.perception.encode(self._eyes, frames)
        rows = design.scaled(rows)
        slope = design.scale[columns] * (np.abs(rows[:, columns]) < (design.clip or np.inf))
        first = design.first_layer(self.x[design.perception.size :])[:, columns].astype(np.float32)
        return rows, lambda deltas: terms(deltas @ first * slope)

    def choose(self, out: Array, rng: np.random.Generator | None) -> Array:
        """Samples from the network's outputs: drawn with `rng`, or else the most likely."""
        if rng is None:
            return self.head.mode(out)
        return self.head.sample(out, self.head.noise(rng, self.log_std, (len(out),)))

    def module(self) -> "nn.Module":
        """The policy as a torch module for batches, with its scaling and clipping.

        With memory it also takes a state, which starts as zeros, and returns the next one too.
        """
        from rayopt.rl.policies.export import PolicyModule, RememberingModule

        if isinstance(self.architecture, Team):
            return self._shared(self.architecture).module()
        kind = RememberingModule if self.architecture.remembers else PolicyModule
        return kind(self.architecture, self.network.module(), self._eyes)

    def export(self, path: File) -> None:
        """Write `module()` for `torch.export.load`, or for ONNX if the name ends in .onnx."""
        from rayopt.rl.policies.export import export

        path, design = storage.output(path), self.architecture
        if isinstance(design, Team):
            self._shared(design).export(path)
            return
        export(self.module(), design, path)
        if design.wrappers:
            warnings.warn(
                f"{path} does not include the wrappers {', '.join(design.wrappers)}, under which "
                "it was trained; apply what they do to its observations and actions",
                stacklevel=2,
            )

    def fisher(self, rows: Array, weights: Array) -> Callable[[Array], Array]:
        """The product with the Fisher matrix, averaged over scaled observations."""
        out, backward, forward, _ = self.network.linearize(rows)
        weights = (weights / weights.sum()).astype(np.float32)[:, None]
        split = len(self.x) - len(self.log_std)

        def product(direction: Array) -> Array:
            pulled = backward(
                weights * self.head.fisher(out, self.log_std, forward(direction[:split]))
            )
            return np.concatenate([pulled, 2 * direction[split:]])

        return product

    def save(self, folder: Path) -> None:
        meta, arrays = stored.describe(self.architecture)
        storage.write_arrays(folder / POLICY, meta, {"x": self.x, **arrays})


def load_policy(folder: File, *, network: TorchModule | None = None, last: bool = False) -> Policy:
    """The policy of a run folder. After `train`, that is the best one seen.

    Args:
        network: A new instance of your torch module, if torch could not export it.
        last: The policy of the last iterate in its place.

    Returns:
        A function from observations to actions.
    """
    path = Path(folder) / POLICY
    meta, arrays = storage.read_arrays(path)
    try:
        design = stored.restore(meta, arrays, network)
        x = storage.read_array(Path(folder) / storage.SOLUTION) if last else arrays["x"]
        return Policy(design, x) if len(x) == len(arrays["x"]) else Policy.with_scaling(design, x)
    except KeyError as error:
        raise FolderError(f"{path} is damaged: it lacks {error}") from error
