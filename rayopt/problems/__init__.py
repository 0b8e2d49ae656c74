"""Problems as oracles. Only this package imports torch, Gymnasium or Numba."""
