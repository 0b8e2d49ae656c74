"""The default algorithm of `train`: a natural actor-critic on B envs, η steps at a time."""
