"""Refusing a misspelt keyword, where `**options` keeps Python from doing so."""

import difflib
from collections.abc import Collection, Iterable

from rayopt.core.errors import CallError

#: What other libraries call our settings.
_ALIASES = {
    **dict.fromkeys(["lr", "learning_rate", "alpha"], "step_size"),
    **dict.fromkeys(["max_steps", "max_iter", "iterations"], "steps"),
    **dict.fromkeys(["workers", "num_workers", "n_jobs"], "shards"),
    "tol": "tolerance",
    "grid": "eta",
}


def require_known(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in (name for name in given if name not in known):
        alias = [_ALIASES[name]] if _ALIASES.get(name) in known else []
        near = alias or difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {near[0]!r}?" if near else f"it takes {', '.join(known)}"
        raise CallError(f"{owner} has no option {name!r}; {hint}")
