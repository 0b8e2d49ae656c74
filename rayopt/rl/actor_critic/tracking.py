"""On the driver: what an update's new steps say of the env, and of how the run goes."""

import math

import numpy as np

from rayopt.rl import outliers
from rayopt.rl.actor_critic import hidden_state
from rayopt.rl.actor_critic.config import ActorCriticConfig
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.playing import Play
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.actor_critic.state import ActorCriticState
from rayopt.rl.actor_critic.tape import Endings
from rayopt.rl.policies.scaling import CLIP
from rayopt.rl.problem import LENGTH
from rayopt.sampling.sampler import Sampler


def observe(
    state: ActorCriticState,
    sampler: Sampler[ActorCriticOracle],
    new: Play,
    config: ActorCriticConfig,
) -> ActorCriticState:
    """Take the new steps into the sample, the scaling, and the bounds on rewards."""
    endings, shown, width = new.endings, new.shown, new.shown.observations.shape[1]
    room = min(
        config.sample_batches * shown.steps, config.sample_steps, config.sample_cells // width
    )
    sample = shown if shown.steps >= room else Segments.join([state.sample, shown]).newest(room)
    power, heavy = outliers.power_law(sample.rewards, sample.final), state.heavy
    bounds = outliers.reward_bounds(sample.rewards, power)
    bounds = outliers.at_most_doubled(bounds, state.bounds) if heavy else bounds
    final = endings.final
    wild = outliers.wild(endings.rewards[~new.failed], final[~new.failed], bounds)
    if not heavy and wild:
        heavy = True
        sampler.findings.add(
            "heavy_tails",
            f"rewards have heavy tails: nearly all lie between {bounds[0, 0]:.3g} and "
            f"{bounds[0, 1]:.3g}, and one was {wild:.3g}. Training bounds the pull of each, "
            "and the returns in the history leave out the excess; the closing score does not",
            "if such rewards are faults, mend the env's step",
        )
    survival = bool(final.any() and (endings.rewards > 0).mean() > config.survival_share)
    return state.replace(
        sample=sample,
        moments=state.moments.including(shown.observations),
        bounds=bounds,
        heavy=heavy,
        power=power,
        survival=state.survival or survival,
        ended=state.ended or bool(final.any() or new.failed.mean() > config.frequent_failures),
    )


def look_for_hidden_state(state: ActorCriticState, sampler: Sampler[ActorCriticOracle]) -> None:
    design, findings = sampler.oracle.architecture, sampler.findings
    if state.k in hidden_state.LOOKS and not (design.remembers or findings._get("needs_memory")):
        scaled = design.rescaled(*state.moments.scaling(design), CLIP).scaled
        sample = state.sample.clipped(state.bounds).scaled(scaled)
        hidden_state.note(findings, sample, design, np.random.default_rng(state.k))


def follow(
    state: ActorCriticState,
    sampler: Sampler[ActorCriticOracle],
    endings: Endings,
    eta: int,
    config: ActorCriticConfig,
) -> tuple[ActorCriticState, dict[str, float]]:
    """The returns of the training episodes, and whether they still rise."""
    oracle, before, rewards = sampler.oracle, state.returns, endings.rewards
    if state.heavy:
        rewards = outliers.clipped(rewards, endings.final, state.bounds)
    returns = before.after(endings._replace(rewards=rewards), eta, oracle.horizon)
    columns = {LENGTH: returns.length, "return": returns.mean, "reward": float(rewards.mean())}
    if returns.stale or math.isnan(returns.mean):
        # With no time limit, an episode may end at any moment.
        length = oracle.source.time_limit or min(state.positions.clock, oracle.horizon)
        columns |= {LENGTH: length, "return": columns["reward"] * length}
    if not math.isnan(returns.success):
        columns["success_rate"] = returns.success
    columns["noise_scale"], envs = state.noise.steps, len(returns.totals)
    state.noise.note_wasted_envs(sampler.findings, envs, eta, config)
    if returns.waited and not returns.stale:
        return state.replace(returns=returns), columns
    since = 1 if before.stale else 1 + before.waited / eta
    value, updates = columns["return"], since * config.elapsed(eta, envs)
    progress = state.progress.after(value, updates)
    if state.stage != sampler.stage:
        progress = state.progress.anew(value, updates)
    if state.progress.age and progress.best > state.progress.best:
        cap, work = oracle.source.max_envs, sampler.ledger.work
        state.noise.note_few_envs(sampler.findings, envs, eta, work, config, cap)
    return state.replace(returns=returns, progress=progress, stage=sampler.stage), columns
