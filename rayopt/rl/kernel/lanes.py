"""Compiling a user's scalar `reset`, `step` and `observe` into loops over a tile's lanes."""

import math
import sys
from collections.abc import Callable
from functools import cache, partial
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rayopt.core import SettingsError
from rayopt.rl.envs.external_state import names_in
from rayopt.rl.envs.scalar import Numbers, ScalarFunctions, Transition
from rayopt.rl.kernel import caching, functions
from rayopt.rl.kernel.arguments import Pointer
from rayopt.rl.kernel.layout import ALIVE, LANES, OBSERVATION, REWARD
from rayopt.rl.kernel.parity_check import Compiled
from rayopt.rl.kernel.simd import Context, Lowered, Signature, Type, Typing, Values, split_mix

_SIGNATURE = types.void(types.CPointer(types.float64), types.CPointer(types.uint64), types.intp)
_FAST = {"sin": functions.sin, "cos": functions.cos}
_LONG = ir.IntType(64)
#: Packages whose functions Numba knows as they are.
_KNOWN = {"numpy", "numba", *sys.stdlib_module_names}

# Each set of dynamics gets its own copy of the two loops below, with these names filled in.
reset: Callable[[Numbers], Numbers]
step: Callable[[Numbers, Numbers, Numbers], Transition]
observe: Callable[[Numbers], Numbers]
draw: Callable[[float, int], Numbers]
read_state: Callable[[Pointer, int], Numbers]
read_action: Callable[[Pointer, int], Numbers]
STATE = 0


def _reset_lanes(lanes: Pointer, keys: Pointer, t: int) -> None:
    for lane in range(LANES):
        _write(lanes, STATE, lane, reset(draw(keys[lane], t)), True)
        _write(lanes, OBSERVATION, lane, observe(read_state(lanes, lane)), True)


def _step_lanes(lanes: Pointer, keys: Pointer, t: int) -> None:
    for lane in range(LANES):
        alive = lanes[ALIVE * LANES + lane] != 0
        state, reward, ended = step(
            read_state(lanes, lane), read_action(lanes, lane), draw(keys[lane], t)
        )
        goes_on = alive & (not ended)
        lanes[REWARD * LANES + lane] = reward if alive else 0.0
        lanes[ALIVE * LANES + lane] = goes_on
        # A lane that has ended keeps its last live state, so that it cannot overflow.
        _write(lanes, STATE, lane, state, goes_on)
    # In a loop of its own, so that the CPU can overlap more lanes of each.
    for lane in range(LANES):
        _write(lanes, OBSERVATION, lane, observe(read_state(lanes, lane)), True)


def _cell(builder: IRBuilder, lanes: Value, row: Value, lane: Value) -> Value:
    return builder.gep(lanes, [builder.add(builder.mul(row, _LONG(LANES)), lane)])


@intrinsic
def _write(_: Typing, lanes: Type, row: Type, lane: Type, new: Type, wanted: Type) -> Lowered:
    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> None:
        for i, value in enumerate(cgutils.unpack_tuple(builder, values[3])):
            cell = _cell(builder, values[0], builder.add(values[1], _LONG(i)), values[2])
            value = context.cast(builder, value, new[i], types.float64)
            builder.store(builder.select(values[4], value, builder.load(cell)), cell)

    return types.void(lanes, types.intp, types.intp, new, types.boolean), emit


def _reader(row: int, count: int, first: int | None = None) -> Callable[[Pointer, int], Numbers]:
    """Reads `count` rows of a lane as a tuple or, with `first`, one row as a Discrete action."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        found = [
            builder.load(_cell(builder, values[0], _LONG(row + i), values[1])) for i in range(count)
        ]
        if first is not None:
            return builder.add(builder.fptosi(found[0], _LONG), _LONG(first))
        return context.make_tuple(builder, sig.return_type, found)

    kind = types.UniTuple(types.float64, count) if first is None else types.int64
    return intrinsic(lambda _, lanes, lane: (kind(lanes, types.intp), emit))


def _drawer(count: int) -> Callable[[float, int], Numbers]:
    """Makes a step's uniform numbers. The compiler drops those that are not used."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        found = []
        for i in range(count):
            number = builder.add(builder.mul(values[1], _LONG(count)), _LONG(i + 1))
            odd = builder.or_(
                builder.lshr(split_mix(builder, values[0], number, _LONG), _LONG(11)), _LONG(1)
            )
            found.append(
                builder.fmul(builder.sitofp(odd, ir.DoubleType()), ir.DoubleType()(2.0**-53))
            )
        return context.make_tuple(builder, sig.return_type, found)

    return intrinsic(
        lambda _, key, t: (types.UniTuple(types.float64, count)(key, types.intp), emit)
    )


@cache
def _with_fast_functions(module: ModuleType) -> ModuleType:
    copy = ModuleType(f"{module.__name__}_vectorised")
    vars(copy).update({k: v for k, v in vars(module).items() if not k.startswith("__")} | _FAST)
    return copy


@functions.inline
def _float(value: float) -> float:
    return value * 1.0  # Numba's own refuses a bool


def _jitted(value: Any, done: dict[Any, Any], used: frozenset[str] = frozenset()) -> Any:
    """`value` as code that uses these names sees it. Functions are compiled, with their callees."""
    if value is math or value is np:
        return _with_fast_functions(value)
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _KNOWN:
        if (value, used) not in done:
            done[value, used] = copy = ModuleType(f"{value.__name__}_compiled")
            for name in used & vars(value).keys():
                setattr(copy, name, _jitted(getattr(value, name), done, used))
        return done[value, used]
    if any(value is function for function in (math.sin, math.cos, np.sin, np.cos)):
        return _FAST[value.__name__]
    if not isinstance(value, FunctionType) or caching.is_numpys(value):
        return value
    if value not in done:
        names = {"float": _float} | value.__globals__
        cells = tuple(CellType() for _ in value.__closure__ or ())
        done[value] = functions.inline(
            FunctionType(value.__code__, names, None, value.__defaults__, cells)
        )
        used = frozenset(names_in(value.__code__))
        for name in used & names.keys():
            names[name] = _jitted(names[name], done, used)
        for cell, original in zip(cells, value.__closure__ or (), strict=True):
            cell.cell_contents = _jitted(original.cell_contents, done, used)
    return done[value]


def compile_lanes(dynamics: ScalarFunctions, *, cache: bool = True) -> Compiled:
    action = OBSERVATION + dynamics.observation_size
    state, done = action + dynamics.action_size, dict[Any, Any]()
    user = {name: getattr(dynamics, name) for name in ("reset", "step", "observe")}
    shape = (action, state, dynamics.state_size, dynamics.first_action, dynamics.draws)
    names = {name: _jitted(function, done) for name, function in user.items()} | {
        "STATE": state,
        "draw": _drawer(dynamics.draws),
        "read_state": _reader(state, dynamics.state_size),
        "read_action": _reader(action, dynamics.action_size, dynamics.first_action),
    }
    compiler = partial(numba.cfunc, _SIGNATURE, **functions.OPTIONS)
    try:
        templates = _reset_lanes, _step_lanes
        loops = [caching.renamed(f, shape, *user.values(), names=names) for f in templates]
        make = partial(caching.cached, compiler) if cache else compiler()
        return make(loops[0]), make(loops[1])
    except numba.core.errors.NumbaError as error:
        raise SettingsError(
            "Numba cannot compile these dynamics; use numbers, tuples and math only, or "
            f"engine='gymnasium'. It said: {' '.join(str(error).split())[:400]}"
        ) from error
