"""Trying a user's gradient function for the two mistakes that nothing else would show."""

from collections.abc import Callable
from contextlib import suppress
from dis import get_instructions
from types import FunctionType
from typing import Any

import numpy as np

from rayopt.core import Array, Block, Query, Request, ShardError
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Job, in_order

Function = Callable[..., Any]
#: A draw number that no run reaches.
_DRAW = 2**48
_SMALL, _LARGE = 2, 16
_SEEDING = {"seed", "manual_seed", "default_rng", "RandomState", "Random"}
_SUSPECT = {"sum", "nansum", "einsum", "random", "torch", *_SEEDING}


def _names(function: Function, depth: int = 2) -> set[str]:
    """The names that a function reads, with those of the functions that it calls."""
    if not isinstance(function, FunctionType):
        return set()
    steps = [step for step in get_instructions(function) if "LOAD_" in step.opname]
    # From Python 3.13 on, one instruction may load two names.
    loaded = (step.argval for step in steps if step.opname != "LOAD_CONST" and step.argval)
    names = {name for one in loaded for name in (one if isinstance(one, tuple) else [one])}
    callees: list[Any] = [function.__globals__.get(name) for name in names]
    with suppress(ValueError):
        callees += [cell.cell_contents for cell in function.__closure__ or ()]
    return names.union(*(_names(callee, depth - 1) for callee in callees if depth))


def above_suspicion(function: Function) -> bool:
    """Whether its code plainly takes a mean, or has no use for size. That spares it the calls."""
    if not isinstance(function, FunctionType) or (names := _names(function)) & _SUSPECT:
        return False
    code = function.__code__
    size = code.co_varnames[2] if code.co_argcount > 2 else None
    return bool(names & {"mean", "average"}) or (size not in names and size not in code.co_cellvars)


def audit(function: Function, sampler: Sampler, x: Array, eta: float) -> None:
    """A few calls on the shards, charged to `cost.setup`."""

    def gradients(*blocks: Block) -> list[Array]:
        request = Request((Query(x.copy(), eta),), _LARGE, sampler.seed, _DRAW)
        outputs = sampler.run(Job.compute(request, blocks))
        sampler.ledger.setup += sum(output.work for output in outputs)
        return [piece.value[0] for piece in in_order(outputs)]

    def outweigh(large: list[Array], small: list[Array], factor: float) -> bool:
        return bool(min(map(np.linalg.norm, large)) > factor * max(map(np.linalg.norm, small)))

    try:
        first, again, other, large = gradients(
            *[Block(0, _SMALL)] * 2, Block(1, _SMALL), Block(0, _LARGE)
        )
        summed = outweigh([large], [first, other], 1.2)
        if summed:  # more calls, and far apart in size, so that chance cannot do it
            small = [first, other, *gradients(*(Block(n, _SMALL) for n in range(2, 5)))]
            summed = outweigh(gradients(*(Block(n, 8 * _LARGE) for n in range(2))), small, 2)
    except ShardError:
        raise
    except Exception:  # such sizes may not suit the function, and the run's own calls will tell
        return
    if not np.isfinite([first, again, other, large]).all():
        return
    if summed:
        sampler.findings.add(
            "sum_for_mean",
            "the gradient grows with size, so the function seems to return a sum",
            "return the mean over the size samples",
        )
    repeats = np.allclose(first, again, rtol=1e-6, atol=0)
    frozen = np.array_equal(first, other) and not (summed or np.allclose(first, large, 1e-5, 1e-12))
    frozen = frozen and bool(_SEEDING & _names(function))
    if frozen or not repeats:
        cause = "it draws the same samples at every call"
        if not frozen:
            cause = "one seed gives two answers, so the bits are not repeatable and levels share "
            cause += "no samples"
        remedy = "take all randomness from the argument rng"
        sampler.findings.add("ignores_rng", f"the function ignores rng: {cause}", remedy)
