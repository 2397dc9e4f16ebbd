"""Time zones, and the hour that local clocks repeat in autumn. Times are in nanoseconds."""

import re

import numpy as np
import polars as pl

from jaxq.errors import InputError

MISSING, SECOND = np.iinfo(np.int64).min, 10**9
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
# Hours east of Greenwich.
_ZONES = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "MSK": 3, "SGT": 8, "HKT": 8}
_ZONES |= {"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
# Each of these names several zones, unless its partner is in the file too.
_PAIRED = {"CST": ("CDT", -6), "BST": ("GMT", 1)}
# One zone for each common rule of summer time.
_RULES = ("Europe/Berlin", "America/New_York", "Europe/London", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland")
# Logs are often written a little out of order.
_DISORDER = 60 * SECOND


def offset_of(name: str, names: set[str]) -> int | None:
    """How far a zone is ahead of UTC, among all the `names` in its column. None if that is not known."""
    if found := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?(?: \(?[A-Za-z ]+\)?)?", name):
        return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60) * SECOND
    if name in _PAIRED and _PAIRED[name][0] in names:
        return _PAIRED[name][1] * HOUR
    return _ZONES[name.upper()] * HOUR if name.upper() in _ZONES else None


def in_utc(local: np.ndarray, zone: str, not_before: np.ndarray | None = None) -> np.ndarray:
    """The order of the rows tells the two passes of a repeated hour apart. For ends, their starts do."""
    first, second = _passes(local, zone)
    if not_before is not None:
        return np.where(first < not_before, second, first)
    twice = np.flatnonzero(first != second)
    # Stacked series each pass through the hour again.
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if twice.size else []:
        later = run[_is_second_pass(local, run)]
        first[later] = second[later]
    return first


def zone_shown_by(local: np.ndarray) -> str | None:
    """One whose clocks go back just where these times do, or where a coarse series has each time twice."""
    if len(local) < 3:
        return None
    steps = np.diff(local if local[0] <= local[-1] else (local := local[::-1]))
    turns = local[1:][(steps < -_DISORDER) & (steps > -HOUR)] if steps.min() < 0 else local[:0]
    if not turns.size and steps.min() <= 0 and steps.min(where=steps > 0, initial=DAY) >= _DISORDER:
        times, counts = np.unique(local, return_counts=True)
        turns = times[counts != np.median(counts)]
    for zone in _RULES if 0 < turns.size < 10_000 else ():
        if np.mean(np.not_equal(*_passes(turns, zone))) > 0.5:
            return zone
    return None


def _passes(local: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    moments = pl.Series(local).cast(pl.Datetime("ns")).dt
    try:
        first, second = (
            moments.replace_time_zone(zone, ambiguous=pl.Series([which]), non_existent="null")
            .dt.epoch("ns")
            .fill_null(MISSING)
            .to_numpy(writable=True)
            for which in ("earliest", "latest")
        )
    except (pl.exceptions.PolarsError, TypeError):
        raise InputError("time_zone", f"{zone!r} is not known", "Give one such as Europe/Berlin") from None
    return first, second


def _is_second_pass(local: np.ndarray, run: np.ndarray) -> np.ndarray:
    before, after = local[max(run[0] - 1, 0)], local[min(run[-1] + 1, len(local) - 1)]
    direction = 1 if before <= after else -1
    times = local[run][::direction]
    steps, place = np.diff(times), np.arange(len(run))
    if steps.min(initial=0) < -_DISORDER:
        return (place > steps.argmin())[::direction]
    # Rows that are an hour apart, or were sorted, have each time twice as often as those around them.
    first, last = np.searchsorted(times, times), np.searchsorted(times, times, "right")
    nearby = local[max(run[0] - len(run), 0) : run[0]] if run[0] else local[run[-1] + 1 :][: len(run)]
    usual = np.count_nonzero(nearby == (before if run[0] else after))
    return ((place - first >= usual) & np.all(last - first == 2 * usual))[::direction]
