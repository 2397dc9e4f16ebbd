"""How a long run tells a watcher what it is doing, and hears that it should stop."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator

from jaxq.context import set_to

# Once this is set, a run ends as soon as it can with what it knows.
interruption = threading.Event()
_watcher: contextvars.ContextVar[Callable[[str], None] | None] = contextvars.ContextVar("watcher", default=None)
_listener: contextvars.ContextVar[Callable[[str], None] | None] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def watching(watcher: Callable[[str], None]) -> Iterator[None]:
    """Sends each report made inside the block to `watcher`."""
    with set_to(_watcher, watcher):
        yield


@contextlib.contextmanager
def step(title: str) -> Iterator[None]:
    """Puts `title` before each report made inside the block."""
    outer = _watcher.get()
    with watching(lambda message: outer(f"{title}: {message}")) if outer else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Sends each announcement made inside the block to `listener`."""
    with set_to(_listener, listener):
        yield


def announce(message: str) -> None:
    """For what is worth a line of its own before a long wait."""
    if listener := _listener.get():
        listener(message)


def is_watched() -> bool:
    return _watcher.get() is not None


def report(message: str) -> None:
    """Tells the watcher, if there is one."""
    if watcher := _watcher.get():
        watcher(message)
