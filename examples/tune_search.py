"""A Ray Tune search over `rayopt.train`. Each trial's shards run within its placement group.

It needs `ray[tune]`, and a Ray that you have started: `ray start --head`.
"""

import argparse
import tempfile

import ray
from ray import tune

import rayopt


def trial(config):
    result = rayopt.train(
        config["env"], hidden=config["hidden"], max_work=config["work"], shards=config["shards"]
    )
    tune.report({"score": result.evaluation.mean, "shards": len(result.cost.by_shard)})


def search(env, work, shards):
    space = {"hidden": tune.grid_search([(16,), (64, 64)])}
    space |= {"env": env, "work": work, "shards": shards}
    with tempfile.TemporaryDirectory() as folder:
        return tune.Tuner(
            tune.with_resources(trial, {"cpu": shards}),
            param_space=space,
            run_config=tune.RunConfig(storage_path=folder, verbose=0),
        ).fit()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", default="CartPole-v1")
    parser.add_argument("--work", type=int, default=20_000)
    parser.add_argument("--shards", type=int, default=2)
    flags = parser.parse_args()
    ray.init("auto")
    for result in search(flags.env, flags.work, flags.shards):
        print(f"hidden {result.config['hidden']}: return {result.metrics['score']:.0f}")
