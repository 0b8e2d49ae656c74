"""The policy-gradient oracle, its estimator, value functions and engines, and evaluation."""
