"""The geom-median package, in the faster of its two back ends."""

import statistics
import sys

import geom_median.numpy
import geom_median.torch
import measuring
import numpy as np
import torch

points = np.load(sys.argv[1])
calls = [
    lambda: geom_median.numpy.compute_geometric_median(points, skip_typechecks=True, ftol=1e-12),
    lambda: geom_median.torch.compute_geometric_median(
        torch.from_numpy(points), skip_typechecks=True, ftol=1e-12
    ),
]
seconds, call = min(
    ((measuring.seconds(call), call) for call in calls), key=lambda pair: statistics.median(pair[0])
)
total = np.linalg.norm(points - np.asarray(call().median), axis=1).sum()
measuring.report("geom-median", seconds=seconds, total=total)
