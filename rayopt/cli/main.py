"""The `rayopt` command."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from cyclopts import App, CycloptsError, Parameter

from rayopt import __version__
from rayopt.cli import fit, policies, resume, studies
from rayopt.core import RayoptError

app = App(
    name="rayopt",
    help="Stochastic optimisation with an adaptive accuracy knob, on Ray shards.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative_iterable=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
_COMMANDS: tuple[Callable[..., int | None], ...] = (
    policies.train, policies.check, policies.replay, policies.evaluate, policies.export, fit.fit,
    fit.predict, studies.run, studies.calibrate, studies.compare, resume.resume, studies.report,
)  # fmt: skip
for order, command in enumerate(_COMMANDS):
    app.command(command, sort_key=order)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for bad input, 1 for a failed run, 130 if interrupted."""
    if os.getcwd() not in sys.path:  # MODULE:FACTORY may name a file in this folder
        sys.path.append(os.getcwd())
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' labels may not fit an ASCII locale
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        with warnings.catch_warnings(), _log_shown():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            words = _joined(sys.argv[1:] if arguments is None else arguments)
            return app(words, exit_on_error=False, print_error=False) or 0
    except (CycloptsError, RayoptError) as error:
        _say("error", error)
        return 1 if isinstance(error, RuntimeError) else 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _joined(arguments: Sequence[str]) -> list[str]:
    """`--hidden 16 16` as `--hidden 16,16`."""
    joined: list[str] = []
    for word in arguments:
        after_width = re.search(r"(^| )--hidden[ =][\d,]+$", " ".join(joined[-2:]))
        if after_width and re.fullmatch(r"[\d,]+", word):
            word = f"{joined.pop().rstrip(',')},{word}"
        joined.append(word)
    return joined


def _say(kind: str, message: object) -> None:
    print(f"rayopt: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.INFO:
            _say("note", record.getMessage())
        else:
            print(record.getMessage(), flush=True)


@contextmanager
def _log_shown() -> Iterator[None]:
    """The library says through its logger what it is doing, and what it assumed."""
    log, printer = logging.getLogger("rayopt"), _Printer()
    before = log.level, log.propagate
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(before[0])
        log.propagate = before[1]
