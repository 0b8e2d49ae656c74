"""`check_env`: the check that comes before any training, by itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from rayopt.config.options import PolicyOptions
from rayopt.core import Finding
from rayopt.rl.envs.source import EnvLike, EnvSource, Wrapper
from rayopt.rl.learners.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.options import env_arguments
from rayopt.sampling.placement import PlacementArguments
from rayopt.sampling.sampler import Sampler


@dataclass(frozen=True)
class EnvReport:
    findings: list[Finding]
    #: How a run would treat the env, by subject.
    facts: Mapping[str, str]
    #: The env steps that the check took in this process.
    steps: int


def check_env(
    env: EnvLike,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Sequence[Wrapper] = (),
    max_envs: int | None = None,
    shards: int | str = "auto",
    **placement: Unpack[PlacementArguments],
) -> EnvReport:
    """Replay a few seeded episodes on several copies of an env, and say what a run would do.

    What cannot be right raises an error. Given a number of `shards`, or a cluster, each shard
    replays them too. The arguments are those of `train`.

    Returns:
        The findings, and how a run would treat the env.
    """
    objects = {"env_kwargs": env_kwargs, "wrappers": wrappers}
    oracle = ActorCriticOracle(
        **env_arguments(env, PolicyOptions(max_envs=max_envs), objects), hidden=()
    )
    facts = _facts(oracle)
    with Sampler(oracle, shards=shards, **placement) as sampler:
        if sampler.try_shards():
            facts["shards"] = "agree" if oracle.source.replays else "can build it"
    return EnvReport(list(oracle.findings), facts, oracle.setup_work)


def _facts(oracle: ActorCriticOracle) -> dict[str, str]:
    source = oracle.source
    places = {"method": "action_masks()", "info": "info", "observation": "the observation"}
    replays = "yes, once its own generators are seeded too" if source.reseed else "yes"
    replays = "yes, on a new copy for each episode" if source.renew else replays
    limit = f"at most {source.horizon:,} steps"
    limit += "" if source.time_limit else ", for want of a time limit"
    if length := oracle.check.length:
        limit += f"; under random actions the env ended one after {length:,}"
    if length := oracle.check.time_limit:
        limit = f"{length:,} steps, where the env truncated one"
    eyes = perception.eyes if (perception := oracle.architecture.perception) else ()
    frames = [" x ".join(map(str, eye.image.frame)) for eye in eyes]
    return {
        "env": source.name,
        "observations": " ".join(str(source.observation_space).split())[:100],
        **({"images": f"read by convolutions as {', '.join(frames)}"} if frames else {}),
        "actions": " ".join(str(source.action_space).split())[:100],
        **_agents(source),
        "action mask": f"in {places[source.mask_place]}" if source.mask_place else "none",
        "episodes": limit,
        "replays": replays if source.replays else "no",
        "open copies": f"at most {source.cap} in a process" if source.cap else "any number",
        "engine": f"{oracle.engine} ({oracle.engine_reason})",
    }


def _agents(source: EnvSource) -> dict[str, str]:
    """The spaces by kind, in place of those of a lane."""
    if not (roster := source.roster):
        return {}
    kinds = dict(zip(roster.labels, roster.kinds, strict=True))
    room = "" if roster.listed else "room for "
    found = {"agents": "; ".join(f"{room}{kind.lanes} of {name}" for name, kind in kinds.items())}
    for subject, key in [("observations", "observation_space"), ("actions", "action_space")]:
        texts = (f"{name}: {getattr(kind, key)!s:.60}" for name, kind in kinds.items())
        found[subject] = " ".join("; ".join(texts).split())
    return found
