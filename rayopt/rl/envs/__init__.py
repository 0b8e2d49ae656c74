"""Making, checking, pooling and stepping Gymnasium envs."""
