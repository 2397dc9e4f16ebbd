"""What a user can say about a trace that the file leaves open."""

import dataclasses

from jaxq.errors import InputError, check_choice
from jaxq.model.base import Number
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
    series: str | int | None
    time_unit: str | None
    size_unit: str | None
    duration_unit: str | None
    interval: float | None
    date_order: str | None
    time_zone: str | None
    decimal: str | None

    def __post_init__(self) -> None:
        for name, known in (("kind", KINDS), ("date_order", ("day", "month", "year")), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), known)
        for name, wanted, example in (
            ("time_unit", [Dimension.TIME], "s, ms, us or ns"),
            ("duration_unit", [Dimension.TIME], "s, ms, us or ns"),
            ("size_unit", [Dimension.WORK, Dimension.RATE], "B, bit, kB or Mbit/s"),
        ):
            if (text := getattr(self, name)) is not None and (unit_named(str(text)) or (0, None))[1] not in wanted:
                raise InputError(name, f"{text!r} is not such a unit", f"Give one such as {example}")


def checked_interval(interval: float | str | None) -> float | None:
    if isinstance(interval, str):
        interval = parse_time("interval", interval)
    return None if interval is None else Number(above=0)("interval", interval)
