"""What a user can say about a trace that the file leaves open."""

import dataclasses
from typing import Any

from jaxq.errors import InputError, check_choice
from jaxq.model import Number
from jaxq.traces.cells.size_units import unit_given
from jaxq.units import Dimension, parse_time, unit_named

KINDS = ("events", "amounts", "rates", "counter", "flows", "samples")
SERIES = KINDS[1:4]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_trace`."""

    kind: str | None
    time_column: str | int | None
    size_column: str | int | None
    duration_column: str | int | None
    gap_column: str | int | None
    count_rows: bool
    series: str | int | None
    time_unit: str | None
    size_unit: str | None
    duration_unit: str | None
    interval: float | None
    date_order: str | None
    time_zone: str | None
    decimal: str | None
    since: Any
    until: Any
    busy_hour: bool

    def __post_init__(self) -> None:
        for name, known in (("kind", KINDS), ("date_order", ("day", "month", "year")), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), known)
        for name in ("time_unit", "duration_unit"):
            if (text := getattr(self, name)) is not None and (unit_named(str(text)) or (0, None))[1] != Dimension.TIME:
                raise InputError(name, f"{text!r} is not such a unit", "Give one such as s, ms, us or ns")
        if self.size_unit is not None and not unit_given(str(self.size_unit)):
            remedy = "Give one such as B, bit, kB, Mbit/s, /min or ms"
            raise InputError("size_unit", f"{self.size_unit!r} is not such a unit", remedy)
        if self.time_column is not None and self.gap_column is not None:
            raise InputError("time_column, gap_column", "each gives the times", "Name only one of the two")
        if self.count_rows and (self.size_column, self.size_unit, self.kind) not in [
            (None, None, None),
            (None, None, "events"),
        ]:
            raise InputError(
                "count_rows", "each row is then one event", "Leave out --size-column, --size-unit and --kind"
            )


def checked_interval(interval: float | str | None) -> float | None:
    if isinstance(interval, str):
        interval = parse_time("interval", interval)
    return None if interval is None else Number(above=0)("interval", interval)
