"""The paper's truncated policy gradient, whose η is the length of a rollout."""
