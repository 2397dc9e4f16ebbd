"""Reads a column of dates and times of day.

Few dates recur in many rows, so each is looked at once. That is left to the end, when any row may have settled whether
the day or the month comes first.
"""

import dataclasses
import datetime
import functools
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxq.errors import InputError

MISSING = np.iinfo(np.int64).min
_SECOND, _DAY = 10**9, 86_400 * 10**9
_MOMENT = (
    r"^\[?(?:(?P<date>.*?),?[T_:\s])??(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r"\s*(?P<half>[AaPp][Mm]\b)?\s*(?P<zone>[^\]]*)\]?$"
)
# Where the year, the month and the day stand, by which comes first.
_PLACES = {"day": (2, 1, 0), "month": (2, 0, 1), "year": (0, 1, 2)}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Hours east of Greenwich. CST, BST and IST each name several zones.
_ZONES = {"": 0, "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


class _Date(NamedTuple):
    """Three numbers, and the orders in which they could be meant."""

    numbers: tuple[int, ...]
    orders: tuple[str, ...]

    def nanoseconds(self, order: str) -> int:
        year, month, day = (self.numbers[place] for place in _PLACES[order if order in self.orders else self.orders[0]])
        year += (2000 if year < 69 else 1900) * (year < 100)
        try:
            days = (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days
        except ValueError:
            return MISSING
        # Beyond these years, nanoseconds overflow.
        return days * _DAY if 1700 < year < 2250 else MISSING


@functools.lru_cache(maxsize=1024)
def _date(text: str) -> _Date | None:
    words = re.findall(r"\d+|[a-z]{3,}", text.lower()) if len(text) < 50 else []
    month = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    digits = [word for word in words if word.isdigit()]
    if len(month) == 1 and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return _Date((int(year), month[0], int(day)), ("year",))
    if not (found := re.fullmatch(r"(?:[A-Za-z]+,? )?(\d{1,4})([-./])\s?(\d\d?)\2\s?(\d{1,4})\.?", text.strip())):
        return None
    numbers = int(found[1]), int(found[3]), int(found[4])
    if len(found[1]) == 4:
        return _Date(numbers, ("year",))
    if len(found[4]) not in (2, 4) or len(found[1]) == 3:
        return None
    return _Date(
        numbers,
        ("day", "month", "year")[: 1 if found[2] == "." else 3 if len(found[4]) == 2 and found[2] == "-" else 2],
    )


def is_date(cell: str) -> bool:
    found = re.match(_MOMENT, cell)
    return _date(_with_year(found["date"] or "", found["zone"]) if found else cell) is not None


def _with_year(date: str, zone: str) -> str:
    """C's ctime puts the year last."""
    return f"{date} {zone[-4:]}" if re.fullmatch(r"(?:[A-Z]+ )?\d{4}", zone) else date


@dataclasses.dataclass
class DateReader:
    """`read` gives codes for the date and the zone, and the time of day. `moments` puts them together."""

    title: str
    dates: dict[tuple[str, str], int] = dataclasses.field(default_factory=dict)

    def read(self, column: pl.Series) -> tuple[np.ndarray, np.ndarray]:
        """The code is −1 where a cell cannot be read."""
        if column.dtype in (pl.Date, pl.Datetime):
            code = self.dates.setdefault(("1970-01-01", "UTC" if getattr(column.dtype, "time_zone", None) else ""), 0)
            return np.where(column.is_null(), -1, code).astype(np.int32), column.dt.epoch("ns").fill_null(0).to_numpy()
        cells = column.cast(pl.String).str.strip_chars()
        parts = cells.str.extract_groups(_MOMENT).struct.unnest()
        hour, minute, second = (pl.col(name).cast(pl.Int64, strict=False).fill_null(0) for name in parts.columns[1:4])
        is_late = pl.col("half").str.to_lowercase() == "pm"
        hours = pl.when(is_late.is_null()).then(hour).otherwise(hour % 12 + 12 * is_late.cast(pl.Int64))
        part = pl.col("part").str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64, strict=False).fill_null(0)
        found = parts.select(
            date=pl.when(pl.col("hour").is_null()).then(cells.replace("", "?")).otherwise(pl.col("date").fill_null("")),
            zone=pl.col("zone").fill_null(""),
            clock=((hours * 60 + minute) * 60 + second) * _SECOND + part,
            is_sound=(hour <= 24) & (minute < 60) & (second <= 60),
        ).fill_null("?")
        seen = found.select("date", "zone").unique(maintain_order=True)
        codes = [
            self.dates.setdefault(key, len(self.dates)) if not key[0] or _date(_with_year(*key)) else -1
            for key in seen.rows()
        ]
        found = found.join(seen.with_columns(code=pl.Series(codes)), on=["date", "zone"], maintain_order="left")
        return np.where(found["is_sound"], found["code"], -1).astype(np.int32), found["clock"].to_numpy()

    @property
    def has_dates(self) -> bool:
        return any(date for date, _ in self.dates)

    def moments(self, codes: np.ndarray, clocks: np.ndarray, order: str | None, zone: str | None) -> np.ndarray:
        """Nanoseconds since 1970, or MISSING. `zone` is that of the rows that name none."""
        if not self.has_dates:
            return clocks + _DAY * np.append(0, np.diff(clocks) < -_DAY // 2).cumsum() * _is_nearly_sorted(clocks)
        dates = [_date(_with_year(*key)) for key in self.dates]
        order = order or self._order(np.bincount(codes, minlength=len(dates)))
        zones = [re.sub(r"^(?:([A-Z]+) )?\d{4}$", r"\1", name) for _, name in self.dates]
        days = np.array([date.nanoseconds(order) if date else MISSING for date in dates])
        moments = np.where(days[codes] == MISSING, MISSING, (days - self._offsets(zones))[codes] + clocks)
        if zone is not None:
            is_local = np.array([not name for name in zones])[codes] & (moments != MISSING)
            moments[is_local] = _in_utc(moments[is_local], zone)
        return moments

    def _order(self, counts: np.ndarray) -> str:
        """The one that reads the most rows. `counts` are those of each code."""
        known = {key: date for key in self.dates if (date := _date(_with_year(*key)))}
        dates, counts = list(known.values()), counts[[self.dates[key] for key in known]]
        orders = [order for order in _PLACES if any(order in date.orders for date in dates)]
        days = {order: np.array([date.nanoseconds(order) for date in dates]) for order in orders}
        read = {order: counts @ (own != MISSING) for order, own in days.items()}
        best = [order for order in orders if read[order] == max(read.values())]
        # The order does not matter if it only moves the whole trace.
        if any(np.ptp(days[order] - days[best[0]]) for order in best):
            example = next(key[0] for key, date in known.items() if len(date.orders) > 1)
            cause = f"in column {self.title!r}, the {' or the '.join(best)} may come first, as in {example!r}"
            raise InputError("date_order", cause, f"Say which ({' or '.join(f'--date-order {own}' for own in best)})")
        return best[0]

    def _offsets(self, zones: list[str]) -> np.ndarray:
        offsets = []
        for name in zones:
            if found := re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?(?: \(?[A-Za-z ]+\)?)?", name):
                offsets.append(int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60) * _SECOND)
            elif name.upper() in _ZONES or len(set(zones)) == 1:
                offsets.append(_ZONES.get(name.upper(), 0) * 3600 * _SECOND)
            else:
                cause = f"the time zone {name[:40]!r} is not known, and differs between rows"
                raise InputError(f"column {self.title!r}", cause, "Write zones as offsets, such as +01:00")
        return np.array(offsets, np.int64)


def _is_nearly_sorted(clocks: np.ndarray) -> bool:
    """Only then is a step back by many hours the passing of midnight."""
    return not np.any(np.diff(clocks) > _DAY // 2)


def _in_utc(local: np.ndarray, zone: str) -> np.ndarray:
    """Of an hour that the clocks repeat, the rows that come after a later one are its second pass."""
    is_second_pass = np.maximum.accumulate(np.append(0, np.diff(local) <= -1800 * _SECOND).astype(bool) * local)
    passes = pl.Series(np.where((is_second_pass > 0) & (local - is_second_pass < _DAY), "latest", "earliest"))
    try:
        moments = (
            pl.Series(local).cast(pl.Datetime("ns")).dt.replace_time_zone(zone, ambiguous=passes, non_existent="null")
        )
    except (pl.exceptions.PolarsError, TypeError):
        raise InputError("time_zone", f"{zone!r} is not known", "Give one such as Europe/Berlin") from None
    return moments.dt.epoch("ns").fill_null(MISSING).to_numpy()
