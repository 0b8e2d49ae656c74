"""A start from a controller or a log: the policy is fitted to it before any update."""
