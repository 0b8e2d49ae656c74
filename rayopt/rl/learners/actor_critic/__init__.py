"""The default learner: the paper's step on a policy gradient with a critic. Start in `solver`."""
