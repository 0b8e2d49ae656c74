"""`TorchOracle`: a user's own module and loss, with autograd."""

import copy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from rayopt.core import Block, Cache, Json, OracleError, Piece, SettingsError, Sums, checks, storage
from rayopt.core.oracle import (
    Array,
    Arrays,
    Levels,
    Oracle,
    Request,
    blame_floats,
    fine_cut,
    listed,
)
from rayopt.problems.torch_parameters import FlatModule, flat, pulled

_BUFFERS = "buffers.npz"
#: Samples in a block: the fewest for batch statistics, and how many it takes to add a block.
_NORMED, _BLOCK = 16, 256
#: Work times parameters beside which a call into torch costs little, and the fewest parameters
#: that a unit of work counts with.
_CALL_COST, _FEWEST = 2_000_000, 256


class TorchOracle(Oracle):
    """Minimises the mean of `loss(module, eta, size, generator)` over a module's parameters.

    The loss is a scalar tensor: the mean over `size` samples, drawn with the torch `generator`.
    The given module is left as it is, and its copies keep its mode, so dropout and batch norm work
    as they do in a training loop. Frozen parameters are not part of x.

    Args:
        eta: The levels to choose from where the solver names none.
        objective: f as a function of the module, for the history. It gets one in eval mode.
        work: The cost of one sample as a function of η. The default is η itself.

    >>> line = torch.nn.Linear(2, 1)
    >>> TorchOracle(line, lambda module, eta, size, generator: module.weight.sum()).x0.shape
    (3,)
    """

    def __init__(
        self,
        module: nn.Module,
        loss: Callable[[Any, Any, int, torch.Generator], Tensor],
        *,
        eta: Levels | None = None,
        objective: Callable[[Any], float | Tensor] | None = None,
        work: Callable[[Any], float] | None = None,
    ) -> None:
        if not callable(loss):
            raise SettingsError("loss must be a function of (module, eta, size, generator)")
        self._flat = FlatModule(module, "module", keep_mode=True)
        self._loss, self._levels, self._objective, self._work = loss, listed(eta), objective, work
        self.x0 = checks.vector("the module's parameters", self._flat.initial())
        parts = self._flat.template.modules()
        if any(isinstance(p, torch.nn.modules.batchnorm._BatchNorm) and p.training for p in parts):
            self.least_block = _NORMED
        #: The buffers that the last run changed, such as running means, by name.
        self._buffers: Arrays = {}
        self._first_buffers = dict(self._flat.template.named_buffers())
        #: The copy that blocks use, and its parameters.
        self._working: tuple[nn.Module, list[Tensor]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_working": None}

    def grid(self) -> Levels | None:
        return self._levels

    def block_count(self, batch_size: int) -> int:
        # A call into torch costs as much as many samples do.
        return max(min(2, batch_size // self.least_block), batch_size // _BLOCK, 1)

    def _most_blocks(self, batch_size: int, work: float) -> int:
        worthwhile = int(work * max(self.x0.size, _FEWEST) // _CALL_COST)
        return max(self.block_count(batch_size), min(worthwhile, fine_cut(work)))

    def module(self, x: ArrayLike) -> nn.Module:
        """A new module with the parameters x, and the buffers as the last run left them."""
        module = self._flat.at(checks.vector("x", x, size=self.x0.size))
        self._set_buffers(module, self._buffers)
        return module

    def objective(self, x: Array) -> float | None:
        if self._objective is None:
            return None
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return float(self._objective(self.module(x).eval()))

    def _set_buffers(self, module: nn.Module, changed: Arrays) -> None:
        for name, first in self._first_buffers.items():
            owner, _, attribute = name.rpartition(".")
            value = (
                torch.tensor(changed[name]).to(first.dtype) if name in changed else first.clone()
            )
            setattr(module.get_submodule(owner), attribute, value)

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        if self._working is None:
            module = copy.deepcopy(self._flat.template)
            self._working = module, self._flat.parameters(module)
        module, parameters = self._working
        seeds = request.rng(block.number).integers(2**63, size=2).tolist()
        piece = Piece(np.empty((len(request.queries), self.x0.size)), 0)
        outside = torch.get_rng_state()
        try:
            for position, (x, eta) in enumerate(request.queries):
                self._flat.put(parameters, x)
                self._set_buffers(module, request.context)
                torch.default_generator.manual_seed(seeds[0])  # for dropout
                loss = self._call(module, eta, block.size, torch.Generator().manual_seed(seeds[1]))
                flat(pulled(parameters, loss, None), out=piece.value[position])
                piece.work += block.size * (self._work(eta) if self._work else eta)
                if not position:
                    piece.sums = {"loss": np.array([block.size * loss.item(), block.size])}
                    piece.rows = dict(self._changed(module)) if self._first_buffers else {}
        finally:
            torch.set_rng_state(outside)
        return piece

    def _call(self, module: nn.Module, eta: float, size: int, generator: torch.Generator) -> Tensor:
        with torch.enable_grad():
            try:
                loss = self._loss(module, eta, size, generator)
            except (TypeError, IndexError) as error:
                blame_floats(error, eta)
                raise
            if not isinstance(loss, torch.Tensor) or loss.numel() != 1:
                got = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
                raise OracleError(f"loss must return a scalar tensor, the mean, but gave {got}")
            if not loss.requires_grad:
                raise OracleError("the loss does not depend on the module that it was given")
            return loss.reshape(()) if loss.ndim else loss

    def _changed(self, module: nn.Module) -> Iterator[tuple[str, Array]]:
        """The buffers that are no longer the given module's, each as one row."""
        for name, value in module.named_buffers():
            if not torch.equal(value, self._first_buffers[name]):
                yield name, value.detach().numpy()[None].copy()

    def adapt(self, context: Arrays, rows: Arrays) -> Arrays:
        """A buffer takes the mean of what the blocks made of it."""
        means = {
            n: v.mean(axis=0) if v.dtype.kind == "f" else v.max(axis=0) for n, v in rows.items()
        }
        self._buffers = {**context, **{name: np.asarray(mean) for name, mean in means.items()}}
        return self._buffers

    def metrics(self, sums: Sums) -> dict[str, float]:
        return {"loss": float(sums["loss"][0] / sums["loss"][1])}

    def describe(self) -> Json:
        loss = getattr(self._loss, "__qualname__", type(self._loss).__name__)
        return super().describe() | {"module": type(self._flat.template).__name__, "loss": loss}

    def save(self, folder: Path, x: Array) -> None:
        if self._buffers:
            storage.write_arrays(
                folder / _BUFFERS, {}, {f"_{k}": v for k, v in self._buffers.items()}
            )

    def resume_from(self, folder: Path) -> None:
        if (folder / _BUFFERS).exists():
            self._buffers = {k[1:]: v for k, v in storage.read_arrays(folder / _BUFFERS)[1].items()}
