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


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """A status line on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    with Console(stderr=True).status("compiling") as status, progress.watching(lambda line: status.update(Text(line))):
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
