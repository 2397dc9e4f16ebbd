"""What every format is turned into: named columns, a piece at a time."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from jaxq.errors import InputError
from jaxq.traces.streams import too_large
from jaxq.units import unit_named

MOST_ROWS, MOST_COLUMNS, SAMPLE_ROWS = 100_000_000, 2000, 200
# A spreadsheet's #N/A or #DIV/0! is a broken value, not a remark.
REMARK = r"^\s*#(?:$|[^A-Z]|[A-Z][^A-Z/]|[A-Z]{2,}(?:$|[^A-Z/0!?]))"
_VALUE = re.compile(
    r"""\[?(?:[-+\u2212]?(?:(?:\d+|[1-9]\d{0,2}(?:[ .,'\u2019\u00a0\u202f]\d{3})+)(?:[.,]\d*)?|[.,]\d+)
        (?:[eE][-+]?\d+)?\s?[A-Za-z\u00b5/]{0,8}
      | (?:[A-Za-z]{3,9},?\s+){0,2}\d[\w.\s/-]{0,24}?[,\s:T]{0,2}\d\d?:\d\d[\w.:+\s/()-]*(?:(?<=:\d\d),\d+)?
      | \d\d?:\d\d[\d.:]*(?:,\d+)?(?:\s?[AaPp][Mm])?
      | (?:\d{1,4}|[A-Za-z]{3,9})[-./\s]+(?:\d\d?|[A-Za-z]{3,9})[-./,\s]+\d{1,4})\]?""",
    re.VERBOSE,
)


@dataclasses.dataclass
class Table:
    """Each frame has a column for each of `names`, called "0", "1" and so on, a "line", and perhaps a "flaw".

    `names` are numbers from 1 if there is no header. With `has_own_units`, times need no unit.
    """

    format: str
    names: list[str]
    frames: Iterator[pl.DataFrame]
    separator: str | None = ","
    has_own_units: bool = False
    skipped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    @property
    def is_from_wireshark(self) -> bool:
        """Its times are then seconds and its lengths bytes."""
        return {"no", "time", "length"} <= {name.lower().rstrip(".") for name in self.names}


def is_value(cell: str) -> bool:
    """Whether it looks like a number, a date or a time of day."""
    return len(cell) < 80 and _VALUE.fullmatch(cell.strip()) is not None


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
        raise InputError(name, "it has no rows of numbers", "Give a time and a size on each line")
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


def frame_of(rows: Iterable[Sequence[str | None]], width: int, first_line: int) -> pl.DataFrame:
    """One column more than `width`, for what spills over."""
    padded = [[*row[:width], *[None] * (width - len(row)), "".join(filter(None, row[width:]))] for row in rows]
    return numbered(
        pl.DataFrame(padded, dict.fromkeys(map(str, range(width + 1)), pl.String), orient="row"), first_line
    )


def numbered(frame: pl.DataFrame, first_line: int) -> pl.DataFrame:
    return frame.rename({old: str(place) for place, old in enumerate(frame.columns)}).with_row_index("line", first_line)


def in_pieces(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    return numbered(frame, 1).iter_slices(500_000)
