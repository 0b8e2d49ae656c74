"""The largest sizes that are taken. Anything larger is refused before it is built."""

from rayopt.core.errors import SettingsError

#: Shards, and the blocks of a batch.
SHARDS, BLOCKS = 100_000, 1_000_000
#: The runs of a comparison, and the episodes of a score.
RUNS, EPISODES = 100_000, 10_000_000
#: Envs side by side, and the env steps of one update.
ENVS, BATCH_STEPS = 200_000, 100_000_000
#: The numbers in a flat observation, and a network's outputs for an action.
OBSERVATION, ACTION = 30_000_000, 1_000_000
#: A hidden layer's width, the hidden layers, and all weights of a policy.
WIDTH, LAYERS, WEIGHTS = 10_000, 100, 100_000_000
#: The limits on an env's costs, and its agents.
LIMITS, AGENTS = 100, 10_000
#: The bytes of a replay buffer.
BUFFER = 10**12


def within(what: str, size: float, most: int) -> None:
    """Refuse a size above its limit."""
    if size > most:
        raise SettingsError(f"{what} is {size:,.0f}, and the limit is {most:,}")
