"""The default recipe of `train`: an actor-critic that chooses its own horizon."""
