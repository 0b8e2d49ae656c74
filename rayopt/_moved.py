"""Module paths of earlier releases, which programs and pickled estimators still name."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "rayopt.errors": "rayopt.core.errors",
    "rayopt.findings": "rayopt.core.findings",
    "rayopt.oracle": "rayopt.core.oracle",
    "rayopt.problems.policy.compiled.classic": "rayopt.rl.kernel.classic",
    "rayopt.problems.robust.tables.formats": "rayopt.dro.tables.formats",
    "rayopt.tables.formats": "rayopt.dro.tables.formats",
    "rayopt.tasks.estimators": "rayopt.dro.sklearn",
}


class MovedModules:
    """An import hook, asked last. An old path gives the very module that has taken its place."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in _MOVED or any(old.startswith(f"{name}.") for old in _MOVED):
            return ModuleSpec(name, self, is_package=name not in _MOVED)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := _MOVED.get(module.__name__):
            sys.modules[module.__name__] = importlib.import_module(new)
