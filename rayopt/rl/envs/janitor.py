"""A script that ends processes if their owner dies: `python janitor.py OWNER PSUTIL_FOLDER`.

Each line of its input is +PID to keep a process in mind, -PID to forget it, or "end" to leave.
"""

import os
import sys
import threading
from contextlib import suppress


def main(owner_pid: int) -> None:
    # Whoever kills the owner may kill its children too, so this stops being one.
    if hasattr(os, "fork") and os.fork():
        os._exit(0)
    import psutil

    kept, closed = dict[int, psutil.Process](), threading.Event()

    def read() -> None:
        for line in sys.stdin:
            if line == "end\n":
                os._exit(0)
            kept.pop(pid := abs(int(line)), None)
            if line[0] == "+":
                with suppress(psutil.Error):
                    kept[pid] = psutil.Process(pid)
        closed.set()

    threading.Thread(target=read, daemon=True).start()
    # The input stays open for as long as any fork of the owner lives.
    with suppress(psutil.Error):
        owner = psutil.Process(owner_pid)
        while not closed.wait(0.1) and owner.is_running():
            if owner.status() == psutil.STATUS_ZOMBIE:
                break
    closed.wait(0.1)  # for lines that are still unread
    doomed = [*kept.values()]
    for process in doomed.copy():
        with suppress(psutil.Error):
            doomed += process.children(recursive=True)
    for process in doomed:
        with suppress(psutil.Error):
            process.kill()
    os._exit(0)


if __name__ == "__main__":
    sys.path.append(sys.argv[2])
    main(int(sys.argv[1]))
