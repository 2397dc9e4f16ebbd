"""Brings times and durations to seconds, or asks for their unit."""

import datetime
from typing import NamedTuple

import numpy as np

from jaxq.errors import InputError
from jaxq.traces.dates import MISSING, DateReader
from jaxq.traces.options import Options
from jaxq.traces.rows import Rows
from jaxq.traces.titles import unit_in
from jaxq.units import Dimension, unit_named

# Counts since 1970 that fall in the years 1985 to 2100 give away their unit.
_EPOCH_SECONDS = (4.7e8, 4.1e9)
_EPOCH_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# The days that a spreadsheet counts from 1968 to 2064.
_SERIAL_DAYS = (25_000, 60_000)


class Clock(NamedTuple):
    """How the times were understood, and the date at time 0 if there is one."""

    meaning: str
    start: str | None


def to_seconds(rows: Rows, options: Options) -> Clock:
    """Leaves "time" and any "duration" of `rows` in seconds. Dates count from the earliest."""
    columns = rows.columns
    if isinstance(rows.readers["time"], DateReader):
        clock, size = _from_dates(rows, options), 1.0
    else:
        size, meaning = _unit(rows, "time", options.time_unit)
        origin = float(columns["time"].min())
        is_dated = _EPOCH_SECONDS[0] < origin * size < _EPOCH_SECONDS[1]
        for role in {"time", "end"} & set(columns):
            columns[role] = (columns[role] - origin * is_dated) * size
        clock = Clock(meaning, _written(origin * size) + " UTC" if is_dated else None)
    if "end" in columns:
        columns["duration"] = columns.pop("end") - columns["time"]
        rows.drop("it ends before it starts", columns["duration"] < 0)
    elif "duration" in columns:
        # Beside a count since 1970, durations often have another unit.
        shared = (
            None if clock.start else options.time_unit or (unit_in(rows.title("time"), Dimension.TIME) or [None])[0]
        )
        own, meaning = _unit(rows, "duration", options.duration_unit, shared)
        columns["duration"] = columns["duration"] * own
        clock = clock._replace(meaning=f"{clock.meaning}; durations: {meaning}")
    return clock


def _from_dates(rows: Rows, options: Options) -> Clock:
    columns, roles = rows.columns, [role for role in ("time", "end") if role in rows.columns]
    for role in roles:
        if not isinstance(reader := rows.readers[role], DateReader):
            raise InputError("duration_column", "the starts are dates, and the ends are not", "Name the durations")
        codes = columns.pop(f"codes of {role}")
        columns[role] = reader.moments(codes, columns[role], options.date_order, options.time_zone)
    rows.drop("no such date or time", np.any([columns[role] == MISSING for role in roles], axis=0))
    origin = int(columns["time"].min()) if len(columns["time"]) else 0
    for role in roles:
        columns[role] = (columns[role] - origin) / 1e9
    assert isinstance(reader, DateReader)
    if not reader.has_dates:
        return Clock("times of day", None)
    is_zoned = bool(options.time_zone) or any(zone for _, zone in reader.dates)
    return Clock("dates" if is_zoned else "dates with no time zone", _written(origin / 1e9) + " UTC" * is_zoned)


def _unit(rows: Rows, role: str, given: str | None, otherwise: str | None = None) -> tuple[float, str]:
    values, title = rows.columns[role], rows.title(role)
    if getattr(rows.readers[role], "dimension", None) == Dimension.TIME:
        return 1.0, "as each cell says"
    if (text := given or (unit_in(title, Dimension.TIME) or [otherwise])[0]) and (found := unit_named(text)):
        return found[0], text
    least, most = values.min(), values.max()
    for name, size in _EPOCH_UNITS.items():
        if role == "time" and _EPOCH_SECONDS[0] < np.median(values[:1000]) * size < _EPOCH_SECONDS[1]:
            rows.drop("its time is not in the years of the others", np.abs(np.log10(np.abs(values * size) + 1) - 9) > 1)
            return size, f"{name} since 1970"
    if rows.table.has_own_units:
        return 1.0, "in their own unit"
    may_be_days = role == "time" and _SERIAL_DAYS[0] < least and most < _SERIAL_DAYS[1]
    if rows.table.is_from_wireshark or (np.any(values % 1) and not may_be_days):
        return 1.0, "taken to be seconds"
    cause = f"column {title!r} has numbers from {least:g} to {most:g}, and nothing says what unit of time they are in"
    raise InputError(f"{role}_unit", cause, f"Give it (--{role}-unit s, ms, us, ns, min, h or d)")


def _written(seconds: float) -> str:
    return f"{datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"
