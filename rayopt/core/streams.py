"""Random streams by key."""

from numpy.random import Generator, SeedSequence, default_rng


def of_block(seed: int, draw: int, number: int, stream: int) -> Generator:
    return default_rng(SeedSequence(seed, spawn_key=(draw, number, stream)))


def of_driver(seed: int, *key: int) -> Generator:
    """Its key is longer than a block's, so that they differ."""
    return default_rng(SeedSequence(seed, spawn_key=(0, 0, 0, 0, *key)))
