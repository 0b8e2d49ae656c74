"""`ActorCritic`: one update of the default recipe."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Json, SettingsError, checks
from rayopt.rl.actor_critic import fitting, search, tracking, trust_region
from rayopt.rl.actor_critic.config import ActorCriticConfig
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.discount_mix import DiscountMix
from rayopt.rl.actor_critic.episodes import Positions, Returns
from rayopt.rl.actor_critic.frame_fisher import FrameFisher
from rayopt.rl.actor_critic.natural_gradient import Fisher
from rayopt.rl.actor_critic.noise_scale import NoiseScale
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.playing import Play, Shards, play
from rayopt.rl.actor_critic.progress import Progress
from rayopt.rl.actor_critic.rounds import Advantages
from rayopt.rl.actor_critic.search import Search
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.actor_critic.state import ActorCriticState
from rayopt.rl.actor_critic.tape import TERMINATED, Endings
from rayopt.rl.actor_critic.update import Update
from rayopt.rl.policies.scaling import Moments
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.parts.estimators import Sample

_log = logging.getLogger(__name__)
_START_STREAM, _LEARNING_STREAM = 4, 5


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Solver[ActorCriticState, ActorCriticOracle]):
    """Natural-gradient steps on B envs, each played for the smallest η that will do.

    Args:
        envs: B.
        batch_steps: About ηB, which fixes η.
        step_size: The most KL divergence of a step. None suits it to the batch.
        damping: What is added to the Fisher matrix.
        discount: γ. None mixes a long one with a short one.
        gae: λ, which otherwise follows η.
    """

    envs: int | None = None
    batch_steps: int | None = None
    step_size: float | None = None
    damping: float = 0.03
    discount: float | None = None
    gae: float | None = None
    _config: ClassVar[ActorCriticConfig] = ActorCriticConfig()
    #: Advantages are standardised, so the gradient grows as a good policy's returns become alike.
    _can_diverge: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.envs is not None:
            checks.whole("envs", self.envs)
        if self.batch_steps is not None:
            checks.whole("batch_steps", self.batch_steps, least=2)
        checks.positive("damping", self.damping)
        if self.step_size is not None:
            checks.positive("step_size", self.step_size)
        for name, share in [("discount", self.discount), ("gae", self.gae)]:
            if share is not None:
                checks.fraction(name, share)

    def _tuning(self) -> Json:
        return {"actor_critic": self._config}

    def _copies(self, sampler: Shards) -> int:
        """B, counted in copies of the env, each of which may be a vector env."""
        oracle, config, steps = sampler.oracle, self._config, self.batch_steps
        source, envs = oracle.source, self.envs or max(config.envs, oracle.source.envs)
        if steps and not self.envs:  # so that η lies near the grid
            envs = max(min(envs, 4 * steps // config.levels[0]), steps // config.levels[-2], 1)
        copies = math.ceil(envs / oracle.lanes)
        if not self.envs and not source.replays:  # one to a process, and no bits to keep
            return min(copies, sampler._ready)
        if not self.envs:
            copies = max(copies, sampler.blocks or 1)
        # A cap that was only found out holds in each process, so `envs` may go beyond it.
        if source.max_envs and self.envs:
            copies = min(copies, source.max_envs // oracle.lanes)
        elif source.cap and not self.envs:
            copies = min(copies, source.cap)
        if self.envs and (sampler.blocks or 0) > copies:
            raise SettingsError(
                f"{copies} envs cannot fill {sampler.blocks} blocks; raise envs or lower blocks"
            )
        return copies

    def _levels(self, envs: int) -> list[int]:
        if self.batch_steps:
            return [max(round(self.batch_steps / envs), 1)]
        return self._config.grid(envs)

    def _discounts(self, survival: bool = False) -> Array:
        if self.discount is not None:
            return np.array([self.discount])
        # Both sum their errors at the long one's γλ, which the short one's γ must not be below.
        discounts = np.array(self._config.discounts)
        if survival:
            discounts = np.minimum(discounts, self._config.survival_discount)
        return np.maximum(discounts, discounts[0] * (self.gae or 0))

    def init(self, x: Array, sampler: Shards) -> ActorCriticState:
        oracle, copies = sampler.oracle, self._copies(sampler)
        design, rng = oracle.architecture, sampler.rng(_START_STREAM)
        scaled = oracle.warm and oracle.normalize
        return ActorCriticState(
            x,
            x,
            Moments.behind(design) if scaled else Moments.start(len(design.shift)),
            Critic.start(design.width, len(self._discounts()), rng, design.first_gains),
            Segments.none(design.width, design.head.width),
            Positions.start(copies, oracle.lanes, design.head.width),
            Returns.start(copies * oracle.lanes),
            Search(0 if self.batch_steps else self._config.opening_level(copies * oracle.lanes)),
            DiscountMix(),
            Progress(),
            np.array([[-np.inf, np.inf]] * 2),
            NoiseScale(),
        )

    def step(self, state: ActorCriticState, sampler: Shards) -> tuple[ActorCriticState, Report]:
        oracle, config = sampler.oracle, self._config
        state = self._renewed(state, sampler)
        envs, rng = len(state.returns.totals), sampler.rng(_LEARNING_STREAM, state.k)
        eta, first = self._levels(envs)[state.search.level], not state.moments.count
        # The nested prefixes, and η again for the gap between the discounts.
        etas = [*(max(eta >> halvings, 1) for halvings in range(search.PREFIXES + 1)), eta]
        steps, early = eta * envs, None
        if config.fits_early(envs, state.noise.share_at(steps)):
            early = cache(partial(self._fit, state, oracle, etas, state.sample.steps, rng))
        state, new = play(state, sampler, eta, config, early)
        state, endings = tracking.observe(state, sampler, new, config), new.endings
        rescaling, played = self._rescaling(state, oracle), None
        if first and not oracle.warm:
            # The first policy was blind, as the observations' units were unknown.
            played, x, rescaling = state.x, state.x + rescaling, 0 * rescaling
            state = state.replace(x=x, average=x)
        fit = early() if early else self._fit(state, oracle, etas, new.shown.steps, rng)
        state = state.replace(critic=fit.critic)

        how = self._advantages(state, fit, new)._replace(played=played)
        pieces = new.batch._finer(steps, how.shares, MedianOfMeans(blocks=config.groups))
        fisher: Fisher | FrameFisher = fit.fisher
        if oracle.architecture.sees:
            fisher = FrameFisher(fit.fisher, pieces, state.x, how, self.damping)
        update = Update(oracle, pieces, state.x, fisher, config)
        signal = bool(np.ptp(endings.rewards) or (endings.rewards[0] and endings.final.any()))
        halves = update.gradients(state.x, etas, how) * signal
        state, shares = self._searched(state, halves, fisher.solve, endings, eta, oracle.horizon)

        ascent, worth = halves[:, 0].sum(axis=0), config.worth(steps)
        share, age = state.noise.share_at(steps), state.effective_updates
        bound = self.step_size or config.kl_bound(steps, share, oracle.architecture.head.width, age)
        # Where episodes can end early, one long move leads over an edge that the batch has not
        # shown. Elsewhere it beats several epochs, which fit more of the batch's noise.
        epochs = config.epoch_count(steps, share) if state.ended and not first else 1
        deviation = config.deviation_step(share, bound, steps, age)
        move = update.move(ascent, how if signal else None, rescaling, bound, epochs, deviation)
        state, move = self._explore(state, move, worth, oracle)
        x, divergence = trust_region.kl_backtrack(
            fisher.divergence_from(state.x), state.x, move, bound
        )
        state = state.replace(
            x=x,
            average=state.average + (1 - (1 - config.averaging) ** worth) * (x - state.average),
            effective_updates=state.effective_updates + worth,
            k=state.k + 1,
        )
        state, columns = tracking.follow(state, sampler, endings, eta, config)
        tracking.look_for_hidden_state(state, sampler)
        stalled = state.progress.stalled and not self._will_restart(state, oracle)
        columns |= {"kl": divergence, "overruled": update.overruled, "mix": state.mix.weight}
        columns |= {"attempt": state.attempt, "stalled": float(stalled)} | shares | new.columns
        noise = float(np.sum((halves[0, 0] - halves[1, 0]) ** 2))
        bias = float(np.linalg.norm(ascent - halves[:, 1].sum(axis=0)))
        sample, norm = Sample(-ascent, eta, envs, noise, None, bias), float(np.linalg.norm(ascent))
        return state, Report(sample, bound, norm, 1.0, columns, converged=stalled)

    def _renewed(self, state: ActorCriticState, sampler: Shards) -> ActorCriticState:
        """With new weights after a stall, and with new episodes where the old cannot go on."""
        oracle, positions = sampler.oracle, state.positions
        sampler.try_shards()  # B may follow their number
        restart = self._will_restart(state, oracle) and state.stage == sampler.stage
        if restart:
            state = self._restart(state, sampler)
        length = float(np.fmin(state.returns.length, oracle.horizon))
        # New conditions cut all episodes short, unless they come so often that none would end.
        anew = restart or positions.rarely_changed(sampler.conditions, length)
        copies, width = self._copies(sampler), oracle.architecture.head.width
        if anew or copies != len(positions.ages):
            positions = Positions.start(copies, oracle.lanes, width, positions.clock)
            state = state.replace(returns=Returns.start(copies * oracle.lanes))
        return state.replace(positions=positions.under(sampler.conditions))

    def _fit(
        self,
        state: ActorCriticState,
        oracle: ActorCriticOracle,
        etas: list[int],
        newest: int,
        rng: Generator,
    ) -> fitting.Fit:
        config, envs = self._config, len(state.returns.totals)
        reach = config.survival_reach if state.survival else config.reach
        return fitting.fit(
            state,
            oracle,
            config,
            etas[0],
            discounts=self._discounts(state.survival),
            decays=np.array([self.gae or config.decay(reach, eta, envs) for eta in etas]),
            damping=self.damping,
            newest=newest,
            rng=rng,
        )

    def _advantages(self, state: ActorCriticState, fit: fitting.Fit, new: Play) -> Advantages:
        """How the shards are to judge their steps."""
        return Advantages(
            new.round,
            factors=fit.factors,
            mixes=state.mix.rows(len(fit.factors) - 1, len(fit.means)) / fit.spreads,
            discounts=fit.discounts,
            means=fit.means,
            shares=min(math.ceil(self._config.envs / new.round.blocks), new.round.eta),
            critic=fit.critic.frozen(),
            scaling=fit.scaling,
            bounds=state.bounds if state.power or state.heavy else None,
            only_absurd=not state.power,
            worst=new.worst,
        )

    def _searched(
        self,
        state: ActorCriticState,
        halves: Array,
        solve: Callable[[Array], Array],
        endings: Endings,
        eta: int,
        horizon: int,
    ) -> tuple[ActorCriticState, dict[str, float]]:
        """With the next update's η and mix, from gradients by half of the batch and by query.

        The history's columns that say why come with it.
        """
        config, envs = self._config, len(state.returns.totals)
        top = len(self._levels(envs)) - 1
        size = eta * envs / config.noisiest(envs)
        *squares, whole = search.measure(halves[:, :-1], solve, size).tolist()
        if whole <= 0:
            unknown = dict.fromkeys(state.search.columns(), math.nan)
            return state.replace(search=state.search.raised(top)), unknown
        lifetime = eta * envs / max(float(np.sum(endings.kinds == TERMINATED)), 1e-9)
        episode = min(lifetime, horizon, config.patience) / eta
        found = state.search.including(np.array(squares) / whole, config)
        age = state.effective_updates
        mix = state.mix.after(halves[:, 0], halves[:, -1], solve, age, config)
        noise = state.noise.including(squares[1] / whole, eta * envs)
        moved = found.moved(top, episode, config)
        return state.replace(search=moved, mix=mix, noise=noise), found.columns()

    def _rescaling(self, state: ActorCriticState, oracle: ActorCriticOracle) -> Array:
        """The move of x that brings its scaling up to date."""
        move = np.zeros_like(state.x)
        if oracle.normalize:
            wanted = np.concatenate(state.moments.scaling(oracle.architecture))
            move[-len(wanted) :] = wanted - state.x[-len(wanted) :]
        return move

    def _explore(
        self, state: ActorCriticState, move: Array, worth: float, oracle: ActorCriticOracle
    ) -> tuple[ActorCriticState, Array]:
        """Widen the noise while that costs little, and take it back once it costs more.

        It does where episodes can terminate, and where a gradient needs more than the first η.
        """
        policy, config, found = oracle.policy(state.x), self._config, state.search
        noisy = found.updates > 0 and config.above_opening(found.level, len(state.returns.totals))
        costly = state.ended or noisy
        early = config.widens(state.effective_updates, worth, len(policy.log_std))
        if early and not (costly or oracle.warm):
            return state.replace(widened=state.widened + 1), trust_region.widened(
                policy, move, worth
            )
        if costly and state.widened and not state.attempt:
            back = trust_region.widened(policy, move, worth, to=policy.head.initial)
            return state.replace(widened=state.widened - 1), back
        return state, move

    def _will_restart(self, state: ActorCriticState, oracle: ActorCriticOracle) -> bool:
        progress = state.progress
        more = state.attempt < self._config.restarts
        return more and progress.stalled and progress.far_from(oracle.goal)

    def _restart(self, state: ActorCriticState, sampler: Shards) -> ActorCriticState:
        oracle = sampler.oracle
        design, attempt = oracle.architecture, state.attempt + 1
        _log.info("stalled far below %g, so starting afresh; the best policy is kept", oracle.goal)
        weights = design.initial(int(sampler.rng(_START_STREAM, attempt).integers(2**63)))
        log_std = design.head.initial + min(attempt, 2) * math.log(self._config.wider)
        x = np.concatenate([weights, log_std, oracle.x0[len(weights) + len(log_std) :]])
        kept = {"attempt": attempt, "stage": state.stage, "k": state.k, "heavy": state.heavy}
        return self.init(x, sampler).replace(**kept)
