"""The sizes that a design may vary: their names, how to set them, and which way each moves a measure."""

import dataclasses
import re
from typing import Any

import equinox as eqx
import numpy as np

from jaxq.errors import InputError, suggest
from jaxq.model.base import Number, Rule, Whole, is_traced, rechecked
from jaxq.model.bursts import Flows, OnOff, Population
from jaxq.model.levy import CompoundPoisson
from jaxq.model.measures import Delay, Exceedance, Measure, at_last_node, is_strict
from jaxq.model.queues import Link, Queue
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import Traffic

# In the order in which a design usually settles them.
KINDS = ("buffer", "capacity", "level", "count", "arrival_rate")
_OWNERS: dict[str, Any] = {"count": OnOff, "arrival_rate": Flows | CompoundPoisson}
# Few sizes, so that nearby counts share their compiled code.
_ROOMS = (1, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 10_000, 100_000)


@dataclasses.dataclass(frozen=True)
class Variable:
    """`place` is the index of its node, of its measure or of its part of the traffic."""

    kind: str
    place: int = 0
    name: str = dataclasses.field(default="", compare=False)

    @property
    def is_load(self) -> bool:
        """Whether it adds traffic, so that a design wants as much of it as can be had."""
        return self.kind in _OWNERS


class Setup(eqx.Module):
    """A queue and the measures that have targets. With a `buffer_delay`, the buffer follows the capacity."""

    queue: Any
    measures: tuple[Any, ...]
    buffer_delay: float | None = None

    def question(self, which: int = 0) -> tuple[Any, Any]:
        return at_last_node(self.queue, self.measures[which])

    def node_of(self, which: int) -> int:
        """The index of the node that a measure is about."""
        nodes = len(self.queue.capacities) if isinstance(self.queue, TandemQueue) else 1
        return (getattr(self.measures[which], "node", None) or nodes) - 1

    def effect(self, variable: Variable, which: int) -> int:
        """1 if the measure rises with the variable, −1 if it falls, and 0 if it does neither."""
        if variable.kind == "capacity":
            node = self.node_of(which)
            return -1 if variable.place == node else int(variable.place < node)
        if variable.kind == "level":
            return -(variable.place == which)
        return 1 if variable.is_load or is_strict(self.measures[which]) else -1

    def value(self, variable: Variable) -> Any:
        if variable.kind == "level":
            return getattr(measure := self.measures[variable.place], _level_field(measure))
        if variable.is_load:
            return getattr(self.queue.traffic.parts[variable.place], variable.kind)
        if isinstance(self.queue, TandemQueue):
            return self.queue.capacities[variable.place]
        return getattr(self.queue, variable.kind)

    def changed(self, variable: Variable, value: Any, most: float = 0.0) -> "Setup":
        """A count that is traced needs the `most` that it can be."""
        queue, measures, place = self.queue, self.measures, variable.place
        if variable.kind == "level":
            measure = dataclasses.replace(measures[place], **{_level_field(measures[place]): value})
            measures = (*measures[:place], measure, *measures[place + 1 :])
        elif variable.kind == "count":
            old, count = queue.traffic.parts[place], value if is_traced(value) else float(round(value))
            room = _ROOMS[np.searchsorted(_ROOMS, most if is_traced(value) else count)]
            queue = with_part(queue, place, Population(old.on, old.off, old.rate, count, room))
        elif variable.kind == "arrival_rate":
            queue = with_part(queue, place, dataclasses.replace(queue.traffic.parts[place], arrival_rate=value))
        elif variable.kind == "buffer":
            queue = eqx.tree_at(lambda queue: queue.buffer, queue, value)
        elif isinstance(queue, TandemQueue):
            queue = queue._with_capacity(place + 1, value)
        else:
            queue = queue._resized(value, queue.buffer if self.buffer_delay is None else self.buffer_delay * value)
        return Setup(queue, measures, self.buffer_delay)

    def for_users(self) -> "Setup":
        """With plain, checked numbers and public classes."""
        queue = self.queue
        for place, part in enumerate(_parts(queue)):
            if isinstance(part, Population):
                queue = with_part(queue, place, OnOff(part.on, part.off, part.rate, int(part.count)))
        return Setup(rechecked(queue), tuple(map(rechecked, self.measures)), self.buffer_delay)


def with_part(queue: Any, place: int, *new: Traffic) -> Any:
    """With `new` for one part of the traffic, or without that part."""
    parts = queue.traffic.parts
    return dataclasses.replace(queue, traffic=[*parts[:place], *new, *parts[place + 1 :]])


def with_spare_room(queue: Any) -> Any:
    """The same queue in a shape that others with a few more or fewer sources share, and so its compiled code."""
    setup = Setup(queue, ())
    for place in places_of("count", setup).values():
        setup = setup.changed(variable := Variable("count", place), setup.value(variable))
    return setup.queue


def variable_named(field: str, name: Any, setup: Setup) -> Variable:
    """A kind alone, or with a number from 1 where there are several, as in "capacity_2"."""
    if isinstance(name, Variable):
        return name
    match = re.fullmatch(rf"({'|'.join(KINDS)})(?:_(\d{{1,6}}))?", name) if isinstance(name, str) else None
    if not match:
        raise InputError(field, f"{name!r} is not known", suggest(name, KINDS))
    kind, places = match[1], places_of(match[1], setup)
    if not places:
        raise InputError(field, *_why_none(kind, setup))
    if match[2] is None and kind == "capacity":
        return Variable(kind, max(map(setup.node_of, range(len(setup.measures)))), name)
    if match[2] is None and len(places) == 1:
        return Variable(kind, next(iter(places.values())), name)
    if match[2] is None or int(match[2]) not in places:
        cause = f"there is more than one {kind}" if match[2] is None else f"there is no {name}"
        raise InputError(field, cause, f"Use one of: {', '.join(f'{kind}_{number}' for number in places)}")
    return Variable(kind, places[int(match[2])], name)


def value_rule(variable: Variable, least_load: int = 1) -> Rule:
    """What a user may give as a value of `variable`."""
    if variable.kind == "count":
        return Whole(least_load, 100_000)
    is_positive = variable.kind == "capacity" or (variable.is_load and least_load)
    return Number(above=0) if is_positive else Number(at_least=0)


def places_of(kind: str, setup: Setup) -> dict[int, int]:
    """The place that each number after the kind's name stands for."""
    if kind == "level":
        return {place + 1: place for place, measure in enumerate(setup.measures) if isinstance(measure, Exceedance)}
    if kind in _OWNERS:
        owned = [place for place, part in enumerate(_parts(setup.queue)) if isinstance(part, _OWNERS[kind])]
        return dict(enumerate(owned, start=1))
    if isinstance(setup.queue, TandemQueue):
        return {place + 1: place for place in range(len(setup.queue.capacities)) if kind == "capacity"}
    return {1: 0}


def _why_none(kind: str, setup: Setup) -> tuple[str, str]:
    if kind == "level":
        return "only Tail and Delay have a level", 'Use vary="buffer"'
    if kind == "buffer":
        return "a tandem's buffers are infinite", 'Use vary="level" for the backlog that is rarely passed'
    if not _parts(setup.queue):
        return "a LindleyQueue has no traffic", 'Use vary="capacity", which scales the time between arrivals'
    needs = "OnOff sources" if kind == "count" else "Flows or CompoundPoisson input"
    return f"the traffic has no {needs}, so no {kind}", "Use count for on/off sources, and arrival_rate for the others"


def _parts(queue: Queue) -> tuple[Traffic, ...]:
    return tuple(queue.traffic.parts) if isinstance(queue, Link | TandemQueue) else ()


def _level_field(measure: Measure) -> str:
    return "time" if isinstance(measure, Delay) else "level"
