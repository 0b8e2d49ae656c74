"""The float32 matrix-product rate of all cores, with the CPU's best BLAS kernel.

It is the best of a few sizes, in NumPy and in torch, on threads of the library or on one for each
core that never waits for another.
"""

import os
from concurrent.futures import ThreadPoolExecutor

# Some hosts force an older kernel, under which the limit is no limit.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import measuring
import numpy as np
import threadpoolctl
import torch

CORES = len(os.sched_getaffinity(0))


def rate(library, size, callers):
    repeats = max(1, 2**33 // size**3)

    def products(_):
        torch.set_num_threads(CORES // callers)
        matrix, out = (library.ones((size, size), dtype=library.float32) for _ in range(2))
        for _ in range(repeats):
            library.matmul(matrix, matrix, out=out)

    with threadpoolctl.threadpool_limits(CORES // callers), ThreadPoolExecutor(callers) as pool:
        seconds = min(measuring.seconds(lambda: list(pool.map(products, range(callers))), 3))
    return 2 * size**3 * repeats * callers / seconds


cases = [(each, size, n) for each in (np, torch) for size in (512, 2048) for n in (1, CORES)]
kernels = [each.get("architecture") for each in threadpoolctl.threadpool_info()]
measuring.report(
    "numpy", flops=max(rate(*case) for case in cases), kernel=" ".join(filter(None, kernels))
)
