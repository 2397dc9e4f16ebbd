"""Brings times and durations to seconds, or asks for their unit."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxq.errors import InputError
from jaxq.traces.cells.dates import DateReader
from jaxq.traces.cells.titles import unit_in
from jaxq.traces.cells.zones import MISSING, SECOND, in_utc, zone_shown_by
from jaxq.traces.columns import EPOCH_SECONDS, EPOCH_UNITS
from jaxq.traces.options import Options
from jaxq.traces.rows import Rows
from jaxq.units import Dimension, unit_named

# The days that a spreadsheet counts from 1968 to 2064.
_SERIAL_DAYS = (25_000, 60_000)
# Up to this share of the rows at each end may be strays, if they lie so many times the others' span away.
_MOST_STRAYS, _FAR = 0.01, 10
_FEW_ROWS = 100


class Clock(NamedTuple):
    """How the times were understood.

    Attributes:
        meaning: In words.
        origin: Time 0 in nanoseconds, since 1970 or since midnight. None if the times are the file's own numbers.
        is_dated: Whether it is since 1970.
        is_zoned: Whether it is known to be in UTC.
        zone: The name of the one that local times are in, or the nanoseconds by which they are ahead.
    """

    meaning: str
    origin: int | None = None
    is_dated: bool = False
    is_zoned: bool = False
    zone: str | int = 0

    def written(self, seconds: float) -> str | None:
        """The date at a time of the trace."""
        if not self.is_dated or self.origin is None or not abs(self.origin / SECOND + seconds) < 9e9:
            return None
        moment = self.origin + round(seconds * SECOND)
        if isinstance(self.zone, str) and not self.is_zoned:
            moment = pl.Series([moment]).cast(pl.Datetime("ns", self.zone)).dt.replace_time_zone(None).dt.epoch("ns")[0]
        text = f"{datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=moment // SECOND):%Y-%m-%d %H:%M:%S}"
        return text + " UTC" * self.is_zoned


def to_seconds(rows: Rows, options: Options) -> Clock:
    """Leaves "time" and any "duration" of `rows` in seconds. Dates count from the earliest."""
    columns, roles = rows.columns, [role for role in ("time", "end") if role in rows.columns]
    if len({type(rows.readers[role]) for role in roles}) > 1:
        raise InputError("duration_column", "only one of the starts and the ends are dates", "Name the durations")
    clock = (_from_dates if isinstance(rows.readers["time"], DateReader) else _from_numbers)(rows, roles, options)
    if "end" in columns:
        columns["duration"] = columns.pop("end") - columns["time"]
        rows.drop("it ends before it starts", columns["duration"] < 0)
    elif "duration" in columns:
        # Beside a count since 1970, durations often have another unit.
        shared = options.time_unit or (unit_in(rows.title("time"), Dimension.TIME) or [None])[0]
        own, meaning = _unit(rows, "duration", options.duration_unit, None if clock.is_dated else shared)
        columns["duration"] = columns["duration"] * own
        clock = clock._replace(meaning=f"{clock.meaning}; durations: {meaning}")
    return clock


def _from_numbers(rows: Rows, roles: Sequence[str], options: Options) -> Clock:
    columns, (size, meaning) = rows.columns, _unit(rows, "time", options.time_unit)
    origins = {role: getattr(rows.readers[role], "origin", 0) for role in roles}
    is_dated = not rows.roles.has_gaps and EPOCH_SECONDS[0] < _typical(rows) * size < EPOCH_SECONDS[1]
    if is_dated:
        _drop_strays(rows)
    least = float(columns["time"].min()) if is_dated else -origins["time"]
    for role in roles:
        columns[role] = (columns[role] - (least + (origins["time"] - origins[role]))) * size
    if not is_dated or not 0 < (first := (least + origins["time"]) * size) < 2 * EPOCH_SECONDS[1]:
        return Clock("gaps between rows, " * rows.roles.has_gaps + meaning)
    return Clock(meaning, round(first * SECOND), True, True, options.time_zone or 0)


def _from_dates(rows: Rows, roles: Sequence[str], options: Options) -> Clock:
    columns, reader, zone = rows.columns, rows.readers["time"], options.time_zone
    assert isinstance(reader, DateReader)
    offsets, names = reader.offsets, set(reader.zones)
    if (
        unknown := sorted({own for own, offset in zip(reader.zones, offsets, strict=True) if own and offset is None})
    ) and not zone:
        cause = f"the time zone {unknown[0][:40]!r} is not known, or names several"
        if len(names) > 1:
            raise InputError("time_zone", f"{cause}, and differs between rows", "Give it (--time-zone Europe/Dublin)")
        rows.notes.append(f"{cause[0].upper()}{cause[1:]}. The times are kept as they are written (--time-zone).")
    for role in roles:
        own = rows.readers[role]
        assert isinstance(own, DateReader)
        codes = columns.pop(f"codes of {role}")
        moments = own.moments(codes, columns[role], options.date_order or rows.table.known.get("date_order"))
        if own.has_years and role == "time" and not zone and set(offsets) == {None}:
            zone = _zone_shown(rows, moments)
        if own.has_years and zone:
            is_local = np.array([offset is None for offset in own.offsets])[codes] & (moments != MISSING)
            moments[is_local] = in_utc(moments[is_local], zone, columns["time"][is_local] if role == "end" else None)
        columns[role] = moments
    rows.drop("no such date or time", np.any([columns[role] == MISSING for role in roles], axis=0))
    if reader.has_dates:
        _drop_strays(rows)
    origin = int(columns["time"].min()) if len(columns["time"]) else 0
    for role in roles:
        # Centuries of nanoseconds overflow.
        is_long = int(columns[role].max(initial=origin)) - int(columns[role].min(initial=origin)) >= 2**63
        columns[role] = (columns[role] - (float(origin) if is_long else origin)) / SECOND
    if not reader.has_years:
        return Clock("dates with no year" if reader.has_dates else "times of day", origin)
    is_zoned = bool(options.time_zone) or any(own is not None for own in offsets)
    return Clock("dates" if is_zoned else "dates with no time zone", origin, True, is_zoned, zone or offsets[0] or 0)


def _zone_shown(rows: Rows, local: np.ndarray) -> str | None:
    if zone := zone_shown_by(local if local.min(initial=0) > MISSING else local[local != MISSING]):
        rows.notes.append(
            f"The times repeat an hour, as when the clocks go back in {zone}, and they are read by its summer time. "
            "If that is wrong, give the time zone (--time-zone)."
        )
    return zone


def _drop_strays(rows: Rows) -> None:
    """Such as a row from before the clock was set. The fewer the rows, the further one can be off by chance."""
    times = rows.columns["time"]
    if (count := len(times)) < 5:
        return
    edge, sample = max(int(_MOST_STRAYS * count), 1), np.sort(times[:: count // 5000 + 1]).astype(float)
    if float(times.max()) - float(times.min()) < _FAR / 2 * np.ptp(
        sample[len(sample) // 20 + 1 : -len(sample) // 20 - 1]
    ):
        return
    ordered = np.sort(times).astype(float)
    reach = _FAR * max(_FEW_ROWS / count, 1) * (ordered[-edge - 1] - ordered[edge])
    breaks = np.flatnonzero(np.diff(ordered) > reach) if reach else np.array([], int)
    first, last = breaks[breaks < edge].max(initial=-1) + 1, breaks[breaks >= edge].min(initial=count - 1)
    if strays := first + count - 1 - last:
        rows.drop("a stray time", (times < ordered[first] - reach / 2) | (times > ordered[last] + reach / 2))
        rows.notes.append(f"Stray times: {strays:,}, far from all the others. Those rows are left out.")


def _typical(rows: Rows) -> float:
    return float(np.median(rows.columns["time"][:1000])) + getattr(rows.readers["time"], "origin", 0)


def _unit(rows: Rows, role: str, given: str | None, otherwise: str | None = None) -> tuple[float, str]:
    title, has_gaps = rows.title(role), role == "time" and rows.roles.has_gaps
    if getattr(rows.readers[role], "dimension", None) == Dimension.TIME:
        return 1.0, "as each cell says"
    if (text := given or (unit_in(title, Dimension.TIME) or [otherwise])[0]) and (found := unit_named(text)):
        return found[0], text
    values = rows.columns[role] + getattr(rows.readers[role], "origin", 0)
    for name, size in EPOCH_UNITS.items() if role == "time" and not has_gaps else ():
        if EPOCH_SECONDS[0] < _typical(rows) * size < EPOCH_SECONDS[1]:
            rows.drop("its time is not in the years of the others", (values < 1e8 / size) | (values > 1e10 / size))
            return size, f"{name} since 1970"
    if rows.table.has_own_units or not values.any():
        return 1.0, "in their own unit"
    least, most = values.min(), values.max()
    may_be_days = role == "time" and not has_gaps and _SERIAL_DAYS[0] < least and most < _SERIAL_DAYS[1]
    if rows.table.is_from_wireshark or (np.any(values % 1) and not may_be_days):
        return 1.0, "taken to be seconds"
    cause = f"column {title!r} {'adds up' if has_gaps else f'has numbers from {least:g}'} to {most:g}"
    remedy = f"Give it (--{role}-unit s, ms, us, ns, min, h or d)"
    raise InputError(f"{role}_unit", f"{cause}, and nothing says what unit of time that is in", remedy)
