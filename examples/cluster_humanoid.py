"""Humanoid on a cluster, sent with `ray job submit`. Sent again, it goes on from its folder.

A job finds its cluster through RAY_ADDRESS. Without one, this runs on the machine at hand, to the
same bits. It needs `pip install "gymnasium[mujoco]"` on every node.
"""

import argparse

import rayopt

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", type=int, default=256, help="four for each core, or one up to 64")
    parser.add_argument("--max-work", type=float, default=4e6, help="in env steps")
    parser.add_argument("--out", default="humanoid", help="a folder that outlives the job")
    flags = parser.parse_args()
    result = rayopt.train(
        "Humanoid-v5",
        envs=flags.envs,
        max_work=flags.max_work,
        target_return=6000,
        out=flags.out,
        resume=True,
        progress=True,
    )
    cost = result.cost
    print(f"{result.status}: mean return {result.evaluation.mean:.0f}")
    print(f"{cost.work:,} env steps, {cost.eta:,} in a row, on {len(cost.by_shard)} shards")
