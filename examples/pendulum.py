"""Swing a pendulum up, with rollouts on two Ray actors and the horizon chosen by AB-SG."""

import rayopt

if __name__ == "__main__":
    oracle = rayopt.PolicyGradient("Pendulum-v1", discount=0.97, hidden=(16, 16), normalize=True)
    solver = rayopt.ABSG(
        step_size=0.05, batch_size=256, eta=rayopt.Grid(8, 200), update=rayopt.NaturalGradient()
    )
    result = rayopt.minimize(oracle, solver, steps=30, shards=2)
    print("horizons:", result.history["eta"])
    print("work by shard:", result.cost.by_shard)
    print(f"mean return: {oracle.evaluate(result.x).mean:.1f}")
