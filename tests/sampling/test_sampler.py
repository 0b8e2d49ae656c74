import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import quadratic
from threadpoolctl import threadpool_info, threadpool_limits

import rayopt
from rayopt.core.oracle import Block, Piece, Query
from rayopt.sampling import tree


def local(gradient, x0=(0.0,), **options):
    return rayopt.Sampler(rayopt.FunctionOracle(gradient, x0), shards=0, **options)


@pytest.mark.parametrize(("batch", "blocks"), [(1, None), (65, 8), (7, 7), (100, 3)])
def test_mean_weighs_every_sample_equally(batch, blocks):
    drawn = []

    def gradient(x, eta, size, rng):
        drawn.extend(samples := rng.normal(size=size))
        return [samples.mean()]

    with local(gradient, blocks=blocks) as sampler:
        found = sampler.gradient([0.0], eta=3, batch_size=batch, seed=0)
    assert len(drawn) == batch
    assert found[0] == pytest.approx(np.mean(drawn), abs=1e-14)
    assert (sampler.cost.samples, sampler.cost.eta, sampler.cost.work) == (batch, 3, 3 * batch)


@pytest.mark.parametrize("options", [{"blocks": 8}, {"aggregate": rayopt.MedianOfMeans()}])
def test_more_blocks_than_samples_is_refused_before_any_work(options):
    oracle = rayopt.FunctionOracle(lambda *_: pytest.fail("sampled"), [0.0])
    with pytest.raises(rayopt.SettingsError, match=r"batch of 5 cannot fill \d+ blocks"):
        rayopt.minimize(oracle, rayopt.BSGD(step_size=1, batch_size=5, eta=1), steps=1, **options)


def test_a_seed_fixes_a_gradient_and_no_seed_draws_anew():
    with local(lambda x, eta, size, rng: rng.normal(size=1)) as sampler:
        found = [sampler.gradient([0], eta=1, batch_size=4, seed=s)[0] for s in (7, 7, None, None)]
    assert found[0] == found[1]
    assert len(set(found)) == 3
    with pytest.raises(rayopt.SettingsError, match="closed"):
        sampler.gradient([0], eta=1, batch_size=4)


def test_queries_of_a_request_share_their_samples_even_through_a_reused_buffer():
    buffer = np.zeros(1)

    def gradient(x, eta, size, rng):
        buffer[:] = rng.normal() + eta
        return buffer

    with local(gradient) as sampler:
        estimate = sampler.batch(16).estimate([Query(np.zeros(1), 1), Query(np.zeros(1), 4)])
    assert estimate.gradient([-1, 1])[0] == pytest.approx(3)
    assert estimate.noise([-1, 1]) == pytest.approx(0, abs=1e-12)


def test_noise_is_the_variance_of_the_mean():
    with local(
        lambda x, eta, size, rng: 5 + 2 * rng.normal(size=(size, 50)).mean(axis=0), np.zeros(50)
    ) as sampler:
        noises = [sampler.batch(65).estimate([Query(np.zeros(50), 1)]).noise() for _ in range(50)]
    assert np.mean(noises) == pytest.approx(50 * 4 / 65, rel=0.04)


@given(count=st.integers(1, 70), seed=st.integers(0, 1000))
def test_presummed_subtrees_give_the_same_bits_however_blocks_are_shared_out(count, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(count, 2, 3)) * 10.0 ** rng.integers(-8, 8, size=(count, 1, 1))
    leaves = [tree.leaf(Block(i, 1 + i % 3), Piece(values[i], 0)) for i in range(count)]
    (whole,) = tree.fold(leaves, count)
    owners = np.sort(rng.integers(4, size=count)) if seed % 2 else rng.integers(4, size=count)
    nodes = [
        n
        for s in range(4)
        for n in tree.fold([leaves[i] for i in np.flatnonzero(owners == s)], count)
    ]
    (joined,) = tree.fold(sorted(nodes, key=lambda node: node.start), count)
    assert joined.total.tobytes() == whole.total.tobytes()
    assert whole.total[0, 0] == pytest.approx(
        math.fsum(leaf.total[0, 0] for leaf in leaves), abs=1e-6
    )
    if seed % 2:
        assert len(nodes) <= 4 * 2 * count.bit_length()


def test_an_oracle_that_writes_into_x_leaves_the_iterate_alone():
    def gradient(x, eta, size, rng):
        x *= 2
        return x

    solver = rayopt.BSGD(step_size=0.25, batch_size=4, eta=1)
    assert rayopt.minimize(rayopt.FunctionOracle(gradient, [8.0]), solver, steps=2, shards=0).x == [
        2.0
    ]


def test_blocks_run_on_one_thread_and_callbacks_on_the_users():
    def threads():
        return {
            library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
        }

    seen, oracle = [], rayopt.FunctionOracle(lambda x, *_: seen.append(threads()) or x, [1.0])
    with threadpool_limits(2):
        mine = threads()
        solver = rayopt.BSGD(step_size=0.1, batch_size=1, eta=1)
        rayopt.minimize(
            oracle, solver, steps=1, shards=0, callback=lambda _: seen.append(threads())
        )
    assert seen == [{1}, mine]


def test_fractional_work_adds_up_exactly():
    solver = rayopt.BSGD(step_size=0.1, batch_size=1, eta=lambda k: random.Random(k).uniform(1, 2))
    result = rayopt.minimize(quadratic(), solver, steps=50, shards=0)
    assert result.cost.work == result.cost.eta == math.fsum(result.history["eta"])


@pytest.mark.parametrize(
    ("blocks", "asked", "groups"), [(23, 5, 5), (20, None, 20), (70, None, 32)]
)
def test_the_median_is_that_of_groups_of_blocks_without_the_bad_ones(blocks, asked, groups):
    values = np.random.default_rng(0).standard_cauchy((blocks, 3))
    values[[1, 7]] = np.nan

    class Listed(rayopt.Oracle):
        x0 = np.zeros(3)

        def compute(self, request, block, cache):
            return Piece([values[block.number]], 1)

    median, labels = rayopt.MedianOfMeans(blocks=asked), np.arange(blocks) * groups // blocks
    with rayopt.Sampler(Listed(), shards=0, blocks=blocks, aggregate=median) as sampler:
        found = sampler.gradient(np.zeros(3), eta=1, batch_size=2 * blocks)
    good = np.isfinite(values[:, 0])
    means = [values[good & (labels == label)].mean(axis=0) for label in np.unique(labels[good])]
    np.testing.assert_allclose(found, rayopt.geometric_median(means), rtol=1e-9)
    assert sampler.cost.outvoted == 2


@given(st.integers(1, 19), st.integers(1, 4), st.integers(1, 300), st.integers(0, 2**32))
def test_a_small_batch_added_at_once_has_the_bits_of_the_tree(count, queries, size, seed):
    rng, blocks = np.random.default_rng(seed), [Block(i, 1 + i % 3) for i in range(count)]
    pieces = [
        Piece(rng.normal(size=(queries, size)), 0, sums={"a": rng.normal()} if i % 4 else {})
        for i in range(count)
    ]
    (wanted,), found = tree.fold(map(tree.leaf, blocks, pieces), count), tree.root(blocks, pieces)
    for name, value in vars(wanted).items():
        assert np.array_equal(getattr(found, name), value), name
