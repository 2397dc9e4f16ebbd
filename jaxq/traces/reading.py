"""Reads a table of arrival times and sizes."""

import csv
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxq.errors import InputError, suggest
from jaxq.model.trace import Trace
from jaxq.text import read_text

_MOST_MEGABYTES = 500
# A spreadsheet's #N/A or #DIV/0! is a broken value, not a remark.
_REMARK = re.compile(r"\s*#(?!N/A|[A-Z/0_]+[!?])")


def read_trace(
    path: str | os.PathLike[str], *, time_column: str | int | None = None, size_column: str | int | None = None
) -> Trace:
    """The arrivals in a text file with a column of times in seconds and a column of sizes.

    Columns may be separated by commas, semicolons, tabs or spaces, with or without a header. Empty lines and lines
    that start with # are skipped.

    Args:
        path: The file.
        time_column: Its name, or its number from 1. By default the one whose name starts with "time", or the first.
        size_column: Its name or number. It is needed if there are more than two columns.

    Raises:
        InputError: If a column is ambiguous or a row cannot be read.
    """
    path = Path(path)
    rows = _rows(path)
    if (first := next(rows, None)) is None:
        raise InputError(str(path), "it has no rows", "Give a time and a size on each line")
    is_header = not any(map(_is_number, first[1]))
    names = [name.strip() for name in first[1]] if is_header else [str(n + 1) for n in range(len(first[1]))]
    columns = _columns(path, names, time_column, size_column)

    times: list[float] = []
    sizes: list[float] = []
    for line, cells in rows if is_header else _rows(path):
        if len(cells) != len(names):
            raise InputError(
                f"{path}, line {line}",
                f"it has {len(cells)} columns, and the first row has {len(names)}",
                "Mend the row, or start it with # if it is a title or a remark",
            )
        time, size = (_number(path, line, names[column], cells[column]) for column in columns)
        if size < 0:
            raise InputError(f"{path}, line {line}", f"the size {size:g} is negative", "Mend or drop the row")
        if times and time < times[-1]:
            raise InputError(
                f"{path}, line {line}", "its time is before that of the row above", "Sort the rows by time"
            )
        times.append(time)
        sizes.append(size)
    if len(times) < 2:
        raise InputError(str(path), "it has fewer than two arrivals", "Give a time and a size on each line")
    return Trace(np.array(times), np.array(sizes))


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    lines = enumerate(read_text(path, _MOST_MEGABYTES).split("\n"), start=1)
    separator = ending = ""
    for number, line in lines:
        if not line.strip(" \t,;") or _REMARK.match(line):
            continue
        if not separator:
            separator = next((mark for mark in "\t;," if mark in line.strip()), " ")
            ending = separator if line.rstrip(" ").endswith(separator) else ""
        try:
            yield (
                number,
                next(csv.reader([line.strip(" ").removesuffix(ending)], delimiter=separator, skipinitialspace=True)),
            )
        except csv.Error as error:
            raise InputError(f"{path}, line {number}", f"it cannot be read ({error})", "Mend or drop the row") from None


def _columns(
    path: Path, names: list[str], time_column: str | int | None, size_column: str | int | None
) -> tuple[int, int]:
    if len(names) < 2:
        raise InputError(str(path), "its first row has one column", "Give a time and a size on each line")
    if time_column is None:
        timed = [index for index, name in enumerate(names) if name.lower().startswith("time")]
        if len(timed) > 1 or (not timed and len(names) > 2):
            raise InputError(
                "time_column", f"it is not clear which of {names} has the times", "Name it (--time-column)"
            )
        time = timed[0] if timed else 0
    else:
        time = _find("time_column", time_column, names)
    if size_column is None and len(names) > 2:
        others = names[:time] + names[time + 1 :]
        raise InputError("size_column", f"it is not clear which of {others} has the sizes", "Name it (--size-column)")
    size = 1 - time if size_column is None else _find("size_column", size_column, names)
    if size == time:
        raise InputError("size_column", f"{names[size]!r} is also the column of times", "Name the two columns")
    return time, size


def _find(field: str, wanted: str | int, names: list[str]) -> int:
    for known in ([name.lower() for name in names], [str(n + 1) for n in range(len(names))]):
        if known.count(word := str(wanted).strip().lower()) == 1:
            return known.index(word)
    raise InputError(field, f"there is no single column {wanted!r}", suggest(wanted, names))


def _is_number(cell: str) -> bool:
    return re.match(r"\s*[-+]?\.?\d", cell) is not None


def _number(path: Path, line: int, column: str, cell: str) -> float:
    try:
        number = float(cell)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(
            f"{path}, line {line}",
            f"{cell[:40]!r} in column {column} is not a plain number",
            "Give times in seconds and sizes as numbers, with a decimal point and no thousands separator",
        )
    return number
