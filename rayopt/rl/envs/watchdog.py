"""Giving up on a call into an env that does not return."""

import ctypes
import logging
import os
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Protocol

_log = logging.getLogger(__name__)
#: Nothing else in Python uses this signal, and by default it does no harm.
_SIGNAL = getattr(signal, "SIGURG", None)
#: Seconds for an interrupted call to unwind.
_GRACE = 10.0
#: The watchdogs that are running.
_ON_DUTY: set["Watchdog"] = set()


class Hung(BaseException):
    """Raised inside the call. It is no `Exception`, which an env might catch to try again."""


class Caller(Protocol):
    #: The thread that calls, and what frees it from waiting on a child process.
    thread: int
    end_children: Callable[[], None]


class Watchdog:
    """A thread that looks at `call`. Each call sets a new tuple there, and None when it returns.

    Args:
        seconds: The shortest time that a call may be allowed.
        expendable: Whether this process may be ended, as a shard may.
    """

    def __init__(self, seconds: float, expendable: bool) -> None:
        #: Who calls, and for how many seconds at most.
        self.call: tuple[Caller, float] | None = None
        self._overdue: object = ()
        self._period, self._expendable = min(seconds / 4, 1.0), expendable
        self._stopped: threading.Event | None = None

    def start(self) -> None:
        if self._stopped:
            return
        if _SIGNAL and threading.current_thread() is threading.main_thread():
            signal.signal(_SIGNAL, _interrupt)
        self._stopped = stopped = threading.Event()
        _ON_DUTY.add(self)
        threading.Thread(target=self._watch, args=(stopped,), daemon=True).start()

    def stop(self) -> None:
        if self._stopped:
            self._stopped.set()
        self._stopped = None
        _ON_DUTY.discard(self)

    def _watch(self, stopped: threading.Event) -> None:
        # Looks are counted, and not the clock, which runs on while the process is suspended.
        seen, looks, warned = None, 0, None
        while not stopped.wait(self._period):
            looks, seen = (looks + 1, seen) if (call := self.call) is seen else (0, call)
            if call is None or (late := looks * self._period - call[1]) < 0:
                continue
            if self._overdue is call:  # the interrupt was not enough
                call[0].end_children()
            self._overdue = call
            self._send(call[0].thread)
            if late > _GRACE and self._expendable:
                os._exit(1)
            if late > _GRACE and warned is not call:
                warned = call
                _log.warning(
                    "the env hangs in code that cannot be interrupted; with --shards 1 or more, "
                    "a run goes on by ending that shard"
                )

    @staticmethod
    def _send(thread: int) -> None:
        handled = _SIGNAL and signal.getsignal(_SIGNAL) is _interrupt
        if _SIGNAL and handled and thread == threading.main_thread().ident:
            signal.pthread_kill(thread, _SIGNAL)
        else:  # this reaches only code that runs in Python, and not a wait
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread), ctypes.py_object(Hung)
            )


def _interrupt(number: int, frame: FrameType | None) -> None:
    if any(dog.call is dog._overdue for dog in list(_ON_DUTY)):
        raise Hung
