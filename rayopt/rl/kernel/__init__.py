"""Dynamics, policy and gradient in one vectorised Numba kernel."""
