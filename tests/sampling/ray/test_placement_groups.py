"""Shards within the caller's placement group."""

import pytest
from support import eventually

import rayopt
from rayopt.sampling.placement import Placement
from rayopt.sampling.ray.capacity import capacity_for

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


def test_room_that_others_hold_is_not_free():
    import ray
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy as Within

    @ray.remote(num_cpus=1)
    class Worker:
        def run(self):
            oracle = rayopt.FunctionOracle(lambda x, *_: x, [1.0])
            result = rayopt.minimize(oracle, PLAIN, steps=3, shards=2, start_timeout=30)
            return list(result.cost.by_shard)

        def free(self):
            return capacity_for(Placement()).free()["CPU"]

        def wait(self):
            oracle = rayopt.FunctionOracle(lambda x, *_: x, [1.0])
            with pytest.raises(rayopt.ShardError, match="this placement group has {'CPU': 0"):
                rayopt.minimize(oracle, PLAIN, steps=1, shards=1, start_timeout=1)

    group = ray.util.placement_group([{"CPU": 1}] * 3)
    workers = [Worker.options(scheduling_strategy=Within(group, i)).remote() for i in range(2)]
    eventually(lambda: ray.get(workers[0].free.remote()) == 1)
    workers.append(Worker.options(scheduling_strategy=Within(group, 2)).remote())
    eventually(lambda: ray.get(workers[0].free.remote()) == 0)
    assert ray.get(workers[0].run.remote()) == ["shard-0"]
    empty_handed = Worker.options(num_cpus=0, scheduling_strategy=Within(group)).remote()
    ray.get(empty_handed.wait.remote())
    ray.util.remove_placement_group(group)
