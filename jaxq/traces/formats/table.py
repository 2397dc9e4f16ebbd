"""What every format is turned into: named columns, a piece at a time."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import polars as pl

from jaxq.errors import InputError
from jaxq.traces.formats.streams import too_large
from jaxq.units import unit_named

MOST_COLUMNS, SAMPLE_ROWS = 2000, 200
CELLS_AT_ONCE = 4_000_000
# A spreadsheet's #N/A or #DIV/0! is a broken value, not a remark. A rule of dashes is one.
REMARK = r"^\s*(?:#(?:$|[^A-Z]|[A-Z][^A-Z/]|[A-Z]{2,}(?:$|[^A-Z/0!?]))|[-=+]{3}[-=+|\s]*$)"
CURRENCY = r"(?:US|CA|A|NZ|HK|R)?\$|[€£¥₹₩₽]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|INR|CNY|PLN|kr\.?|zł"
_CURRENCY = re.compile(rf"^\(?([-+]?)(?:{CURRENCY})\s*|\s*(?:{CURRENCY})\)?$|(?<=\d)\)$")
_VALUE = re.compile(
    r"""\[?(?:[-+\u2212]?(?:(?:\d+|[1-9]\d{0,2}(?:[ .,'\u2019\u00a0\u202f]\d{3})+)(?:[.,]\d*)?|[.,]\d+)
        (?:[eE][-+]?\d+)?(?:\s?(?:K|M|Mil|Bil|Tri)(?=\s))?\s?[A-Za-z\u00b5/]{0,10}
      | (?:[A-Za-z]{3,9},?\s+){0,2}\d[\w.\s/-]{0,24}?[,\s:T]{0,2}\d\d?:\d\d[\w.:+\s/()-]*(?:(?<=:\d\d),\d+)?
      | \d{1,5}:\d\d[\d.:]*(?:,\d+)?(?:\s?[AaPp][Mm])?
      | (?:\d{1,4}|[A-Za-z]{3,9})[-./\s]+(?:\d\d?|[A-Za-z]{3,9})[-./,\s]+\d{1,4})\]?""",
    re.VERBOSE,
)


@dataclasses.dataclass
class Table:
    """Each frame has a column for each of `names`, called "0", "1" and so on, a "line", and perhaps a "flaw".

    Attributes:
        format: Its name for people.
        names: Numbers from 1 if there is no header. A unit may follow in brackets.
        frames: After the first, they need only have the columns in `places`.
        separator: It hints at the decimal mark.
        has_own_units: Whether times need no unit.
        skipped: The rows that the reader left out, by cause.
        places: The columns that are wanted. The one after the last is for cells that spill over.
        known: Options that the format settles, such as "time_column" or "kind". The user's come first.
        ends_steps: Whether a row of a series describes the step before its time.
        notes: What the user should know.
        warnings: What makes an answer from this file doubtful.
    """

    format: str
    names: list[str]
    frames: Iterator[pl.DataFrame]
    separator: str | None = ","
    has_own_units: bool = False
    skipped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    places: list[int] = dataclasses.field(default_factory=list)
    known: dict[str, Any] = dataclasses.field(default_factory=dict)
    ends_steps: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def is_from_wireshark(self) -> bool:
        """Its times are then seconds and its lengths bytes."""
        return {"no", "time", "length"} <= {name.lower().rstrip(".") for name in self.names}


def is_value(cell: str) -> bool:
    """Whether it looks like a number, a date or a time of day."""
    return len(cell) < 80 and _VALUE.fullmatch(_CURRENCY.sub("", cell.strip())) is not None


def is_remark(cell: str) -> bool:
    return re.match(REMARK, cell) is not None


def header_of(name: str, rows: Sequence[Sequence[str]], width: int) -> tuple[list[str], int]:
    """The names of the columns, and the index of the first row after them. Rows above are a title."""
    if width > MOST_COLUMNS:
        raise too_large(name, f"{MOST_COLUMNS:,} columns")
    shapes = [
        frozenset(place for place, cell in enumerate(row) if is_value(cell)) if row and not is_remark(row[0]) else None
        for row in rows
    ]
    if not (common := collections.Counter(filter(None, shapes)).most_common(1)):
        raise no_rows(name, " of numbers")
    first = shapes.index(common[0][0])

    def is_header(index: int) -> bool:
        row = rows[index]
        if len(row) < width or sum(map(bool, row)) < min(len(common[0][0]), 2) or any(map(is_value, row)):
            return False
        # A remark counts only if it stands right above the numbers and fits them.
        return not is_remark(row[0]) or (index == first - 1 and len(row) == width > 1)

    titled = list(filter(is_header, range(first)))
    if not titled:
        while first and shapes[first - 1]:
            first -= 1
        return [str(place + 1) for place in range(width)], first
    last = ([index for index in titled if not is_remark(rows[index][0])] or titled)[-1]
    names = [cell.strip().removeprefix("#").strip() for cell in rows[last][:width]]
    if last - 1 in titled and all(unit_named(cell.strip("()[]")) for cell in names if cell):
        names = [f"{above} ({unit.strip('()[]')})" for above, unit in zip(rows[last - 1], names, strict=False)]
    return names, last + 1


def no_rows(name: str, of_what: str = "") -> InputError:
    return InputError(name, f"it has no rows{of_what}", "Give a time and a size on each line")


def all_places(width: int) -> list[int]:
    return list(range(width + 1))


def batches_of(rows: Iterable[Any], places: list[int], line: int = 1) -> Iterator[tuple[list[Any], int]]:
    """Each with its first line. They are short while many `places` are wanted."""
    rest = iter(rows)
    while batch := list(itertools.islice(rest, min(CELLS_AT_ONCE // 4 // len(places), 50_000))):
        yield batch, line
        line += len(batch)


def frame_of(rows: Sequence[Sequence[str | None]], places: list[int], width: int, first_line: int) -> pl.DataFrame:
    def cells(place: int) -> list[str | None]:
        if place == width:
            return ["".join(filter(None, row[width:])) if len(row) > width else None for row in rows]
        return [row[place] if place < len(row) else None for row in rows]

    columns = {str(place): pl.Series(cells(place), dtype=pl.String) for place in places}
    return pl.DataFrame(columns).with_row_index("line", first_line)


def table_of_rows(title: str, names: list[str], rows: Iterable[Sequence[str | None]], line: int = 1) -> Table:
    places = all_places(len(names))
    frames = (frame_of(batch, places, len(names), first) for batch, first in batches_of(rows, places, line))
    return Table(title, names, frames, places=places)


def numbered(frame: pl.DataFrame, first_line: int, places: Iterable[int] | None = None) -> pl.DataFrame:
    names = dict(zip(frame.columns, map(str, places or range(frame.width)), strict=False))
    return frame.rename(names).with_row_index("line", first_line)


def in_pieces(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    return numbered(frame, 1).iter_slices(500_000)
