"""Ctrl-C and SIGTERM: stop at once where that is safe, and at the next chance elsewhere."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Self

Handler = Callable[[int, FrameType | None], None] | int | None


class Interrupts:
    def __init__(self) -> None:
        self.count = 0
        self._allowed_after: int | None = None
        self._handlers: dict[int, Handler] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
            if isinstance(outer := getattr(handler, "__self__", None), Interrupts):
                outer.count = max(outer.count, self.count)

    def _handle(self, *_: object) -> None:
        self.count += 1
        if self._allowed_after is not None and self.count >= self._allowed_after:
            self._allowed_after = None  # let the clean-up run
            raise KeyboardInterrupt

    @contextmanager
    def allowed(self, after: int = 1) -> Iterator[None]:
        """Within this block, the signal of that count raises KeyboardInterrupt."""
        self._allowed_after = after
        try:
            yield
        finally:
            self._allowed_after = None
