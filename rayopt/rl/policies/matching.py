"""Whether a trained policy and an env belong together."""

from dataclasses import replace

from rayopt.core import SettingsError
from rayopt.rl.envs import spaces
from rayopt.rl.envs.roster import Roster
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.team import Team


def suit(source: EnvSource, design: Architecture) -> None:
    """Have the env's Dicts read in the policy's order, and name the wrappers that differ."""
    if source.roster and isinstance(design, Team):
        source.roster = _roster_like(source.roster, design)
    source.observation_space = spaces.in_order(source.observation_space, design.observation_space)
    require_fit(source, design)
    if design.wrappers is None or source.wrapped_in is None:
        return
    lacks = [name for name in design.wrappers if name not in source.wrapped_in]
    adds = [name for name in source.wrapped_in if name not in design.wrappers]
    cases = {"lacks": lacks, "adds": adds}
    if said := [f"{verb} {', '.join(names)}" for verb, names in cases.items() if names]:
        source.findings.add(
            "wrappers_differ",
            f"the policy was trained under other wrappers: {source.name} here {' and '.join(said)}",
            "if they change observations or actions, give the same with wrappers= (--wrapper)",
        )


def _roster_like(roster: Roster, design: Team) -> Roster:
    kinds = [
        replace(
            kind, observation_space=spaces.in_order(kind.observation_space, own.observation_space)
        )
        for kind, own in zip(roster.kinds, design.kinds, strict=False)
    ]
    return replace(roster, kinds=(*kinds, *roster.kinds[len(kinds) :]))


def require_fit(source: EnvSource, design: Architecture) -> None:
    """Refuse an env whose observations or actions are not this policy's."""
    ours, its = design.observation_space, source.observation_space
    own = source.action_space, source.stated_actions
    same = any(spaces.alike(space, design.head.space) for space in own)
    same &= spaces.width(ours) == spaces.width(its)
    if spaces.keys(ours) and spaces.keys(its):
        same &= spaces.keys(ours) == spaces.keys(its)
    if design.sees or spaces.keys(ours) == spaces.keys(its) != []:  # a turned image is as wide
        same &= _shapes(ours) == _shapes(its)
    if source.mask_place:  # a flat mask follows the env's order
        same &= spaces.keys(source.action_space) == spaces.keys(design.head.space)
    kinds = design.kinds if isinstance(design, Team) else ()
    theirs = source.roster.kinds if source.roster else ()
    same &= [_shapes(k.observation_space) for k in kinds] == [
        _shapes(k.observation_space) for k in theirs
    ]
    if not same:
        raise SettingsError(f"{source.name} lacks the observations and actions of this policy")


def _shapes(space: spaces.Space) -> list[tuple[int, ...]]:
    return [spaces.shape_of(leaf) for leaf in spaces.leaves(space)]
