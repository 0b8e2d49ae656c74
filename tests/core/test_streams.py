"""Random streams by key."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import rayopt
from rayopt.core.oracle import Request


def test_no_two_seeds_draws_or_blocks_share_a_stream():
    seen = []

    def gradient(x, eta, size, rng):
        seen.extend(rng.integers(2**63, size=20).tolist())
        return x

    for seed in (0, 1):
        solver = rayopt.BSGD(step_size=0.1, batch_size=8, eta=1)
        rayopt.minimize(
            rayopt.FunctionOracle(gradient, [1.0]), solver, steps=10, seed=seed, shards=0
        )
    assert len(set(seen)) == len(seen) == 2 * 10 * 8 * 20


WORDS = st.one_of(st.integers(0, 200), st.integers(2**32 - 2, 2**32 + 1))


@given(st.one_of(WORDS, st.integers(2**127, 2**129)), WORDS, WORDS, WORDS)
def test_streams_are_those_of_numpys_seed_sequence(seed, draw, number, stream):
    sampler = rayopt.Sampler(rayopt.FunctionOracle(lambda x, *_: x, [1.0]), seed=seed)
    for found, key in [
        (Request((), 1, seed, draw).rng(number, stream), (draw, number, stream)),
        (sampler.rng(stream, draw), (0, 0, 0, 0, stream, draw)),
    ]:
        wanted = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        assert found.random() == wanted.random()
        assert found.spawn(2)[1].random() == wanted.spawn(2)[1].random()
        copied = pickle.loads(pickle.dumps(found))
        assert copied.spawn(1)[0].random() == wanted.spawn(1)[0].random()
        assert copied.bit_generator.seed_seq.spawn_key == key
