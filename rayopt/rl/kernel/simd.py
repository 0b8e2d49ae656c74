"""A vector of 32 float32 lanes as a Numba type, so that the kernel is sure to vectorise.

`+ - * /` work on vectors and mix them with numbers. Comparisons give 1 or 0 in each lane. A
pointer addresses rows of 32 floats. `zeros` and `load_part` give vectors of fewer lanes, which
have only the arithmetic and `store`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from rayopt.rl.kernel.layout import LANES

_FLOAT, _INT, _LONG = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_VECTOR, _INTS, _LONGS = (ir.VectorType(kind, LANES) for kind in (_FLOAT, _INT, _LONG))
#: A multiply and an add may fuse. Nothing else may be reordered.
_FUSE = ("contract",)


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"rayopt_vector_{lanes}")


vector = VectorType(LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.lanes))


def _splat(builder: Any, value: Any, lanes: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, lanes), None))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    result = signature.return_type
    return [
        value
        if kind == result
        else _splat(builder, context.cast(builder, value, kind, types.float32), result.lanes)
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _binary(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda left, right: next(
            (k for k in (left, right) if isinstance(k, VectorType)), None
        )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    for kinds in [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]:
        lower_builtin(function, *kinds)(lower)


def _where(builder: Any, test: str, left: Any, right: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(test, left, right), yes, no)


def larger(value: Any, bound: Any) -> Any:
    """The lane-wise maximum, in compiled code. A NaN value stays NaN."""


def smaller(value: Any, bound: Any) -> Any:
    """The lane-wise minimum, in compiled code. A NaN value stays NaN."""


_ONES, _ZEROS = ir.Constant(_VECTOR, [1.0] * LANES), ir.Constant(_VECTOR, [0.0] * LANES)
for _function in (operator.add, operator.iadd):
    _binary(_function, lambda b, left, right: b.fadd(left, right, flags=_FUSE))
_binary(operator.sub, lambda b, left, right: b.fsub(left, right, flags=_FUSE))
_binary(operator.mul, lambda b, left, right: b.fmul(left, right, flags=_FUSE))
_binary(operator.truediv, lambda b, left, right: b.fdiv(left, right))
_binary(operator.gt, lambda b, left, right: _where(b, ">", left, right, _ONES, _ZEROS))
_binary(larger, lambda b, value, bound: _where(b, ">", bound, value, bound, value))
_binary(smaller, lambda b, value, bound: _where(b, "<", bound, value, bound, value))


@intrinsic
def fill(_: Any, value: Any) -> Any:
    return vector(value), lambda *arguments: _vectors(*arguments)[0]


@intrinsic(prefer_literal=True)
def zeros(_: Any, lanes: Any) -> Any:
    kind = VectorType(lanes.literal_value)
    return kind(lanes), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic(prefer_literal=True)
def scratch(_: Any, count: Any) -> Any:
    """A pointer to `count` rows on the stack."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        space = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, count.literal_value))
        return builder.bitcast(space, _FLOAT.as_pointer())

    return types.CPointer(types.float32)(count), emit


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def shifted(_: Any, start: Any, count: Any) -> Any:
    """The pointer `count` numbers further on."""
    return start(start, types.intp), lambda c, builder, s, values: builder.gep(
        values[0], [values[1]]
    )


def _row(builder: Any, start: Any, row: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(start, [builder.mul(row, _LONG(LANES))]), kind.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    result = context.get_value_type(signature.return_type)
    kind = ir.VectorType(context.get_value_type(signature.args[0].dtype), result.count)
    loaded = builder.load(_row(builder, values[0], values[1], kind), align=4)
    return loaded if kind == result else builder.fptrunc(loaded, result)


@intrinsic
def load(_: Any, start: Any, row: Any) -> Any:
    """A row of float32 or float64."""
    return vector(start, types.intp), _load


@intrinsic
def load_part(_: Any, start: Any, row: Any, like: Any) -> Any:
    """As many of a row's first lanes as `like` has."""
    return like(start, types.intp, like), _load


@intrinsic
def store(_: Any, start: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.VectorType(context.get_value_type(start.dtype), value.lanes)
        stored = values[2] if kind == values[2].type else builder.fpext(values[2], kind)
        builder.store(stored, _row(builder, values[0], values[1], kind), align=4)

    return types.void(start, types.intp, value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, added by halves."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part, size = values[0], LANES
        while size > 1:
            size //= 2
            masks = [
                ir.Constant(ir.VectorType(_INT, size), list(range(a, a + size))) for a in (0, size)
            ]
            part = builder.fadd(*(builder.shuffle_vector(part, part, mask) for mask in masks))
        return builder.extract_element(part, _INT(0))

    return types.float32(vector), emit


def _unary(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, values)

    return intrinsic(lambda _, value: (vector(vector), emit))


sqrt, rounded = _unary("sqrt"), _unary("rint")


@intrinsic
def exponent(_: Any, value: Any) -> Any:
    """⌊log₂ value⌋ of positive values."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.lshr(builder.bitcast(values[0], _INTS), _splat(builder, _INT(23)))
        return builder.sitofp(builder.sub(bits, _splat(builder, _INT(127))), _VECTOR)

    return vector(vector), emit


@intrinsic
def power_of_two(_: Any, value: Any) -> Any:
    """2 ** value, for whole values from −126 to 127."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.add(builder.fptosi(values[0], _INTS), _splat(builder, _INT(127)))
        return builder.bitcast(builder.shl(bits, _splat(builder, _INT(23))), _VECTOR)

    return vector(vector), emit


def split_mix(builder: Any, key: Any, count: Any, constant: Callable[[int], Any]) -> Any:
    """Output number `count` of the SplitMix64 generator (Steele et al. 2014) seeded with `key`."""
    bits = builder.add(key, builder.mul(count, constant(0x9E3779B97F4A7C15)))
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        bits = builder.mul(builder.xor(bits, builder.lshr(bits, constant(shift))), constant(factor))
    return builder.xor(bits, builder.lshr(bits, constant(31)))


@intrinsic
def uniforms(_: Any, keys: Any, count: Any) -> Any:
    """Two vectors in (0, 1). They depend on each lane's key and on `count` alone, so a rollout
    can be taken up at any step."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def constant(number: int) -> Any:
            return _splat(builder, _LONG(number))

        seeds = builder.load(_row(builder, values[0], _LONG(0), _LONGS), align=8)
        bits, halves = split_mix(builder, seeds, _splat(builder, values[1]), constant), []
        for half in (bits, builder.lshr(bits, constant(32))):
            odd = builder.or_(
                builder.lshr(builder.trunc(half, _INTS), _splat(builder, _INT(8))),
                _splat(builder, _INT(1)),
            )
            halves.append(
                builder.fmul(builder.sitofp(odd, _VECTOR), _splat(builder, _FLOAT(2.0**-24)))
            )
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(vector, 2)(keys, types.intp), emit


@intrinsic
def call(_: Any, address: Any, lanes: Any, keys: Any, step: Any) -> Any:
    """Call compiled dynamics by address, so that one kernel serves them all."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.void(types.intp, lanes, keys, types.intp), emit
