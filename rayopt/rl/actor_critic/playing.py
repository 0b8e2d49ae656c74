"""On the driver: the first round of an update, in which every env plays on."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, BlockError, Query
from rayopt.rl.actor_critic import reports
from rayopt.rl.actor_critic.config import ActorCriticConfig
from rayopt.rl.actor_critic.episodes import Backups, Positions
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.rounds import Played, Round
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.actor_critic.state import ActorCriticState
from rayopt.rl.actor_critic.tape import Endings
from rayopt.rl.envs.failures import Failure, failure_of
from rayopt.rl.envs.source import EnvSource
from rayopt.sampling.batch import Batch
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Meanwhile

#: The env steps to expect of a run with no budget, scoring included, in judging if Ray will pay.
_USUAL_RUN = 300_000
Shards = Sampler[ActorCriticOracle]


class Play(NamedTuple):
    batch: Batch
    round: Round
    #: All the rewards, and a sample of the steps.
    endings: Endings
    shown: Segments
    #: By step, whether the env failed there. Such a step has the reward `worst`.
    failed: Array
    worst: float
    columns: dict[str, float]


def play(
    state: ActorCriticState,
    sampler: Shards,
    eta: int,
    config: ActorCriticConfig,
    meanwhile: Meanwhile,
) -> tuple[ActorCriticState, Play]:
    oracle, positions = sampler.oracle, state.positions
    copies, draw = len(positions.ages), sampler.draws
    steps, blocks = eta * copies * oracle.lanes, min(sampler.block_count(copies), copies)
    if sampler.progress is None:
        sampler.progress = min((sampler.ledger.work + steps) / _USUAL_RUN, 0.5)
    rows = config.shown(oracle.architecture.width)
    time = positions.timeline(oracle.timeline(sampler.seed, copies))
    round = Round(time, eta, blocks, min(math.ceil(steps / rows), blocks), rows)
    batch = sampler.batch(copies, blocks=blocks)
    try:
        query = Query(state.x, eta)
        advance = partial(batch._advance, ActorCriticOracle.play_on, query, meanwhile=meanwhile)
        round, played = _around_crashes(advance, round, positions, oracle.source)
    except Exception as error:
        if failure := failure_of(error):
            reports.note_failures(sampler.findings, oracle.source, state.failures + 1, failure)
        raise
    state, columns = reports.take_in(state, played, oracle.source, sampler.findings)
    state = state.replace(positions=positions.after(played, draw, oracle.source.replays))
    endings = Endings.join([block.endings for block in played])
    shown = Segments.join([block.segments for block in played if block.segments is not None])
    failed, worst = np.isnan(endings.rewards), reports.worst_reward(endings)
    endings = endings._replace(rewards=np.where(failed, worst, endings.rewards))
    return state, Play(batch, round, endings, shown.mended(worst), failed, worst, columns)


def _around_crashes(
    advance: Callable[[Round, Backups], list[Played]],
    round: Round,
    positions: Positions,
    source: EnvSource,
) -> tuple[Round, list[Played]]:
    """A block whose envs kill or hang every shard that plays them sits the update out."""
    backups = Backups(positions, round)
    while True:
        try:
            played = advance(round, backups)
            break
        except BlockError as error:
            round = round._replace(crashed=round.crashed | {error.block})
            # Half of the blocks that send the driver their steps are all that it can spare.
            share = min(source.upkeep.max_failure_rate, 0.5)
            if len(round.crashed) > share * (round.blocks // round.stride):
                raise
    for block in round.crashed:
        count = len(round.copies(block))
        played[block] = played[block]._replace(failures=count, failure=Failure.of_crash())
    return round, played
