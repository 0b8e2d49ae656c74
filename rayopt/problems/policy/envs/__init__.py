"""Making, pooling and stepping Gymnasium envs."""
