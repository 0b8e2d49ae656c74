"""Dense layers on a tile: a row for each unit, a lane for each rollout."""

from collections.abc import Sequence

from numba import njit
from numba.core.codegen import get_host_cpu_features

from rayopt.rl.kernel import simd
from rayopt.rl.kernel.arguments import Pointer, Vector
from rayopt.rl.kernel.functions import OPTIONS, inline, tanh
from rayopt.rl.kernel.layout import LANES
from rayopt.rl.kernel.simd import fill, larger, load, load_part, shifted, store, total, zeros

helper = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
#: How many lanes of four sums, and of eight, fit in the registers. It does not change the bits.
_FOUR, _EIGHT = (LANES, LANES) if "+avx512f" in get_host_cpu_features() else (16, 8)


@inline
def rows(start: Pointer, count: int) -> Pointer:
    return shifted(start, count * LANES)


@inline
def _store_four(start: Pointer, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(start, 0, a)
    store(start, 1, b)
    store(start, 2, c)
    store(start, 3, d)


@helper
def multiply(
    out: Pointer, given: Pointer, w: Pointer, outputs: int, inputs: int, down: int, across: int
) -> None:
    """out[j] = Σ_i w[j × down + i × across] × given[i]. Four outputs share each load."""
    zero, j = zeros(_FOUR), 0
    while j + 4 <= outputs:
        for lane in range(0, LANES, _FOUR):
            a = b = c = d = zero
            for i in range(inputs):
                x, k = load_part(shifted(given, lane), i, zero), j * down + i * across
                a += x * w[k]
                b += x * w[k + down]
                c += x * w[k + 2 * down]
                d += x * w[k + 3 * down]
            _store_four(shifted(rows(out, j), lane), a, b, c, d)
        j += 4
    while j < outputs:
        a = fill(0)
        for i in range(inputs):
            a += load(given, i) * w[j * down + i * across]
        store(out, j, a)
        j += 1


@helper
def forward(units: Pointer, w: Pointer, sizes: Sequence[int], depth: int, relu: bool) -> None:
    """Fill in all layers after the observation, which is in the first rows of `units`."""
    for layer in range(depth):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        out, bias = rows(units, inputs), shifted(w, inputs * outputs)
        multiply(out, units, w, outputs, inputs, inputs, 1)
        for j in range(outputs):
            value = load(out, j) + bias[j]
            if layer < depth - 1:
                value = larger(value, 0) if relu else tanh(value)
            store(out, j, value)
        units, w = out, shifted(bias, outputs)


@helper
def backward(
    deltas: Pointer, units: Pointer, w: Pointer, sizes: Sequence[int], depth: int, relu: bool
) -> None:
    """Carry deltas back from the output layer. `deltas` and `units` point at that layer's rows,
    and `w` at the end of the weights."""
    for layer in range(depth - 1, 0, -1):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        below, units = rows(deltas, -inputs), rows(units, -inputs)
        w = shifted(w, -(inputs + 1) * outputs)
        multiply(below, deltas, w, inputs, outputs, 1, inputs)
        for i in range(inputs):
            value = load(units, i)
            store(below, i, load(below, i) * (value > 0 if relu else 1 - value * value))
        deltas = below


@helper
def accumulate(
    out: Pointer, delta: Pointer, units: Pointer, outputs: int, inputs: int, steps: int, stride: int
) -> None:
    """Add one layer's Σ delta × input over lanes and `steps` times, which lie `stride` rows apart.

    Sums stay in registers, four outputs by two inputs, and lanes are added only at the end.
    """
    zero, sums, end, j = zeros(_EIGHT), simd.scratch(8), steps * stride, 0
    while j + 4 <= outputs:
        for i in range(0, inputs, 2):
            second = min(i + 1, inputs - 1)
            for lane in range(0, LANES, _EIGHT):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zero
                x, y, t = shifted(units, lane), shifted(rows(delta, j), lane), 0
                while t < end:  # LLVM would unroll a `for`, and run out of registers
                    x0, x1 = load_part(x, t + i, zero), load_part(x, t + second, zero)
                    a, b = load_part(y, t, zero), load_part(y, t + 1, zero)
                    a0, a1, b0, b1 = a0 + a * x0, a1 + a * x1, b0 + b * x0, b1 + b * x1
                    c, d = load_part(y, t + 2, zero), load_part(y, t + 3, zero)
                    c0, c1, d0, d1 = c0 + c * x0, c1 + c * x1, d0 + d * x0, d1 + d * x1
                    t += stride
                _store_four(shifted(sums, lane), a0, b0, c0, d0)
                _store_four(shifted(rows(sums, 4), lane), a1, b1, c1, d1)
            _add_column(shifted(out, j * inputs + i), inputs, sums)
            if second > i:
                _add_column(shifted(out, j * inputs + second), inputs, rows(sums, 4))
        j += 4
    while j < outputs:
        for i in range(0, inputs, 2):
            e0 = e1 = fill(0)
            second = min(i + 1, inputs - 1)
            for t in range(0, end, stride):
                e = load(delta, t + j)
                e0, e1 = e0 + e * load(units, t + i), e1 + e * load(units, t + second)
            out[j * inputs + i] += total(e0)
            if second > i:
                out[j * inputs + second] += total(e1)
        j += 1
    accumulate_rows(shifted(out, outputs * inputs), delta, outputs, steps, stride)


@inline
def _add_column(gradient: Pointer, down: int, sums: Pointer) -> None:
    for k in range(4):
        gradient[k * down] += total(load(sums, k))


@helper
def accumulate_rows(
    gradient: Pointer, deltas: Pointer, count: int, steps: int, stride: int
) -> None:
    for j in range(count):
        a = fill(0)
        for t in range(0, steps * stride, stride):
            a += load(deltas, t + j)
        gradient[j] += total(a)
