"""Packing the oracle, and the code that it needs, for other processes and nodes."""

import io
import os
import site
import sys
import sysconfig
import zipfile
from collections.abc import Iterator
from pathlib import Path
from pickle import PickleBuffer

import numpy as np
from ray import cloudpickle
from ray.util import inspect_serializability

from rayopt.core import Array, Oracle, SettingsError

#: Larger files are data, which belongs in the oracle or on shared storage.
_FILE_LIMIT, _PACKAGE_LIMIT = 2**20, 32 * 2**20
PackedOracle = tuple[bytes, list[Array]]


def pack_oracle(oracle: Oracle) -> PackedOracle:
    """A pickle and its arrays. Kept apart, the arrays are shared by all shards of a node."""
    buffers: list[PickleBuffer] = []
    try:
        pickled = cloudpickle.dumps(oracle, protocol=5, buffer_callback=buffers.append)
    except Exception as error:
        _, culprits = inspect_serializability(
            oracle, name="oracle", depth=6, print_file=io.StringIO()
        )
        paths = {".".join(map(str, getattr(c, "path", None) or [c.name])) for c in culprits}
        where = f" (at {', '.join(sorted(paths))})" if paths else ""
        raise SettingsError(
            f"the oracle cannot be sent to shards: {error}{where}; "
            "create that object inside the function that uses it, or use shards=0"
        ) from error
    return pickled, [np.frombuffer(buffer.raw(), dtype=np.uint8) for buffer in buffers]


def pack_code() -> bytes:
    """A zip of rayopt and of every imported module that is not installed."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for root in sorted(_own_modules()):
            for path in _files(root):
                # A fixed date keeps the digest, and so the nodes' compiled kernels, across runs.
                zipped.writestr(
                    zipfile.ZipInfo(str(path.relative_to(root.parent))), path.read_bytes()
                )
    return archive.getvalue()


def _own_modules() -> set[Path]:
    paths = (sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    libraries = (*paths, *site.getsitepackages(), site.getusersitepackages())
    roots = set()
    for name, module in list(sys.modules.items()):
        # vars, because lazy modules would import things on attribute access.
        file = vars(module).get("__file__") if hasattr(module, "__dict__") else None
        if not isinstance(file, str) or not file.endswith(".py") or name.startswith("__"):
            continue
        if name == "rayopt" or not (file.startswith(libraries) or "-packages" in file):
            path, parts = Path(file), name.split(".")
            path = path.parent if path.name == "__init__.py" else path
            root = [path, *path.parents][min(len(parts) - 1, len(path.parents))]
            if root.stem == parts[0] and root.exists():
                roots.add(root)
    return roots


def _walk(root: Path) -> Iterator[Path]:
    for folder, folders, names in os.walk(root):
        folders[:] = sorted(n for n in folders if n != "__pycache__" and not n.startswith("."))
        yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))


def _files(root: Path) -> list[Path]:
    files, total = [], 0
    for path in _walk(root) if root.is_dir() else [root]:
        if path.suffix in (".so", ".pyd"):
            return []  # built for this machine, so it must be installed on the others
        if path.is_file() and path.stat().st_size <= _FILE_LIMIT:
            files.append(path)
            total += path.stat().st_size
    return files if total <= _PACKAGE_LIMIT else [path for path in files if path.suffix == ".py"]
