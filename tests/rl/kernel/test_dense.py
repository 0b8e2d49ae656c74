"""The kernel's matrix products, under the register blocking of each kind of CPU."""

import numba
import numpy as np
import pytest

from rayopt.rl.kernel import caching, dense
from rayopt.rl.kernel.layout import LANES
from rayopt.rl.kernel.simd import pointer

# Neither size fills its last block of four outputs or two inputs.
OUTPUTS, INPUTS, STEPS = 10, 7, 5


def products(tape, weights, four, eight):
    multiply, accumulate = (
        dense.helper(caching.renamed(f.py_func, names={"_FOUR": four, "_EIGHT": eight}))
        for f in (dense.multiply, dense.accumulate)
    )

    @numba.njit
    def both(out, gradient, tape, weights):
        units, stride = pointer(tape), INPUTS + OUTPUTS
        multiply(pointer(out), units, pointer(weights), OUTPUTS, INPUTS, INPUTS, 1)
        deltas = dense.rows(units, INPUTS)
        accumulate(pointer(gradient), deltas, units, OUTPUTS, INPUTS, STEPS, stride)

    out, gradient = np.zeros((OUTPUTS, LANES), np.float32), np.zeros((INPUTS + 1) * OUTPUTS)
    both(out, gradient, tape, weights)
    return out, gradient


@pytest.mark.slow
def test_wide_and_narrow_registers_give_numpys_products_with_the_same_bits():
    rng = np.random.default_rng(0)
    tape = rng.normal(size=(STEPS, INPUTS + OUTPUTS, LANES)).astype(np.float32)
    weights = rng.normal(size=(OUTPUTS, INPUTS)).astype(np.float32)
    wide, narrow = products(tape, weights, LANES, LANES), products(tape, weights, 16, 8)
    units, deltas = np.split(tape.astype(float), [INPUTS], axis=1)
    gradient = np.append(np.einsum("tjl,til->ji", deltas, units), deltas.sum(axis=(0, 2)))
    for one, other, exact in zip(wide, narrow, [weights @ units[0], gradient], strict=True):
        np.testing.assert_array_equal(one, other)
        np.testing.assert_allclose(one, exact, atol=1e-4)
