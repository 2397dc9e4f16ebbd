"""Shares work between processes. All run the same program, and each gets every result, so they stay in step."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from jaxq.errors import HostError, InputError
from jaxq.machines.cores import core_count, on_every_core
from jaxq.machines.lines import Line
from jaxq.packing import packed, unpacked

T = TypeVar("T")


class Team(NamedTuple):
    """Process 0 has a line to each of the others, and they have one to it."""

    process: int = 0
    processes: int = 1
    lines: tuple[Line, ...] = ()


_ALONE = Team()
_team = contextvars.ContextVar("team", default=_ALONE)


@contextlib.contextmanager
def working_in(team: Team) -> Iterator[None]:
    token = _team.set(team)
    try:
        yield
    finally:
        _team.reset(token)


def is_first() -> bool:
    """Whether this is the process that writes the files."""
    return _team.get().process == 0


def gathered(topic: str, own: Any) -> list[Any]:
    """What each process has to say on the `topic`, in the form that `unpacked` gives."""
    team = _team.get()
    if team.processes == 1:
        return [own]
    message = packed([topic, own])
    if team.process:
        team.lines[0].send(message)
        everything = team.lines[0].receive()
    else:
        everything = b"[" + b",".join([message, *(line.receive() for line in team.lines)]) + b"]"
        for line in team.lines:
            line.send(everything)
    topics, said = zip(*unpacked(everything), strict=True)
    if len(set(topics)) > 1:
        raise HostError("The processes are not doing the same work. Give each the same version, files and options.")
    return list(said)


def team_cores() -> int:
    """The cores of all the processes together."""
    return sum(gathered("cores", core_count()))


def from_first(topic: str, function: Callable[[], Any]) -> Any:
    """What `function` gives or raises in the first process."""
    if _team.get().processes == 1:
        return function()
    return _opened(gathered(topic, _sealed(function) if is_first() else None)[0])


def on_every_host(
    topic: str, function: Callable[[T], Any], items: Iterable[T], *, threaded: bool = True
) -> Iterator[Any]:
    """`map`, with the items dealt out to the processes, and in each to its cores if it is `threaded`."""
    team, mapped = _team.get(), on_every_core if threaded else map
    if team.processes == 1:
        yield from mapped(function, items)
        return
    hand, items = 4 * max(gathered(topic, core_count())) if threaded else 1, iter(items)
    while dealt := list(itertools.islice(items, hand * team.processes)):
        with working_in(_ALONE):
            own = list(mapped(lambda item: _sealed(lambda: function(item)), dealt[team.process :: team.processes]))
        hands = gathered(topic, own)
        for place in range(len(dealt)):
            yield _opened(hands[place % team.processes][place // team.processes])


def _sealed(function: Callable[[], Any]) -> dict[str, Any]:
    try:
        return {"result": function()}
    except InputError as error:
        return {"error": error.args}


def _opened(sealed: dict[str, Any]) -> Any:
    if "error" in sealed:
        raise InputError(*sealed["error"])
    return sealed["result"]
