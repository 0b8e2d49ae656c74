"""The loops over a tile's lanes. Those of the stock envs are kept as machine code.

Even with its own cache, Numba takes a fifth of a short run to load. These loops call nothing of
Numba's, so LLVM alone can load them.
"""

import ctypes
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from rayopt.core import FolderError, storage
from rayopt.rl.kernel import caching, classic
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.kernel.entry import announced

_NAMES = ("reset_lanes", "step_lanes")
_LOOP = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t)


def loops(dynamics: Dynamics) -> list[Callable[..., None]]:
    """Reset and step, each of which takes the cells, the keys and a time."""
    if classic.is_stock(dynamics):
        return [_LOOP(_engine(dynamics).get_function_address(name)) for name in _NAMES]
    with announced():
        return [function.ctypes for function in dynamics.compiled]


@cache
def _engine(dynamics: Dynamics) -> Any:
    """It owns the code, so it must live as long as the process."""
    import llvmlite
    from llvmlite import binding as llvm

    with suppress(RuntimeError):  # up to llvmlite 0.44 it is needed, and later it is refused
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(*cpu, opt=3, jit=True)
    digest = caching.digest(dynamics.step.__name__, dynamics.draws, llvmlite.__version__, cpu)
    path = _folder() / f"lanes-{digest}.o"
    try:
        code = path.read_bytes()
    except OSError:
        code = machine.emit_object(_module(dynamics))
        with suppress(OSError, FolderError):
            path.parent.mkdir(parents=True, exist_ok=True)
            own = path.with_suffix(f".{uuid.uuid4().hex}")  # other processes may be writing too
            storage.write_atomic(own, lambda file: file.write(code))
            own.replace(path)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _module(dynamics: Dynamics) -> Any:
    from llvmlite import binding as llvm

    from rayopt.rl.kernel.lanes import compile_lanes

    with announced():  # what Numba has loaded from its cache does not show its code
        functions = compile_lanes(dynamics, cache=False)
    first, second = modules = [llvm.parse_assembly(one.inspect_llvm()) for one in functions]
    for module, function, name in zip(modules, functions, _NAMES, strict=True):
        module.get_function(function.native_name).name = name
    first.link_in(second)
    return first


def _folder() -> Path:
    """Where Numba would keep it."""
    if given := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(given)
    if os.access(package := Path(__file__).parent, os.W_OK):
        return package / "__pycache__"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rayopt")
