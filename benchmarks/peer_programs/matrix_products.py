"""The float32 matrix-product rate of all cores: the best of a few sizes, in NumPy and in torch."""

import measuring
import numpy as np
import torch

best = 0
for size in (512, 2048):
    for matrix in (np.ones((size, size), dtype=np.float32), torch.ones(size, size)):
        best = max(best, 2 * size**3 / min(measuring.seconds(lambda m=matrix: m @ m)))
measuring.report("numpy", flops=best)
