"""The sizes that a design may vary: their names, how to set them, and which way each moves a measure."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxq.errors import InputError, suggest
from jaxq.model import MOST_SERVERS, MOST_SOURCES, Number, Population, Rule, Traffic, Whole, at_last_node, rechecked
from jaxq.model.quantities import marked
from jaxq.numerics.pytrees import Pytree
from jaxq.numerics.tracing import is_traced
from jaxq.units import dimension_of_size, shown, units_in_use

# In the order in which a design usually solves for them.
KINDS = ("buffer", "capacity", "servers", "speed", "level", "count", "arrival_rate")
_LOADS, _OF_POOLS = ("count", "arrival_rate"), ("servers", "speed", "arrival_rate")
# Few sizes, so that nearby counts share their compiled code.
_ROOMS = (1, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 10_000, 32_768, 100_000, MOST_SOURCES)


@dataclasses.dataclass(frozen=True)
class Variable:
    """`place` is the index of its node, of its measure or of its part of the traffic."""

    kind: str
    place: int = 0
    name: str = dataclasses.field(default="", compare=False)

    @property
    def is_load(self) -> bool:
        """Whether it adds traffic, so that a design wants as much of it as can be had."""
        return self.kind in _LOADS

    @property
    def is_whole(self) -> bool:
        return self.kind in ("count", "servers")

    def text(self, value: Any, measures: Sequence[Any] = ()) -> str:
        """Its name with a value, in the units of the question in hand."""
        return f"{self.name} {shown(value, dimension_of_size(self.name, measures))}"


class Setup(Pytree):
    """A queue and the measures that have targets. With a `buffer_delay`, the buffer follows the capacity."""

    queue: Any
    measures: tuple[Any, ...]
    buffer_delay: float | None = None

    def question(self, which: int = 0) -> tuple[Any, Any]:
        return at_last_node(self.queue, self.measures[which])

    def node_of(self, which: int) -> int:
        """The index of the node that a measure is about."""
        return (self.measures[which]._node or len(self.queue._capacities)) - 1

    def effect(self, variable: Variable, which: int) -> int:
        """1 if the measure rises with the variable, −1 if it falls, and 0 if it does neither."""
        if variable.kind == "capacity":
            node = self.node_of(which)
            return -1 if variable.place == node else int(variable.place < node)
        if variable.kind in ("servers", "speed"):
            return -1
        if variable.kind == "level":
            return -(variable.place == which)
        return 1 if variable.is_load or self.measures[which]._is_strict else -1

    def value(self, variable: Variable) -> Any:
        if variable.kind == "level":
            return getattr(measure := self.measures[variable.place], measure._level_field)
        if self.queue._is_pool:
            return (self.queue._sizes | {"arrival_rate": self.queue._arrival_rate})[variable.kind]
        if variable.is_load:
            return getattr(self.queue.traffic.parts[variable.place], variable.kind)
        return self.queue._capacities[variable.place] if variable.kind == "capacity" else self.queue.buffer

    def changed(self, variable: Variable, value: Any, most: float = 0.0) -> "Setup":
        """A count that is traced needs the `most` that it can be."""
        queue, measures, place = self.queue, self.measures, variable.place
        if variable.kind == "level":
            measure = dataclasses.replace(measures[place], **{measures[place]._level_field: value})
            measures = (*measures[:place], measure, *measures[place + 1 :])
        elif queue._is_pool and variable.kind in _OF_POOLS:
            queue = queue._with_size(variable.kind, value)
        elif variable.kind == "count":
            old, count = queue.traffic.parts[place], value if is_traced(value) else float(round(value))
            room = _ROOMS[np.searchsorted(_ROOMS, most if is_traced(value) else count)]
            queue = with_part(queue, place, Population(old.on, old.off, old.rate, count, room))
        elif variable.kind == "arrival_rate":
            queue = with_part(queue, place, dataclasses.replace(queue.traffic.parts[place], arrival_rate=value))
        elif variable.kind == "buffer":
            queue = eqx.tree_at(lambda queue: queue.buffer, queue, value)
        elif self.buffer_delay is None:
            queue = queue._with_capacity(place + 1, value)
        else:
            queue = queue._resized(value, self.buffer_delay * value)
        return Setup(queue, measures, self.buffer_delay)

    def for_users(self) -> "Setup":
        """With plain, checked numbers and public classes."""
        parts = [part._for_users() for part in self.queue._traffic.parts]
        queue = dataclasses.replace(self.queue, traffic=parts) if parts else self.queue
        return Setup(
            marked(rechecked(queue), units_in_use().work), tuple(map(rechecked, self.measures)), self.buffer_delay
        )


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
        cause, remedy = _why_none(kind, setup)
        raise InputError(field, cause, remedy.replace("vary=", "against=") if field == "against" else remedy)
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
        return Whole(least_load, MOST_SOURCES)
    if variable.kind == "servers":
        return Whole(1, MOST_SERVERS)
    is_positive = variable.kind in ("capacity", "speed") or (variable.is_load and least_load)
    return Number(above=0) if is_positive else Number(at_least=0)


def places_of(kind: str, setup: Setup) -> dict[int, int]:
    """The place that each number after the kind's name stands for."""
    if kind == "level":
        return {place + 1: place for place, measure in enumerate(setup.measures) if measure._level_field}
    if setup.queue._is_pool or kind in ("servers", "speed"):
        return {1: 0} if setup.queue._is_pool and kind in (*_OF_POOLS, "capacity") else {}
    if kind in _LOADS:
        owned = [place for place, part in enumerate(setup.queue._traffic.parts) if part._load == kind]
        return dict(enumerate(owned, start=1))
    nodes = len(setup.queue._capacities)
    return {place + 1: place for place in range(nodes) if kind == "capacity" or nodes == 1}


def _why_none(kind: str, setup: Setup) -> tuple[str, str]:
    if setup.queue._is_pool:
        return f"this question about a pool has no {kind}", 'Use vary="servers", "speed" or "arrival_rate"'
    if kind in ("servers", "speed"):
        return f"only a ServerPool has {kind}", 'Use vary="capacity"'
    if kind == "level":
        return "only Tail and Delay have a level", 'Use vary="buffer"'
    if kind == "buffer":
        return "a tandem's buffers are infinite", 'Use vary="level" for the backlog that is rarely passed'
    if not setup.queue._traffic.parts:
        return "a LindleyQueue has no traffic", 'Use vary="capacity", which scales the time between arrivals'
    needs = "OnOff sources" if kind == "count" else "Flows or CompoundPoisson input"
    return f"the traffic has no {needs}, so no {kind}", "Use count for on/off sources, and arrival_rate for the others"
