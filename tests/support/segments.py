"""The default recipe's oracle, played by hand."""

from rayopt.core import Block, Query, Request
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.rounds import Round
from rayopt.rl.actor_critic.segments import Segments


def oracle_for(env, **options):
    return ActorCriticOracle(env, **{"hidden": (5,), "deviation": 0.5} | options)


def first_segments(oracle, copies, eta, x=None):
    """What so many copies play in their first η steps."""
    query = Query(oracle.x0 if x is None else x, eta)
    round = Round(oracle.timeline(0, copies), eta, copies, rows=10**9)
    request, blocks = Request((query,), copies, 0, 0, shared=round), range(copies)
    pieces = oracle.play_on(request, [Block(number, 1) for number in blocks], {})
    return Segments.join([piece.value.segments for piece in pieces])
