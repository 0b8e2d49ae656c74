"""Refusing a call whose arguments are misspelt, in the user's terms."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Self, TypeVar

from rayopt.core.errors import CallError

F = TypeVar("F", bound=Callable[..., Any])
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


@functools.cache
def _parameters(function: Callable[..., Any]) -> tuple[list[str], float, bool]:
    """The names, how many may come by position, and whether other keywords are taken."""
    found = inspect.signature(function).parameters.values()
    kinds = [one.kind.name for one in found]
    named = [
        one.name for one in found if not one.kind.name.startswith("VAR") and one.name != "self"
    ]
    placed = len([one for one in found if one.name in named and one.kind.name != "KEYWORD_ONLY"])
    return named, float("inf") if "VAR_POSITIONAL" in kinds else placed, "VAR_KEYWORD" in kinds


def _check(owner: str, function: F, placed: tuple[Any, ...], named: Mapping[str, Any]) -> None:
    names, most, open_ended = _parameters(function)
    if not open_ended:
        require_known(owner, named, names)
    if len(placed) > most:
        example = ", ".join(f"{name}=..." for name in names[int(most) :][:3])
        raise CallError(f"{owner} takes its settings by name, as in {example}")
    for name, value in [*zip(names, placed, strict=False), *named.items()]:
        if isinstance(value, type) and value.__module__.startswith("rayopt."):
            raise CallError(f"{name} is the class {value.__name__}; write {value.__name__}(...)")


def checked_kwargs(function: F) -> F:
    @functools.wraps(function)
    def checked(*placed: Any, **named: Any) -> Any:
        _check(function.__name__, function, placed, named)
        return function(*placed, **named)

    return checked  # type: ignore[return-value]


class CheckedKwargs:
    """A base for classes whose constructors should be checked so."""

    def __new__(cls, *placed: Any, **named: Any) -> Self:
        if (placed or named) and cls.__module__.startswith("rayopt."):
            _check(cls.__name__, cls.__init__, placed, named)
        return super().__new__(cls)
