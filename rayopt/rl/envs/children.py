"""The processes that copies of an env start: whose each is, and ending those of a failed one."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

_OWN = "/proc/thread-self/children"
#: Whether a look takes microseconds. Elsewhere it goes through all processes.
QUICK = os.path.exists(_OWN)
#: Python's own helpers serve the whole process, whoever starts them.
_TRACKER, _FORK_SERVER = "multiprocessing.resource_tracker", "multiprocessing.forkserver"
#: A copy's children and theirs, by id.
Family = dict[int, psutil.Process]


def _own() -> set[int]:
    if not QUICK:
        return {child.pid for child in psutil.Process().children()}
    with open(_OWN, "rb") as file:
        return set(map(int, file.read().split()))


def _below(process: psutil.Process) -> list[int]:
    with suppress(psutil.Error, OSError):
        if not QUICK:
            return [child.pid for child in process.children()]
        lists = Path(f"/proc/{process.pid}/task").glob("*/children")
        return [int(pid) for path in lists for pid in path.read_bytes().split()]
    return []


class Children:
    """A child belongs to the copy during whose call it appeared."""

    def __init__(self) -> None:
        self._known: set[int] = set()
        #: What it forks counts as our children.
        self._server: psutil.Process | None = None
        self._janitor: subprocess.Popen[bytes] | None = None

    def look(self) -> None:
        """Those that are there now belong to no coming call."""
        self._known = _own().union(_below(self._server) if self._server else ())

    def adopt(self, family: Family) -> None:
        """Take in those that are new since the last look."""
        known, server = self._known, self._server
        self.look()
        for pid in sorted(self._known - known):
            self._add(family, pid)
        if self._server is not server:
            self.adopt(family)

    def update(self, family: Family) -> None:
        """Follow the generations below, which could not be found once their parent has died."""
        queue = [*family.values()]
        for process in queue:
            if not process.is_running():
                self._tell(f"-{family.pop(process.pid, process).pid}")
                continue
            for pid in _below(process):
                if pid not in family and self._add(family, pid):
                    queue.append(family[pid])

    def _add(self, family: Family, pid: int) -> bool:
        with suppress(psutil.Error):
            process = psutil.Process(pid)
            command = " ".join(process.cmdline())
            if _FORK_SERVER in command and process.ppid() == os.getpid():
                self._server = process
            elif _TRACKER not in command:
                family[pid] = process
                self._tell(f"+{pid}")
        return pid in family

    def kill(self, family: Family) -> None:
        self.update(family)
        for process in list(family.values()):
            with suppress(psutil.Error):
                process.kill()

    def end(self, family: Family) -> None:
        self.kill(family)
        for process in family.values():
            with suppress(psutil.Error):
                if process.ppid() == os.getpid():  # or it would stay as a zombie
                    process.wait(timeout=2)
        self.forget(family)

    def forget(self, family: Family) -> None:
        while family:
            self._tell(f"-{family.popitem()[0]}")

    def _tell(self, line: str) -> None:
        """The janitor ends them if this process is killed."""
        with suppress(OSError):
            if self._janitor is None:
                script = Path(__file__).with_name("janitor.py")
                library = Path(psutil.__file__).parents[1]  # on a node, it may be Ray's own
                self._janitor = subprocess.Popen(
                    [sys.executable, "-P", script, str(os.getpid()), library],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )
                self._known.add(self._janitor.pid)
                if hasattr(os, "fork"):
                    self._janitor.wait()
            assert self._janitor.stdin
            self._janitor.stdin.write(f"{line}\n".encode())

    def close(self) -> None:
        if self._janitor and self._janitor.stdin:
            self._tell("end")
            self._janitor.stdin.close()
        self._janitor = None
