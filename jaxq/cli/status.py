"""Progress on a terminal, and Ctrl-C."""

import contextlib
import dataclasses
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.text import Text

from jaxq import progress
from jaxq.display import printable


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Announcements go to standard error, and so does a status line if that is a terminal."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(progress.listening(lambda line: print(printable(line), file=sys.stderr, flush=True)))
        if sys.stderr.isatty():
            status = stack.enter_context(Console(stderr=True).status("compiling"))
            stack.enter_context(progress.watching(lambda line: status.update(Text(line))))
        yield


@contextlib.contextmanager
def stopping_gently() -> Iterator[None]:
    """Inside the block, the first Ctrl-C ends the run with what it knows, and a second one ends it at once."""

    def stop(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        progress.interruption.set()
        os.write(2, b"jaxq: stopping. Press Ctrl-C again to leave with no answer.\n")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    outer = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, outer)
        progress.interruption.clear()


def so_far(estimate: Any) -> Any:
    """`estimate`, marked if the run was interrupted."""
    if not progress.interruption.is_set():
        return estimate
    notes = ("Interrupted: this is only the estimate so far.", *estimate.notes)
    return dataclasses.replace(estimate, reliable=False, notes=notes)
