import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rayopt
from rayopt import MedianOfMeans, geometric_median
from rayopt.core import Piece
from rayopt.sampling.aggregate import MedianEstimate


@pytest.mark.parametrize(
    ("points", "median"),
    [
        ([[1, 2]] * 5, [1, 2]),
        ([0, 0, 0, 10, 20], 0),
        ([[0], [0], [0], [10], [20]], [0]),
        ([[3, 4]], [3, 4]),
        # The mean is a point, but not the median.
        ([[0, 0], [1, 0], [1, 0], [1, 0], [-3, 0]], [1, 0]),
        # An angle above 120 degrees holds the median.
        ([[0, 0], [1, 0.1], [-1, 0.1]], [0, 0]),
        ([[0, 0], [2, 0], [0, 2], [2, 2]], [1, 1]),
        ([[-1, 0], [1, 0], [0, 5]], [0, 3**-0.5]),
    ],
)
@pytest.mark.parametrize("padding", [0, 40])
def test_known_medians(points, median, padding):
    if padding and np.ndim(points) == 2:
        points, median = np.pad(points, [(0, 0), (0, padding)]), np.pad(median, (0, padding))
    np.testing.assert_allclose(geometric_median(points), median, atol=1e-10)


@pytest.mark.parametrize("shape", [(5, 2), (11, 3), (40, 6), (7, 60), (16, 200)])
def test_matches_a_convex_solver(shape):
    points = np.random.default_rng(shape).standard_t(2, size=shape)
    points[1] = points[0]
    u = cp.Variable(shape[1])
    least = cp.Problem(cp.Minimize(sum(cp.norm(u - point) for point in points))).solve()
    assert np.linalg.norm(points - geometric_median(points), axis=1).sum() <= least * (1 + 1e-8)


@given(
    count=st.integers(2, 20),
    dimension=st.sampled_from([1, 2, 5, 300]),
    scale=st.sampled_from([1e-200, 1.0, 1e200]),
    seed=st.integers(0, 10_000),
)
def test_the_pulls_balance(count, dimension, scale, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, dimension))[rng.integers(count, size=count)] + 100
    offsets = points - geometric_median(points * scale) / scale
    distances = np.linalg.norm(offsets, axis=1)
    apart = distances > 1e-9
    assert (
        np.linalg.norm((offsets[apart] / distances[apart, None]).sum(axis=0))
        <= (~apart).sum() + 1e-6
    )


@pytest.mark.parametrize("dimension", [3, 1000])
@pytest.mark.parametrize("far", [1e12, 1e150, 1.7e308])
def test_a_far_outlier_pulls_no_more_than_a_near_one(dimension, far):
    points = np.random.default_rng(0).normal(size=(9, dimension))
    points[0] = 0
    points[0, 1] = 1e9
    expected = geometric_median(points)
    points[0, 1] = far
    np.testing.assert_allclose(geometric_median(points), expected, atol=1e-6)


@pytest.mark.parametrize(
    "points", [[], [[1, np.nan], [0, 0]], [[np.inf]], [[1], [1, 2]], np.zeros((2, 2, 2))]
)
def test_bad_points_are_refused(points):
    with pytest.raises(rayopt.SettingsError, match="points"):
        geometric_median(points)


@pytest.mark.parametrize("count", [3, 16, 17, 40])
def test_very_long_rows_balance_with_the_same_bits_on_any_number_of_cores(count, monkeypatch):
    points, found = np.random.default_rng(count).normal(size=(count, 2_200_001 // count)), []
    points[0] += 3
    for cores in (1, 2, 3):
        monkeypatch.setattr("rayopt.sampling.gram.cpu_count", lambda cores=cores: cores)
        found.append(geometric_median(points).tobytes())
    assert len(set(found)) == 1
    offsets = points - np.frombuffer(found[0])
    assert np.linalg.norm((offsets.T / np.linalg.norm(offsets, axis=1)).sum(axis=1)) < 1e-9


@pytest.mark.parametrize("delta", [0.5, 0.05, 1e-6])
def test_block_count_is_the_papers(delta):
    assert MedianOfMeans(delta=delta).block_count() == int(np.log(1 / delta) / 0.29159) + 1


class Spoiled(rayopt.Oracle):
    x0 = np.array([5.0, -5.0])

    def __init__(self, spoil):
        self.spoil = spoil

    def compute(self, request, block, cache):
        rng = request.rng(block.number)
        error = 0.1 * rng.normal(size=2) + self.spoil(block, rng)
        return rayopt.Piece([x + 0.1 / eta + error for x, eta in request.queries], block.size)


def distance(spoil, aggregate, solver=None):
    solver = solver or rayopt.BSGD(step_size=0.1, batch_size=100, eta=100)
    tail = []
    result = rayopt.minimize(
        Spoiled(spoil), solver, steps=150, blocks=20, aggregate=aggregate, shards=0,
        callback=lambda step: tail.append(np.linalg.norm(step.x)),
    )  # fmt: skip
    return np.mean(tail[-50:]), result


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        lambda block, rng: (
            rng.pareto(0.7, (block.size, 2)) * rng.choice([-0.01, 0.01], (block.size, 2))
        ).mean(0),
        lambda block, rng: 100.0 * (block.number % 5 == 0),
    ],
    ids=["heavy tails", "one block in five"],
)
@pytest.mark.parametrize("adaptive", [False, True])
def test_the_median_converges_where_the_mean_does_not(spoil, adaptive):
    solver = rayopt.ABSG(step_size=0.1, batch_size=100, eta=[1, 10, 100]) if adaptive else None
    assert distance(spoil, MedianOfMeans(), solver)[0] < 0.1
    assert distance(spoil, None, solver)[0] > 1


def test_non_finite_blocks_are_outvoted_only_as_a_minority():
    left, result = distance(lambda block, rng: np.nan if block.number < 9 else 0, MedianOfMeans())
    assert left < 0.05
    assert result.cost.outvoted == 9 * 150
    with pytest.raises(rayopt.NonFiniteError, match=r"step 0: blocks \[0, .*9\] of 20, eta=100"):
        distance(lambda block, rng: np.inf if block.number < 10 else 0, MedianOfMeans())


def test_a_bounded_pull_keeps_a_rare_group_and_holds_a_wild_one():
    def found(last, pull=1.0):
        points = np.vstack([[1.0, 0.0] + 0.01 * np.random.default_rng(0).normal(size=(7, 2)), last])
        estimate = MedianEstimate([Piece(point[None], 0) for point in points], 0)
        means, weights = estimate._weighted_groups(pull)
        return weights @ means[0]

    assert found([1, 4]) == pytest.approx([1, 0.5], abs=0.02)  # the mean
    assert found([1, 1e9]) == pytest.approx([1, 1], abs=0.02)
    assert found([1, 1e9], pull=0) == pytest.approx([1, 0], abs=0.02)
