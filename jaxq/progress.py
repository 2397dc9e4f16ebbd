"""How a long run tells a watcher what it is doing, and hears that it should stop."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator

# Once this is set, a run ends as soon as it can with what it knows.
interruption = threading.Event()
_watcher: contextvars.ContextVar[Callable[[str], None] | None] = contextvars.ContextVar("watcher", default=None)


@contextlib.contextmanager
def watching(watcher: Callable[[str], None]) -> Iterator[None]:
    """Sends each report made inside the block to `watcher`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextlib.contextmanager
def step(title: str) -> Iterator[None]:
    """Puts `title` before each report made inside the block."""
    outer = _watcher.get()
    with watching(lambda message: outer(f"{title}: {message}")) if outer else contextlib.nullcontext():
        yield


def report(message: str) -> None:
    """Tells the watcher, if there is one."""
    if watcher := _watcher.get():
        watcher(message)
