"""Shares work between processes. All run the same program, and each gets every result, so they stay in step."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from jaxq.context import set_to
from jaxq.errors import HostError, InputError
from jaxq.machines.cores import core_count

T = TypeVar("T")


class ProcessGroup(NamedTuple):
    """`exchange` takes this process's message, and gives those of all in their order."""

    process: int = 0
    processes: int = 1
    exchange: Callable[[Any], list[Any]] = lambda own: [own]


_ALONE = ProcessGroup()
_group = contextvars.ContextVar("group", default=_ALONE)


@contextlib.contextmanager
def working_in(group: ProcessGroup) -> Iterator[None]:
    with set_to(_group, group):
        yield


def is_first() -> bool:
    """Whether this is the process that writes the files."""
    return _group.get().process == 0


def gathered(topic: str, own: Any) -> list[Any]:
    """What each process has to say on the `topic`."""
    topics, said = zip(*_group.get().exchange((topic, own)), strict=True)
    if len(set(topics)) > 1:
        raise HostError("The processes are not doing the same work. Give each the same version, files and options.")
    return list(said)


def group_cores() -> int:
    """The cores of all the processes together."""
    return sum(gathered("cores", core_count()))


def from_first(topic: str, function: Callable[[], Any]) -> Any:
    """What `function` gives or raises in the first process."""
    if _group.get().processes == 1:
        return function()
    return _opened(gathered(topic, _sealed(function) if is_first() else None)[0])


def on_every_host(
    topic: str, function: Callable[[T], Any], items: Iterable[T], mapped: Callable[..., Iterator[Any]], at_once: int
) -> Iterator[Any]:
    """`mapped(function, items)`, with the items dealt out to the processes, so many to each `at_once`."""
    if (group := _group.get()).processes == 1:
        yield from mapped(function, items)
        return
    hand, items = max(gathered(topic, at_once)), iter(items)
    while dealt := list(itertools.islice(items, hand * group.processes)):
        with working_in(_ALONE):
            own = list(mapped(lambda item: _sealed(lambda: function(item)), dealt[group.process :: group.processes]))
        hands = gathered(f"{topic} {dealt[0]}", own)
        for place in range(len(dealt)):
            yield _opened(hands[place % group.processes][place // group.processes])


def _sealed(function: Callable[[], Any]) -> dict[str, Any]:
    try:
        return {"result": function()}
    except InputError as error:
        return {"error": error.args}


def _opened(sealed: dict[str, Any]) -> Any:
    if "error" in sealed:
        raise InputError(*sealed["error"])
    return sealed["result"]
