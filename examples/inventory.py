"""Inventory control as compiled dynamics: three plain functions give the fused kernel.

A shop orders each day. Orders take two days to come, demand is random with a weekly rhythm, a
share of the stock spoils overnight, and demand that finds no stock is lost.

    rayopt train examples/inventory.py:inventory
"""

import math

import numpy as np
from gymnasium.spaces import Box

import rayopt

PRICE, COST, HOLDING, SPOILAGE, DAYS = 3.0, 1.5, 0.05, 0.15, 140


def reset(u):
    return 30 * u[0], 0.0, 0.0, math.floor(7 * u[1])


def step(state, action, u):
    stock, due_tomorrow, due_later, weekday = state
    usual = 10 + 7 * math.sin(math.tau * weekday / 7)
    sold = min(stock, usual * (u[0] + u[1]))
    profit = PRICE * sold - COST * action[0] - HOLDING * (stock - sold)
    stock = (1 - SPOILAGE) * (stock - sold) + due_tomorrow
    return (stock, due_later, action[0], weekday + 1 if weekday < 6 else 0.0), profit, False


def observe(state):
    stock, due_tomorrow, due_later, weekday = state
    angle = math.tau * weekday / 7
    return stock, due_tomorrow, due_later, math.sin(angle), math.cos(angle)


inventory = rayopt.Dynamics(reset, step, observe, action_space=Box(0, 30, (1,)), max_steps=DAYS)


def order_up_to(level, episodes=30):
    """The mean profit of the textbook rule, which tops stock and orders up to one level."""
    env, profit = inventory.make_env(), 0.0
    for episode in range(episodes):
        observation, _ = env.reset(seed=episode)
        for _ in range(DAYS):
            order = np.clip([level - observation[:3].sum()], 0, 30)
            observation, reward, *_ = env.step(order)
            profit += reward / episodes
    return profit


if __name__ == "__main__":
    oracle = rayopt.PolicyGradient(inventory, discount=0.9, hidden=(16, 16), normalize=True)
    # In a rollout of a few days an order costs money and is never sold, so start at four weeks.
    grid = rayopt.Grid(28, DAYS)
    solver = rayopt.ABSG(step_size=0.02, batch_size=1024, eta=grid, update=rayopt.NaturalGradient())
    result = rayopt.minimize(oracle, solver, steps=100)
    print(f"learned policy: {oracle.evaluate(result.x).mean:.0f}")
    print(f"best order-up-to rule: {max(map(order_up_to, range(20, 50, 2))):.0f}")
