"""Dense layers on a tile: a row for each unit, a lane for each rollout."""

from typing import Any

from numba import njit

from rayopt.problems.policy.compiled.functions import OPTIONS, inline, tanh
from rayopt.problems.policy.compiled.layout import LANES
from rayopt.problems.policy.compiled.simd import fill, larger, load, shifted, store, total

helper = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


@inline
def rows(start: Any, count: int) -> Any:
    return shifted(start, count * LANES)


@helper
def multiply(
    out: Any, given: Any, w: Any, outputs: int, inputs: int, down: int, across: int
) -> None:
    """out[j] = Σ_i w[j × down + i × across] × given[i]. Four outputs share each load."""
    zero, j = fill(0), 0
    while j + 4 <= outputs:
        a = b = c = d = zero
        for i in range(inputs):
            x, k = load(given, i), j * down + i * across
            a += x * w[k]
            b += x * w[k + down]
            c += x * w[k + 2 * down]
            d += x * w[k + 3 * down]
        store(out, j, a)
        store(out, j + 1, b)
        store(out, j + 2, c)
        store(out, j + 3, d)
        j += 4
    while j < outputs:
        a = zero
        for i in range(inputs):
            a += load(given, i) * w[j * down + i * across]
        store(out, j, a)
        j += 1


@helper
def forward(units: Any, w: Any, sizes: Any, depth: int, relu: bool) -> None:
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
def backward(deltas: Any, units: Any, w: Any, sizes: Any, depth: int, relu: bool) -> None:
    """Carry deltas back from the output layer. `deltas` and `units` point at that layer's rows,
    and `w` at the end of the weights."""
    for layer in range(depth - 1, 0, -1):
        inputs, outputs = sizes[layer], sizes[layer + 1]
        below, units, w = (
            rows(deltas, -inputs),
            rows(units, -inputs),
            shifted(w, -(inputs + 1) * outputs),
        )
        multiply(below, deltas, w, inputs, outputs, 1, inputs)
        for i in range(inputs):
            value = load(units, i)
            store(below, i, load(below, i) * (value > 0 if relu else 1 - value * value))
        deltas = below


@helper
def accumulate(
    gradient: Any, deltas: Any, units: Any, outputs: int, inputs: int, steps: int, stride: int
) -> None:
    """Add one layer's Σ delta × input over lanes and `steps` times, which lie `stride` rows apart.

    Sums stay in registers, four outputs by two inputs, and lanes are added only at the end.
    """
    zero, end, j = fill(0), steps * stride, 0
    while j + 4 <= outputs:
        for i in range(0, inputs, 2):
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zero
            second = min(i + 1, inputs - 1)
            for t in range(0, end, stride):
                x0, x1 = load(units, t + i), load(units, t + second)
                a, b = load(deltas, t + j), load(deltas, t + j + 1)
                a0, a1, b0, b1 = a0 + a * x0, a1 + a * x1, b0 + b * x0, b1 + b * x1
                c, d = load(deltas, t + j + 2), load(deltas, t + j + 3)
                c0, c1, d0, d1 = c0 + c * x0, c1 + c * x1, d0 + d * x0, d1 + d * x1
            _add_column(shifted(gradient, j * inputs + i), inputs, a0, b0, c0, d0)
            if second > i:
                _add_column(shifted(gradient, j * inputs + second), inputs, a1, b1, c1, d1)
        j += 4
    while j < outputs:
        for i in range(0, inputs, 2):
            a0 = a1 = zero
            second = min(i + 1, inputs - 1)
            for t in range(0, end, stride):
                a = load(deltas, t + j)
                a0, a1 = a0 + a * load(units, t + i), a1 + a * load(units, t + second)
            gradient[j * inputs + i] += total(a0)
            if second > i:
                gradient[j * inputs + second] += total(a1)
        j += 1
    accumulate_rows(shifted(gradient, outputs * inputs), deltas, outputs, steps, stride)


@inline
def _add_column(gradient: Any, down: int, a: Any, b: Any, c: Any, d: Any) -> None:
    gradient[0] += total(a)
    gradient[down] += total(b)
    gradient[2 * down] += total(c)
    gradient[3 * down] += total(d)


@helper
def accumulate_rows(gradient: Any, deltas: Any, count: int, steps: int, stride: int) -> None:
    for j in range(count):
        a = fill(0)
        for t in range(0, steps * stride, stride):
            a += load(deltas, t + j)
        gradient[j] += total(a)
