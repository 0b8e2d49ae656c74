"""A long run to send to a cluster with `ray job submit`. Its digest is the same on any shards.

A job finds its cluster through RAY_ADDRESS. Without one, this runs on the machine at hand.
"""

import argparse
import hashlib

import rayopt


def show(step):
    row, shards = step.row, len(step.cost.by_shard)
    print(
        f"step {step.index}: return {row['return']:.0f} at eta {row['eta']}, {shards} shards",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--batch-size", type=int, default=65_536)
    parser.add_argument("--out", help="a folder that outlives the job, to resume from")
    flags = parser.parse_args()
    oracle = rayopt.PolicyGradient("Pendulum-v1", discount=0.97, hidden=(16, 16), normalize=True)
    solver = rayopt.ABSG(
        step_size=0.02,
        batch_size=flags.batch_size,
        eta=oracle.grid(),
        update=rayopt.NaturalGradient(),
    )
    result = rayopt.minimize(
        oracle, solver, steps=flags.steps, out=flags.out, resume=bool(flags.out), callback=show
    )
    print(f"faults: {len(result.faults)}")
    digest = hashlib.sha256(result.x.tobytes()).hexdigest()[:16]
    print(f"digest: {digest} after work {result.cost.work}")
