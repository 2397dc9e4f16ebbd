"""Quantities such as "10 Gbit/s", to and from plain numbers in bytes and seconds.

The table is closed on purpose. General unit libraries treat bits as dimensionless and accept "mb" as a millibit or a
millibarn; here a slip like that must be an error.
"""

import enum
import math
import re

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


def parse_quantity(field: str, text: str) -> tuple[float, Dimension]:
    """The number in `text`, in bytes and seconds, and what its unit measures."""
    match = _QUANTITY.fullmatch(text.strip()) if len(text) <= _LONGEST_QUANTITY else None
    if not match:
        raise InputError(
            field,
            f"{text[:_LONGEST_QUANTITY]!r} is not a number with a unit",
            'Write it like "2.5 Gbit/s", "4 MB" or "5 ms", with a decimal point and no thousands separator',
        )
    number, unit = float(match[1]), (match[2] or "").replace(" ", "")
    if not unit:
        return number, Dimension.NONE
    if found := _unit(unit):
        return number * found[0], found[1]
    raise InputError(
        field,
        f"the unit {unit!r} is not known",
        "Letter case matters: use ns, us, ms, s, min, h or d for times, B or bit after k, M, G, T, Ki, Mi or Gi for "
        "data, a quotient such as Gbit/s for rates, and /s or Hz for frequencies",
    )


def parse_time(field: str, text: str) -> float:
    """In seconds, which is also what a plain number means."""
    seconds, dimension = parse_quantity(field, text)
    if dimension not in (Dimension.TIME, Dimension.NONE):
        raise InputError(field, "its unit is not one of time", f"Give {Dimension.TIME.value}")
    return seconds


def dimension_of_size(name: str) -> Dimension:
    """Of something that a design varies, such as "capacity_2"."""
    sizes = {"capacity": Dimension.RATE, "buffer": Dimension.WORK, "arrival_rate": Dimension.FREQUENCY}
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


def format_quantity(number: float, dimension: Dimension) -> str:
    """`number`, given in bytes and seconds, in the unit that an engineer would pick."""
    if dimension not in _UNITS or number == 0 or not math.isfinite(number):
        return f"{number:,.0f}" if 1e4 <= abs(number) < 1e12 else f"{number:.5g}"
    ladder = {
        Dimension.TIME: ["ns", "us", "ms", "s"],
        Dimension.WORK: [f"{prefix}B" for prefix in _DECIMAL],
        Dimension.FREQUENCY: ["/h", "/min", "/s"],
        Dimension.RATE: [f"{prefix}bit/s" for prefix in _DECIMAL],
    }[dimension]
    sizes = _UNITS[dimension]
    unit = next((name for name in reversed(ladder) if sizes[name] <= abs(number)), ladder[0])
    return f"{number / sizes[unit]:.5g} {unit}"
