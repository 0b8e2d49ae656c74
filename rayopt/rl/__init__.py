"""Policy optimisation on Gymnasium envs and on compiled dynamics."""
