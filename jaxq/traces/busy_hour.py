"""Cuts a trace down to its busy hour."""

import numpy as np

from jaxq.errors import InputError

_HOUR, _DAY = 3600.0, 86_400.0


def in_busy_hour(times: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """Which rows are in the hour that is busiest on average, their times with the days joined, and a note."""
    minutes = ((since := times - times[0]) // 60).astype(np.int64)
    if minutes[-1] < 60:
        raise InputError("busy_hour", "the trace is shorter than an hour", "Leave it out")
    has_days = since[-1] >= 2 * _DAY
    work: np.ndarray = np.bincount(minutes % 1440 if has_days else minutes, sizes, 1440 * has_days)
    if has_days:
        work = np.tile(work / np.bincount(np.arange(minutes[-1] + 1) % 1440), 2)[:1499]
    start = int(np.argmax(np.convolve(work, np.ones(60), "valid")))
    days, into = np.divmod(since - 60 * start, _DAY if has_days else 4 * _DAY)
    is_kept = into < _HOUR
    note = f"Only the busy hour is kept: from {start // 60} h {start % 60} min after the start"
    joined = f", on each of {len(np.unique(days[is_kept]))} days, joined end to end." if has_days else "."
    return is_kept, (days * _HOUR + into)[is_kept], note + joined
