"""Reads a column of dates and times of day.

Few dates recur in many rows, so each is looked at once. That is left to the end, when any row may have settled whether
the day or the month comes first.
"""

import dataclasses
import datetime
import functools
import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxq.errors import InputError
from jaxq.traces.cells.zones import DAY, MISSING, SECOND, offset_of

# Without a date, the hours may be those since some start.
_MOMENT = (
    r"^\[?(?:(?P<date>.*?),?[T_:\s])??(?P<hour>\d{1,5}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r"\s*(?P<half>[AaPp][Mm]\b)?\s*(?P<zone>[^\]]*)\]?$"
)
_SECONDS_OF_CELL = re.compile(rb"(?:^|[^\d/.-])\d\d?:(\d\d):(\d\d)(?:[.,](\d{1,9}))?(?!:)")
_LONGEST, _FEW_ROWS, _NO_YEAR = 100, 500, -1
# Where the year, the month and the day stand, by which comes first.
_PLACES = {"day": (2, 1, 0), "month": (2, 0, 1), "year": (0, 1, 2)}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class _Date(NamedTuple):
    """Three numbers, and the orders in which they could be meant."""

    numbers: tuple[int, ...]
    orders: tuple[str, ...]

    def parts(self, order: str) -> list[int]:
        return [self.numbers[place] for place in _PLACES[order if order in self.orders else self.orders[0]]]

    def nanoseconds(self, order: str, years: list[int]) -> int:
        """`years` has that of each month, for a date that names none."""
        year, month, day = self.parts(order)
        year = years[min(month, 12)] if year == _NO_YEAR else year + (2000 if year < 69 else 1900) * (year < 100)
        try:
            days = (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days
        except (ValueError, OverflowError):
            return MISSING
        # Beyond these years, nanoseconds overflow.
        return days * DAY if 1700 < year < 2250 else MISSING


@functools.lru_cache(maxsize=1024)
def _date(text: str) -> _Date | None:
    words = re.findall(r"[0-9]+|[a-z]{3,}", text.lower()) if len(text) < 50 else []
    month = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    digits = [word for word in words if word.isdigit()]
    if len(month) == 1 and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return _Date((int(year), month[0], int(day)), ("year",))
    if len(month) == len(digits) == 1 and len(digits[0]) < 3:
        return _Date((_NO_YEAR, month[0], int(digits[0])), ("year",))
    if found := re.fullmatch(r"(\d\d?)[-/](\d\d?)", text.strip()):
        return _Date((int(found[1]), int(found[2]), _NO_YEAR), ("day", "month"))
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


def _days(dates: list[_Date | None], order: str) -> np.ndarray:
    """Dates with no year are put in a leap year only if they need one, and January after December."""
    days = {tuple(own.parts(order)[1:]) for own in dates if own and _NO_YEAR in own.numbers}
    year, months = 2004 if (2, 29) in days else 2002, {month for month, _ in days}
    gap = max(set(range(1, 13)) - months, default=12) if {1, 12} <= months else 12
    years = [year - (month > gap) for month in range(13)]
    return np.array([own.nanoseconds(order, years) if own else MISSING for own in dates], np.int64)


def is_date(cell: str) -> bool:
    """One with no year needs a time of day."""
    found = re.match(_MOMENT, cell) if len(cell) < _LONGEST else None
    date = _date(_with_year(found["date"] or "", found["zone"]) if found else cell[:_LONGEST])
    return date is not None and (found is not None or _NO_YEAR not in date.numbers)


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
            is_known = column.dt.year().is_between(1701, 2249).fill_null(False)
            moments = column.zip_with(is_known, pl.Series([None], dtype=column.dtype)).dt.epoch("ns").fill_null(0)
            return np.where(is_known, code, -1).astype(np.int32), moments.to_numpy()
        if column.dtype == pl.Time:
            column = column.dt.to_string("%T%.9f")
        column, codes, clocks = column.cast(pl.String), np.empty(len(column), np.int32), np.empty(len(column), np.int64)
        lengths, is_left = column.str.len_bytes().fill_null(0).clip(0, _LONGEST).to_numpy(), np.ones(len(column), bool)
        for length in np.flatnonzero(np.bincount(lengths, minlength=1)[:_LONGEST] >= _FEW_ROWS).tolist():
            rows: Any = slice(None) if (is_own := lengths == length).all() else np.flatnonzero(is_own)
            if length:
                (codes[rows], clocks[rows]), is_left[rows] = self._read_alike(column[rows], length), False
        if is_left.any():
            codes[is_left], clocks[is_left] = self._read_each(column.filter(is_left))
        return codes, clocks

    def _read_alike(self, cells: pl.Series, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Of cells that differ only in their minutes and seconds, just the first need be parsed."""
        if not (found := _SECONDS_OF_CELL.search(cells[len(cells) // 2].encode())):
            return self._read_each(cells)
        text = cells.cast(pl.Binary).bin.reinterpret(dtype=pl.Array(pl.UInt8, length)).to_numpy()
        places = [place for group in (1, 2, 3) for place in range(*found.span(group))]
        within, is_odd = np.zeros(len(cells), np.int64), np.zeros(len(cells), bool)
        for place, base in zip(places, [6, 10, 6, 10, *[10] * 9], strict=False):
            is_odd |= (digit := text[:, place] - ord("0")) >= base
            within *= base
            within += digit
        within *= 10 ** (13 - len(places))
        for place in (found.start(1) - 1, found.end(1), *[found.end(2)] * bool(found[3])):
            is_odd |= text[:, place] != found.string[place]
        is_changed = text[1:] != text[:-1]
        is_changed[:, places] = False
        is_first = is_odd | np.append(True, is_odd[:-1])
        is_first[np.flatnonzero(is_changed) // length + 1] = True
        codes, clocks = self._read_each(cells.gather(firsts := np.flatnonzero(is_first)))
        counts = np.diff(firsts, append=len(cells))
        return codes.repeat(counts), (clocks - within[firsts]).repeat(counts) + within

    def _read_each(self, column: pl.Series) -> tuple[np.ndarray, np.ndarray]:
        cells = column.str.strip_chars().str.slice(0, _LONGEST)
        parts = cells.str.extract_groups(_MOMENT).struct.unnest()
        hour, minute, second = (pl.col(name).cast(pl.Int64, strict=False).fill_null(0) for name in parts.columns[1:4])
        is_late = pl.col("half").str.to_lowercase() == "pm"
        hours = pl.when(is_late.is_null()).then(hour).otherwise(hour % 12 + 12 * is_late.cast(pl.Int64))
        part = pl.col("part").str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64, strict=False).fill_null(0)
        found = parts.select(
            date=pl.when(pl.col("hour").is_null()).then(cells.replace("", "?")).otherwise(pl.col("date").fill_null("")),
            zone=pl.col("zone").fill_null(""),
            clock=((hours * 60 + minute) * 60 + second) * SECOND + part,
            is_sound=((hour <= 24) | pl.col("date").is_null()) & (minute < 60) & (second <= 60),
        ).fill_null("?")
        seen = found.select("date", "zone").unique(maintain_order=True)
        codes = [
            self.dates.setdefault(key, len(self.dates)) if not key[0] or _date(_with_year(*key)) else -1
            for key in seen.rows()
        ]
        found = found.join(
            seen.with_columns(code=pl.Series(codes, dtype=pl.Int32)), on=["date", "zone"], maintain_order="left"
        )
        return np.where(found["is_sound"], found["code"], -1).astype(np.int32), found["clock"].to_numpy()

    @property
    def has_dates(self) -> bool:
        return any(date for date, _ in self.dates)

    @property
    def has_years(self) -> bool:
        return any((date := _date(_with_year(*key))) and _NO_YEAR not in date.numbers for key in self.dates)

    @property
    def zones(self) -> list[str]:
        """The name of each code's."""
        return [re.sub(r"^(?:([A-Z]+) )?\d{4}$", r"\1", name) for _, name in self.dates]

    @property
    def offsets(self) -> list[int | None]:
        """Each code's, or None for a local time."""
        names = set(zones := self.zones)
        offsets = {name: offset_of(name, names) for name in names}
        return [offsets[name] for name in zones]

    def moments(self, codes: np.ndarray, clocks: np.ndarray, order: str | None) -> np.ndarray:
        """Nanoseconds since 1970, or MISSING. Local times are taken for UTC."""
        if not self.has_dates:
            is_wrapped = clocks.max(initial=0) < DAY and not np.any(np.diff(clocks) > DAY // 2)
            # Only among rows that are in order is a step back by many hours the passing of midnight.
            return clocks + DAY * np.append(0, np.diff(clocks) < -DAY // 2).cumsum() if is_wrapped else clocks
        dates = [_date(_with_year(*key)) for key in self.dates]
        if self.has_years:
            dates = [own if own and _NO_YEAR not in own.numbers else None for own in dates]
        days = _days(dates, order or self._order(codes))
        moments = (days - np.array([own or 0 for own in self.offsets], np.int64))[codes]
        moments += clocks
        return np.where((days == MISSING)[codes], MISSING, moments) if MISSING in days else moments

    def _order(self, codes: np.ndarray) -> str:
        """The one that reads the most rows."""
        known = {key: date for key in self.dates if (date := _date(_with_year(*key)))}
        if len(orders := [order for order in _PLACES if any(order in own.orders for own in known.values())]) == 1:
            return orders[0]
        counts = np.bincount(codes, minlength=len(self.dates))[[self.dates[key] for key in known]]
        days = {order: _days([*known.values()], order) for order in orders}
        read = {order: counts @ (own != MISSING) for order, own in days.items()}
        best = [order for order in orders if read[order] == max(read.values())]
        # The order does not matter if it only moves the whole trace.
        if any(np.ptp(days[order] - days[best[0]]) for order in best):
            example = max(known, key=lambda key: len(known[key].orders))[0]
            cause = f"in column {self.title!r}, the {' or the '.join(best)} may come first, as in {example!r}"
            raise InputError("date_order", cause, f"Say which ({' or '.join(f'--date-order {own}' for own in best)})")
        return best[0]
