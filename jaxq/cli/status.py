"""Progress on a terminal."""

import contextlib
import sys
from collections.abc import Iterator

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
