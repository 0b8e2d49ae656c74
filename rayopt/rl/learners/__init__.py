"""What turns collected steps into a better policy. `base.Learner` is all that `train` asks."""
