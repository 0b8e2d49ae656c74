"""A vector of 32 float32 lanes as a Numba type, so that the kernel is sure to vectorise.

`+ - * /` work on vectors and mix them with numbers. Comparisons give 1 or 0 in each lane. A
pointer addresses rows of 32 floats. `zeros` and `load_part` give vectors of fewer lanes, which
have only the arithmetic and `store`.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Context
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.core.typing import Context as Typing
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from rayopt.rl.kernel.arguments import Vector
from rayopt.rl.kernel.layout import LANES

_FLOAT, _INT, _LONG = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_VECTOR, _INTS, _LONGS = (ir.VectorType(kind, LANES) for kind in (_FLOAT, _INT, _LONG))
#: A multiply and an add may fuse. Nothing else may be reordered.
_FUSE = ("contract",)
Values: TypeAlias = Sequence[Value]
#: What an intrinsic returns: its signature, and the function that emits its code.
Lowered: TypeAlias = tuple[Signature, Callable[[Context, IRBuilder, Signature, Values], Value]]


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"rayopt_vector_{lanes}")


vector = VectorType(LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.lanes))


def _splat(builder: IRBuilder, value: Value, lanes: int = LANES) -> Value:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, lanes), None))


def _vectors(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> list[Value]:
    result = sig.return_type
    return [
        value
        if kind == result
        else _splat(builder, context.cast(builder, value, kind, types.float32), result.lanes)
        for value, kind in zip(values, sig.args, strict=True)
    ]


def _binary(function: Callable[..., Any], emit: Callable[[IRBuilder, Value, Value], Value]) -> None:
    @type_callable(function)
    def typing(context: Typing) -> Callable[[Type, Type], Type | None]:
        return lambda left, right: next(
            (k for k in (left, right) if isinstance(k, VectorType)), None
        )

    def lower(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        return emit(builder, *_vectors(context, builder, sig, values))

    for kinds in [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]:
        lower_builtin(function, *kinds)(lower)


def _where(
    builder: IRBuilder, test: str, left: Value, right: Value, yes: Value, no: Value
) -> Value:
    return builder.select(builder.fcmp_ordered(test, left, right), yes, no)


def larger(value: Vector, bound: Vector | float) -> Vector:
    """The lane-wise maximum, in compiled code. A NaN value stays NaN."""
    raise NotImplementedError


def smaller(value: Vector, bound: Vector | float) -> Vector:
    """The lane-wise minimum, in compiled code. A NaN value stays NaN."""
    raise NotImplementedError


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
def fill(_: Typing, value: Type) -> Lowered:
    return vector(value), lambda *arguments: _vectors(*arguments)[0]


@intrinsic(prefer_literal=True)
def zeros(_: Typing, lanes: Type) -> Lowered:
    kind = VectorType(lanes.literal_value)
    return kind(lanes), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic(prefer_literal=True)
def scratch(_: Typing, count: Type) -> Lowered:
    """A pointer to `count` rows on the stack."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        space = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, count.literal_value))
        return builder.bitcast(space, _FLOAT.as_pointer())

    return types.CPointer(types.float32)(count), emit


@intrinsic
def pointer(_: Typing, array: Type) -> Lowered:
    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        return context.make_array(sig.args[0])(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def shifted(_: Typing, start: Type, count: Type) -> Lowered:
    """The pointer `count` numbers further on."""
    return start(start, types.intp), lambda c, builder, s, values: builder.gep(
        values[0], [values[1]]
    )


def _row(builder: IRBuilder, start: Value, row: Value, kind: ir.Type) -> Value:
    return builder.bitcast(builder.gep(start, [builder.mul(row, _LONG(LANES))]), kind.as_pointer())


def _load(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
    result = context.get_value_type(sig.return_type)
    kind = ir.VectorType(context.get_value_type(sig.args[0].dtype), result.count)
    loaded = builder.load(_row(builder, values[0], values[1], kind), align=4)
    return loaded if kind == result else builder.fptrunc(loaded, result)


@intrinsic
def load(_: Typing, start: Type, row: Type) -> Lowered:
    """A row of float32 or float64."""
    return vector(start, types.intp), _load


@intrinsic
def load_part(_: Typing, start: Type, row: Type, like: Type) -> Lowered:
    """As many of a row's first lanes as `like` has."""
    return like(start, types.intp, like), _load


@intrinsic
def store(_: Typing, start: Type, row: Type, value: Type) -> Lowered:
    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> None:
        kind = ir.VectorType(context.get_value_type(start.dtype), value.lanes)
        stored = values[2] if kind == values[2].type else builder.fpext(values[2], kind)
        builder.store(stored, _row(builder, values[0], values[1], kind), align=4)

    return types.void(start, types.intp, value), emit


@intrinsic
def total(_: Typing, value: Type) -> Lowered:
    """The sum of the lanes, added by halves."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        part, size = values[0], LANES
        while size > 1:
            size //= 2
            masks = [
                ir.Constant(ir.VectorType(_INT, size), list(range(a, a + size))) for a in (0, size)
            ]
            part = builder.fadd(*(builder.shuffle_vector(part, part, mask) for mask in masks))
        return builder.extract_element(part, _INT(0))

    return types.float32(vector), emit


def _unary(name: str) -> Callable[[Vector], Vector]:
    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, values)

    return intrinsic(lambda _, value: (vector(vector), emit))


sqrt, rounded = _unary("sqrt"), _unary("rint")


@intrinsic
def exponent(_: Typing, value: Type) -> Lowered:
    """⌊log₂ value⌋ of positive values."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        bits = builder.lshr(builder.bitcast(values[0], _INTS), _splat(builder, _INT(23)))
        return builder.sitofp(builder.sub(bits, _splat(builder, _INT(127))), _VECTOR)

    return vector(vector), emit


@intrinsic
def power_of_two(_: Typing, value: Type) -> Lowered:
    """2 ** value, for whole values from −126 to 127."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        bits = builder.add(builder.fptosi(values[0], _INTS), _splat(builder, _INT(127)))
        return builder.bitcast(builder.shl(bits, _splat(builder, _INT(23))), _VECTOR)

    return vector(vector), emit


def split_mix(
    builder: IRBuilder, key: Value, count: Value, constant: Callable[[int], Value]
) -> Value:
    """Output number `count` of the SplitMix64 generator (Steele et al. 2014) seeded with `key`."""
    bits = builder.add(key, builder.mul(count, constant(0x9E3779B97F4A7C15)))
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        bits = builder.mul(builder.xor(bits, builder.lshr(bits, constant(shift))), constant(factor))
    return builder.xor(bits, builder.lshr(bits, constant(31)))


@intrinsic
def uniforms(_: Typing, keys: Type, count: Type) -> Lowered:
    """Two vectors in (0, 1). They depend on each lane's key and on `count` alone, so a rollout
    can be taken up at any step."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> Value:
        def constant(number: int) -> Value:
            return _splat(builder, _LONG(number))

        seeds = builder.load(_row(builder, values[0], _LONG(0), _LONGS), align=8)
        bits, halves = split_mix(builder, seeds, _splat(builder, values[1]), constant), []
        for half in (bits, builder.lshr(bits, constant(32))):
            top = builder.lshr(builder.trunc(half, _INTS), _splat(builder, _INT(8)))
            odd = builder.or_(top, _splat(builder, _INT(1)))
            halves.append(
                builder.fmul(builder.sitofp(odd, _VECTOR), _splat(builder, _FLOAT(2.0**-24)))
            )
        return context.make_tuple(builder, sig.return_type, halves)

    return types.UniTuple(vector, 2)(keys, types.intp), emit


@intrinsic
def call(_: Typing, address: Type, lanes: Type, keys: Type, step: Type) -> Lowered:
    """Call compiled dynamics by address, so that one kernel serves them all."""

    def emit(context: Context, builder: IRBuilder, sig: Signature, values: Values) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.void(types.intp, lanes, keys, types.intp), emit
