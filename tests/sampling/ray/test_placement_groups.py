"""Shards within the caller's placement group."""

import pytest

import rayopt

pytestmark = pytest.mark.usefixtures("shared_ray")
PLAIN = rayopt.BSGD(step_size=0.1, batch_size=16, eta=4)


def test_shards_use_the_placement_group_of_a_tune_trial():
    import tune_search
    from ray import cloudpickle

    cloudpickle.register_pickle_by_value(tune_search)
    results = tune_search.search("FrozenLake-v1", work=6000, shards=2)
    assert [result.metrics["shards"] for result in results] == [2, 2]
    expected = rayopt.train("FrozenLake-v1", hidden=(16,), max_work=6000, shards=0)
    assert expected.evaluation.mean in [result.metrics["score"] for result in results]


def test_a_placement_group_is_the_limit():
    import ray
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

    def inside(oracle):
        with pytest.raises(rayopt.ShardError, match="3 shards .* placement group has room for 2"):
            rayopt.minimize(oracle, PLAIN, steps=1, shards=3)
        return rayopt.minimize(oracle, PLAIN, steps=3, shards=2).x

    group = ray.util.placement_group([{"CPU": 1}, {"CPU": 1}])
    strategy = PlacementGroupSchedulingStrategy(group, 0)
    oracle = rayopt.FunctionOracle(
        lambda *_: [float(ray.util.get_current_placement_group().id == group.id)], [0.0]
    )
    found = ray.get(ray.remote(inside).options(scheduling_strategy=strategy).remote(oracle))
    ray.util.remove_placement_group(group)
    assert found == pytest.approx([-0.3])
