"""Blocks that are summed together get the bits that each would get alone."""

import numpy as np
import pytest
from support.segments import oracle_for

from rayopt.core import Block, Query, Request
from rayopt.rl.collect.messages import Plan
from rayopt.rl.learners.actor_critic.critic import Critic
from rayopt.rl.learners.actor_critic.endings import Endings
from rayopt.rl.learners.actor_critic.gradient import Advantages

COPIES, ETA = 7, 36


def pieces(oracle, shares, epoch=False, spoilt=None):
    """Each block's gradients, from shards that hold these shares of the blocks."""
    rng, plan = np.random.default_rng(0), Plan(oracle.timeline(0, COPIES), ETA, COPIES)
    design, x = oracle.architecture, oracle.x0
    critic = Critic.start(design.first_gains, 64, rng)
    adam = critic.adam.replace(parameters=np.float32(critic.adam.parameters + 0.01))
    critic = critic.replace(adam=adam, spread=0.9, mean_reward=0.3, discount=0.99, limit=200)
    how = Advantages(plan, critic, design.row_scaling, Endings(), [0.99, 0.9], 0.1, 2.0)
    how = how._replace(played=x if epoch else None)
    queries, found = tuple(Query(x * (1 + 0.01 * epoch), eta) for eta in (ETA, 9)), []
    for share in shares:
        blocks, cache = [Block(number, ETA) for number in share], {}
        oracle.collect(Request((Query(x, ETA),), COPIES, 0, 0, shared=plan), blocks, cache)
        if spoilt in share:
            cache[spoilt].segments.rewards[0] = np.inf
        request = Request(queries, COPIES * ETA, 0, 0, shared=how)
        found += [oracle.compute(request, block, cache).value for block in blocks]
    return np.array(found)


@pytest.mark.parametrize("epoch", [False, True])
@pytest.mark.parametrize("env", ["Pendulum-v1", "CartPole-v1"])
def test_the_bits_do_not_depend_on_a_blocks_neighbours(env, epoch):
    oracle = oracle_for(env, engine="gymnasium", hidden=(64, 33))
    alone = pieces(oracle, [[number] for number in range(COPIES)], epoch)
    assert alone.any(axis=2).all()
    for shares in ([range(COPIES)], [range(3), range(3, COPIES)]):
        np.testing.assert_array_equal(pieces(oracle, shares, epoch), alone)


def test_a_block_that_is_not_finite_spoils_no_other():
    found = pieces(oracle_for("Pendulum-v1", engine="gymnasium"), [range(COPIES)], spoilt=3)
    assert np.flatnonzero(~np.isfinite(found).all(axis=(1, 2))).tolist() == [3]
