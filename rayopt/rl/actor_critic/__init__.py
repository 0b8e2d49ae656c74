"""The default algorithm of `train`: a natural actor-critic that chooses its discount."""
