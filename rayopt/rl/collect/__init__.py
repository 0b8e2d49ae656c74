"""Collecting steps from envs that live on between updates. It knows no learner."""
