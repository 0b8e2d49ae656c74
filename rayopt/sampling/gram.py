"""The Gram matrix of a few very long rows, on all cores.

BLAS would use one core for it, and spend much of that on repacking. The columns are cut into slabs
that do not depend on the number of cores, so the bits do not either.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rayopt.core import Array
from rayopt.sampling.machine import cpu_count

#: Columns in a slab, and rows in a band. Products of this size need no repacking.
_SLAB, _BAND = 1900, 16
#: Slabs in one call: few enough that all bands find them in the cache.
_GROUP = 4
#: The most rows that this pays for, and the fewest entries that are worth a thread.
_ROWS, _ENTRIES = 64, 2**19


def gram_matrix(rows: Array) -> Array:
    """rows @ rows.T"""
    if len(rows) > _ROWS or rows.size < 2 * _ENTRIES:
        return np.asarray(rows @ rows.T)
    count, end = len(rows), rows.shape[1] // _SLAB * _SLAB
    slabs = rows[:, :end].reshape(count, -1, _SLAB).transpose(1, 0, 2)
    products = np.zeros((len(slabs), count, count))
    # Each thread takes the next group, since one may start late or lose its core.
    job = slabs, products, iter(range(0, len(slabs), _GROUP))
    threads = min(cpu_count(), rows.size // _ENTRIES)
    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(_multiply, *job) for _ in range(threads - 1)]
        _multiply(*job)
        for other in others:
            other.result()
    upper = np.triu(products.sum(axis=0) + rows[:, end:] @ rows[:, end:].T)
    return np.asarray(upper + np.triu(upper, 1).T)


@np.errstate(over="ignore", invalid="ignore")
def _multiply(slabs: Array, products: Array, starts: Iterator[int]) -> None:
    for start in starts:
        group = slabs[start : start + _GROUP]
        columns, out = group.transpose(0, 2, 1), products[start : start + _GROUP]
        for top in range(0, group.shape[1], _BAND):
            # Starting a row early keeps NumPy from the symmetric routine, which always repacks.
            band, left = slice(top, top + _BAND), max(top - 1, 0)
            np.matmul(group[:, band], columns[:, :, left:], out=out[:, band, left:])
