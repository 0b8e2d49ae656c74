"""Whole runs side by side, each with a driver process of its own."""

import os
import signal
import subprocess
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cloudpickle

from rayopt.core import ShardError
from rayopt.core.findings import FindingWarning

_CHILD = (
    "import sys; sys.path[:] = sys.argv[2:]; from rayopt.runs.processes import _serve; _serve()"
)


class Processes:
    """At most so many at a time. Each gets SIGTERM when this one stops them, or dies."""

    def __init__(self, most: int) -> None:
        self._most, self._stopped = most, False
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock = threading.Lock()

    def run(self, calls: Sequence[bytes]) -> Iterator[tuple[int, Any]]:
        """The position and the answer of each pickled call, as it ends. An error ends them all."""
        with TemporaryDirectory() as scratch, ThreadPoolExecutor(self._most) as threads:
            started = {
                threads.submit(self._one, call, Path(scratch, str(i))): i
                for i, call in enumerate(calls)
            }
            try:
                for done in as_completed(started):
                    if (answer := done.result()) is not None:
                        yield started[done], answer
            finally:
                self._stop()

    def _stop(self) -> None:
        with self._lock:
            self._stopped = True
            for child in self._running:
                assert child.stdin
                child.stdin.close()

    def _one(self, call: bytes, path: Path) -> Any:
        with self._lock:
            if self._stopped:
                return None
            path.write_bytes(call)
            command = [sys.executable, "-c", _CHILD, str(path), *sys.path]
            # In a session of its own, Ctrl-C reaches it only once: through us.
            child = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            self._running.add(child)
        with child:
            code = child.wait()
        if code:
            raise ShardError(f"a run's process ended with the code {code}; resume to go on")
        answer = cloudpickle.loads(path.read_bytes())
        if isinstance(answer, Exception):
            raise answer
        return answer


def pickled(calls: Sequence[Callable[[], Any]]) -> list[bytes] | None:
    """None if they hold what cannot go to another process."""
    try:
        return [*map(cloudpickle.dumps, calls)]
    except Exception:  # each object that cannot be pickled fails in its own way
        return None


def _serve() -> None:
    def watch() -> None:
        os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
    path = Path(sys.argv[1])
    try:
        with warnings.catch_warnings(action="ignore", category=FindingWarning):
            answer = cloudpickle.loads(path.read_bytes())()
    except Exception as error:
        error.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
        answer = error
    path.write_bytes(cloudpickle.dumps(answer))
