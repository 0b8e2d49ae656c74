"""Stochastic optimisation with a controllably biased oracle, on Ray shards.

Names load on first use, so that `import rayopt` loads neither Ray, torch, Gymnasium nor Numba.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
