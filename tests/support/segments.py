"""The actor-critic's oracle, played by hand."""

from rayopt.core import Block, Query, Request
from rayopt.rl.collect.messages import Plan
from rayopt.rl.collect.segments import Segments
from rayopt.rl.learners.actor_critic.oracle import ActorCriticOracle


def oracle_for(env, **options):
    return ActorCriticOracle(env, **{"hidden": (5,), "deviation": 0.5} | options)


def first_segments(oracle, copies, eta, x=None):
    """What so many copies play in their first η steps."""
    query = Query(oracle.x0 if x is None else x, eta)
    plan = Plan(oracle.timeline(0, copies), eta, copies, rows=10**9)
    request, blocks = Request((query,), copies, 0, 0, shared=plan), range(copies)
    pieces = oracle.collect(request, [Block(number, 1) for number in blocks], {})
    return Segments.join([piece.value.segments for piece in pieces])
