"""Quantities such as "10 Gbit/s", to and from plain numbers in bytes and seconds.

The table is closed on purpose. General unit libraries treat bits as dimensionless and accept "mb" as a millibit or a
millibarn; here a slip like that must be an error.
"""

import contextlib
import contextvars
import enum
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxq.context import set_to
from jaxq.errors import InputError


class Dimension(enum.Enum):
    """What a number measures. The value describes it in an error message."""

    NONE = "a plain number"
    TIME = 'a time, such as "5 ms"'
    WORK = 'an amount of data, such as "4 MB"'
    RATE = 'a rate, such as "10 Gbit/s"'
    FREQUENCY = 'a number per unit time, such as "200/s"'
    INHERITED = "whatever the distribution describes"


_DECIMAL = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_PREFIXES = _DECIMAL | {"K": 1e3, "Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30, "Ti": 2.0**40}
_BYTES = {"B": 1.0, "byte": 1.0, "bytes": 1.0, "b": 0.125, "bit": 0.125, "bits": 0.125}
_WORK = {prefix + name: factor * size for prefix, factor in _PREFIXES.items() for name, size in _BYTES.items()}
_TIME = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
_TIME |= {"d": 86_400.0}
_RATE = {f"{work}/{time}": size / seconds for work, size in _WORK.items() for time, seconds in _TIME.items()}
_RATE |= {f"{prefix}{name}ps": _WORK[prefix + name] for prefix in _PREFIXES for name in "bB"}
_FREQUENCY = {f"/{time}": 1 / seconds for time, seconds in _TIME.items()} | {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6}
_UNITS = {Dimension.TIME: _TIME, Dimension.WORK: _WORK, Dimension.RATE: _RATE, Dimension.FREQUENCY: _FREQUENCY}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf|nan)\s*((?:[^\W\d]|/)[\w/ ]*)?")
_LONGEST_QUANTITY = 100
# Only spellings that cannot confuse bits with bytes, or milli with mega.
_SPELLINGS = {
    "^nanos$|^ns$": "ns",
    "^micros$|^us$": "us",
    "^millis$|^ms$": "ms",
    "^nano": "n",
    "^micro": "u",
    "^milli": "m",
    "^kilo|^k(?=bit|byte)": "k",
    "^mega|^m(?=bit|byte)": "M",
    "^giga|^g(?=bit|byte)": "G",
    "(bytes?|octets?)": "B",
    "bits?": "bit",
    "(sec(ond)?s?|^s)$": "s",
    "min(ute)?s?$": "min",
    "hours?$": "h",
    "days?$": "d",
}


def parse_quantity(field: str, text: str, wanted: Dimension | None = None) -> tuple[float, Dimension]:
    """The number in `text`, in bytes and seconds, and what its unit measures. What is `wanted` only words a refusal."""
    match = _QUANTITY.fullmatch(text.strip()) if len(text) <= _LONGEST_QUANTITY else None
    if not match:
        like = wanted.value if wanted in (*_UNITS, Dimension.NONE) else 'one like "2.5 Gbit/s", "4 MB" or "5 ms"'
        raise InputError(
            field,
            f"{text[:_LONGEST_QUANTITY]!r} is not a number{' with a unit' * (wanted != Dimension.NONE)}",
            f"Give {like}, with a decimal point and no thousands separator",
        )
    number, unit = float(match[1]), (match[2] or "").replace(" ", "")
    if not unit:
        return number, Dimension.NONE
    if found := _unit(unit):
        return number * found[0], found[1]
    if wanted == Dimension.NONE:
        raise InputError(field, f"{text[:_LONGEST_QUANTITY]!r} is not a number", f"Give {wanted.value}")
    raise InputError(
        field,
        f"the unit {unit!r} is not known",
        "Letter case matters: use ns, us, ms, s, min, h or d for times, B or bit after k, M, G, T, Ki, Mi or Gi for "
        "data, a quotient such as Gbit/s for rates, and /s or Hz for frequencies",
    )


def parse_time(field: str, text: str) -> float:
    """In seconds, which is also what a plain number means."""
    seconds, dimension = parse_quantity(field, text, Dimension.TIME)
    if dimension not in (Dimension.TIME, Dimension.NONE):
        raise InputError(field, "its unit is not one of time", f"Give {Dimension.TIME.value}")
    return seconds


def dimension_of_size(name: str, measures: Sequence[Any] = ()) -> Dimension:
    """Of something that a design varies, such as "capacity_2", or the level of one of the `measures`."""
    kind, _, number = name.partition("_")
    if kind == "level":
        owners = measures[int(number) - 1 : int(number)] if number.isdecimal() else measures
        return Dimension.TIME if any(own._level_dimension == Dimension.TIME for own in owners) else Dimension.WORK
    sizes = dict.fromkeys(("capacity", "speed"), Dimension.RATE)
    sizes |= {"buffer": Dimension.WORK, "arrival_rate": Dimension.FREQUENCY}
    return sizes.get(name.rstrip("_0123456789"), Dimension.NONE)


def unit_named(text: str) -> tuple[float, Dimension] | None:
    """The size of a unit as a column's title may spell it, such as "ms", "Millis" or "kilobytes per second"."""
    text = re.sub(r"\s+per\s+", "/", text.strip()).replace(" ", "")
    if found := _unit(text):
        return found
    for pattern, short in _SPELLINGS.items():
        text = re.sub(pattern, short, text, flags=re.IGNORECASE)
    return _unit(text)


def _unit(text: str) -> tuple[float, Dimension] | None:
    return next(((units[text], dimension) for dimension, units in _UNITS.items() if text in units), None)


def unit_for(number: float, dimension: Dimension) -> tuple[str, float]:
    """The name and size of the unit that an engineer would pick. With no dimension, it has no name."""
    if dimension not in _UNITS:
        return "", 1.0
    ladder = {
        Dimension.TIME: ["ns", "us", "ms", "s"],
        Dimension.WORK: [f"{prefix}B" for prefix in _DECIMAL],
        Dimension.FREQUENCY: ["/h", "/min", "/s"],
        Dimension.RATE: [f"{prefix}bit/s" for prefix in _DECIMAL],
    }[dimension]
    sizes = _UNITS[dimension]
    unit = next((name for name in reversed(ladder) if sizes[name] <= abs(number)), ladder[0])
    return unit, sizes[unit]


def format_quantity(number: float, dimension: Dimension, digits: int = 5) -> str:
    """`number` is in bytes and seconds."""
    unit, size = unit_for(number, dimension if number and math.isfinite(number) else Dimension.NONE)
    rounded = float(f"{number / size:.{digits}g}") if digits < 5 else number / size
    if digits < 5 and unit and (higher := unit_for(rounded * size * (1 + 1e-12), dimension))[1] > size:
        unit, rounded = higher[0], rounded * size / higher[1]
    text = f"{rounded:,.0f}" if 1e4 <= abs(rounded) < 1e12 else f"{rounded:.5g}"
    return text + " " * unit[:1].isalpha() + unit


# Work that is a count of things, such as calls, with time in seconds.
COUNTED = Dimension.FREQUENCY


class Units(NamedTuple):
    """How a model's numbers are shown. Its `work` is data (WORK), TIME or COUNTED, or NONE if it has no units."""

    work: Dimension = Dimension.NONE
    in_steps: bool = False

    def of(self, dimension: Dimension) -> Dimension:
        """What a number of this `dimension` measures here. Where time is counted in steps, a rate is an amount."""
        if self.work == Dimension.NONE or (self.in_steps and dimension in (Dimension.TIME, Dimension.FREQUENCY)):
            return Dimension.NONE
        if dimension == Dimension.WORK or (self.in_steps and dimension == Dimension.RATE):
            return Dimension.NONE if self.work == COUNTED else self.work
        if dimension == Dimension.RATE:
            return {Dimension.WORK: Dimension.RATE, COUNTED: Dimension.FREQUENCY}.get(self.work, Dimension.NONE)
        return dimension

    def show(self, number: Any, dimension: Dimension, digits: int = 5) -> str:
        return "infinite" if number == math.inf else format_quantity(float(number), self.of(dimension), digits)


_units = contextvars.ContextVar("units", default=Units())  # noqa: B039


def units_in_use() -> Units:
    return _units.get()


@contextlib.contextmanager
def using(units: Units) -> Iterator[None]:
    """Messages and results that are made inside the block have these. With none, those outside it stay."""
    with set_to(_units, _units.get() if units.work == Dimension.NONE else units):
        yield


def shown(number: Any, dimension: Dimension, digits: int = 5) -> str:
    """In the units of the question in hand."""
    return _units.get().show(number, dimension, digits)
