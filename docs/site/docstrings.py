"""Griffe extensions, which fit the docstrings and the signatures to the reference."""

import inspect
import pkgutil
import re

import griffe

_SHARED = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n        .*)*)", re.M)
_EXAMPLE = re.compile(r"\n\n(>>> .*)", re.S)


class PlainDefaults(griffe.Extension):
    """A default such as `RunOptions.seed` is shown as its value."""

    def on_function_instance(self, *, func, **_):
        named = [one for one in func.parameters if isinstance(one.default, griffe.ExprAttribute)]
        if named and func.parent.is_module:
            real = inspect.signature(pkgutil.resolve_name(f"{func.parent.path}:{func.name}"))
            for one in named:
                one.default = repr(real.parameters[one.name].default)


class SharedEntries(griffe.Extension):
    """One entry of Args may describe several arguments, and a doctest needs no heading."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = _SHARED.sub(_one_each, obj.docstring.value)
            obj.docstring.value = _EXAMPLE.sub(r"\n\n```pycon\n\1\n```", text, count=1)


def _one_each(entry):
    return "\n".join(f"    {name}: {entry[2]}" for name in entry[1].split(", "))
