"""Cuts a trace down to a span of time, or to its busy hour."""

import datetime
import math
import numbers
from typing import Any

import numpy as np
import polars as pl

from jaxq.errors import InputError
from jaxq.traces.cells.dates import DateReader, is_date
from jaxq.traces.cells.zones import DAY, MISSING, SECOND, in_utc
from jaxq.traces.clocks import Clock
from jaxq.traces.columns import EPOCH_SECONDS
from jaxq.traces.options import Options
from jaxq.traces.rows import Rows
from jaxq.units import parse_time

_HOUR, _DAY = 3600.0, 86_400.0


def cut(rows: Rows, clock: Clock, options: Options, kind: str, *, ends_steps: bool) -> None:
    """Keeps the rows, which are in order, that tell of the time from `since` until just before `until`."""
    times = rows.columns["time"]
    since = -math.inf if options.since is None else _seconds("--from", options.since, clock, options, 0.0)
    until = math.inf if options.until is None else _seconds("--to", options.until, clock, options, max(since, 0.0))
    first = np.searchsorted(times, since, "right" if ends_steps and kind != "counter" else "left")
    last = np.searchsorted(times, until, "right" if ends_steps or kind == "counter" else "left")
    if last - first < 2:
        ends = [clock.written(own) or f"{own:g} s" for own in (times[0], times[-1])]
        cause = f"fewer than two rows lie between them, and the trace runs from {ends[0]} to {ends[1]}"
        raise InputError("--from, --to", cause, "Give a span inside it")
    is_outside = np.ones(len(times), bool)
    is_outside[first:last] = False
    rows.drop("outside the span", is_outside)


def _seconds(field: str, bound: Any, clock: Clock, options: Options, not_before: float) -> float:
    """On the trace's clock. A time of day is its first after `not_before`."""
    text = bound.isoformat() if isinstance(bound, datetime.date | datetime.time) else str(bound).strip()
    if isinstance(bound, datetime.timedelta):
        return bound.total_seconds()
    if isinstance(bound, numbers.Real) or not (":" in text or is_date(text)):
        if math.isnan(seconds := parse_time(field, text)):
            raise InputError(field, "it is not a number", 'Give a time such as "10 min", or a date')
        is_epoch = clock.is_dated and seconds > EPOCH_SECONDS[0]
        return seconds - (clock.origin or 0) / SECOND * is_epoch
    codes, clocks = (reader := DateReader(field)).read(pl.Series([text]))
    moment = (
        int(reader.moments(codes, clocks, options.date_order or _order(field, text))[0]) if codes[0] >= 0 else MISSING
    )
    if moment == MISSING:
        raise InputError(field, f"{text[:60]!r} is not a date or a time", 'Give one like "2025-03-18 09:30" or 09:30')
    if clock.origin is None or (reader.has_dates and not (clock.is_dated and reader.has_years)):
        raise InputError(field, "it or the trace has no full date", 'Give the time since the start, such as "10 min"')
    if not reader.has_dates:
        earliest = clock.origin + round(not_before * SECOND)
        moment += (earliest + (earliest - _in_utc(earliest, clock))) // DAY * DAY if moment < DAY else 0
        moment += DAY * (_in_utc(moment, clock) < earliest - (DAY // 2 if field == "--from" else 0))
    elif reader.offsets[0] is not None:
        if not clock.is_zoned:
            raise InputError(field, "it has a time zone, and the trace has none", "Give the trace's (--time-zone)")
        return (moment - clock.origin) / SECOND
    return (_in_utc(moment, clock) - clock.origin) / SECOND


def _order(field: str, text: str) -> str:
    if "/" in text[:5] and not text[:4].isdigit():
        raise InputError(field, f"in {text[:60]!r} the day or the month may come first", "Write it like 2025-03-18")
    return "year"


def _in_utc(local: int, clock: Clock) -> int:
    if not isinstance(clock.zone, str):
        return local - clock.zone
    moment = int(in_utc(np.array([local]), clock.zone)[0])
    # The clocks skip an hour in spring.
    return _in_utc(local + DAY // 24, clock) if moment == MISSING else moment


def in_busy_hour(times: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """Which rows are in the hour that is busiest on average, their times with the days joined, and a note."""
    if times[-1] - times[0] > 1e11:
        raise InputError("busy_hour", "the trace spans thousands of years", "Check the unit of its times (--time-unit)")
    minutes = ((since := times - times[0]) // 60).astype(np.int64)
    if minutes[-1] < 60:
        raise InputError("busy_hour", "the trace is shorter than an hour", "Leave it out")
    has_days = since[-1] >= 2 * _DAY
    work: np.ndarray = np.bincount(minutes % 1440 if has_days else minutes, sizes, 1440 * has_days)
    if has_days:
        work = np.tile(work / ((minutes[-1] - np.arange(1440)) // 1440 + 1), 2)[:1499]
    start = int(np.argmax(np.convolve(work, np.ones(60), "valid")))
    days, into = np.divmod(since - 60 * start, _DAY if has_days else 4 * _DAY)
    is_kept = into < _HOUR
    note = f"Only the busy hour is kept: from {start // 60} h {start % 60} min after the start"
    joined = f", on each of {len(np.unique(days[is_kept]))} days, joined end to end." if has_days else "."
    return is_kept, (days * _HOUR + into)[is_kept], note + joined
