"""The compiled engine: dynamics, policy and gradient in one vectorised Numba kernel."""
