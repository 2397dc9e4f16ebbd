"""Excel workbooks and Parquet files."""

import contextlib
import datetime
import decimal
import io
import itertools
import math
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import polars as pl

from jaxq.errors import InputError, JaxqError, suggest
from jaxq.traces.formats.streams import MOST_ARCHIVE_MEGABYTES, MOST_ROWS, Source, check_expansion, too_large
from jaxq.traces.formats.table import (
    CELLS_AT_ONCE,
    MOST_COLUMNS,
    SAMPLE_ROWS,
    Table,
    header_of,
    no_rows,
    numbered,
    table_of_rows,
)

_MOST_UNPACKED = 2 * 10**9
_ROWS_AT_ONCE, _SHEET_ROWS = 500_000, 2**20


def is_workbook(stream: Source) -> bool:
    return stream.head.startswith(b"PK\3\4")


def workbook(stream: Source) -> Table:
    import openpyxl

    name, sheet, data = stream.name, stream.sheet, stream.whole(MOST_ARCHIVE_MEGABYTES)
    with _refusing(name, "an xlsx workbook"):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_expansion(name, len(data), unpacked)
        if unpacked > _MOST_UNPACKED:
            raise too_large(name, "2 GB for an unpacked workbook")
        sheets = {own.title: own for own in openpyxl.load_workbook(io.BytesIO(data), True, data_only=True).worksheets}
        if sheet is not None and sheet not in sheets:
            raise InputError("sheet", f"there is no sheet {sheet!r}", suggest(sheet, sheets))
        rows = {title: _rows(own) for title, own in sheets.items() if sheet in (None, title)}
        samples = {title: list(itertools.islice(own, 5 * SAMPLE_ROWS)) for title, own in rows.items()}
    filled = [title for title, sample in samples.items() if sum(any(map(_has_digit, row)) for row in sample) > 1]
    if len(filled) > 1:
        raise InputError("sheet", f"it is not clear which of {filled} has the trace", "Name it (--sheet)")
    if not samples:
        raise no_rows(name)
    title = (filled or list(samples))[0]
    width = max(map(len, samples[title]), default=0)
    sample = [row + [""] * (width - len(row)) for row in samples[title]]
    names, start = header_of(name, sample, width)

    def body() -> Iterator[list[str]]:
        with _refusing(name, "an xlsx workbook"):
            yield from (row[:width] for row in itertools.chain(sample[start:], rows[title]))

    table = table_of_rows(f"sheet {title!r} of a workbook", names, body(), start + 1)
    table.separator = ";"
    table.skipped.update("title" if any(row) else "empty" for row in sample[: max(start - 1, 0)])
    return table


def is_parquet(stream: Source) -> bool:
    return stream.head.startswith(b"PAR1") and b"\0" in stream.head


def parquet(stream: Source) -> Table:
    data = stream.whole(MOST_ARCHIVE_MEGABYTES)
    with _refusing(stream.name, "a Parquet file"):
        scan = pl.scan_parquet(io.BytesIO(data))
        names, rows = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
    if rows > MOST_ROWS:
        raise too_large(stream.name, f"{MOST_ROWS:,} rows")
    if len(names) > MOST_COLUMNS:
        raise too_large(stream.name, f"{MOST_COLUMNS:,} columns")
    places = list(range(len(names)))

    def frames() -> Iterator[pl.DataFrame]:
        first = 0
        with _refusing(stream.name, "a Parquet file"):
            while first < rows:
                count = min(CELLS_AT_ONCE // len(places), _ROWS_AT_ONCE)
                yield numbered(scan.select(pl.nth(places)).slice(first, count).collect(), first + 1, places)
                first += count

    return Table("Parquet", names, frames(), places=places)


def _rows(sheet: Any) -> Iterator[list[str]]:
    # The size that a sheet states for itself is often wrong.
    sheet.reset_dimensions()
    for row in itertools.islice(sheet.iter_rows(values_only=True), _SHEET_ROWS):
        cells = [_text(value) for value in row[: MOST_COLUMNS + 1]]
        yield cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _text(value: Any) -> str:
    """A number gets no decimal mark, so that it cannot be taken for one that was typed in another notation."""
    if isinstance(value, datetime.datetime) and value.year == 1900:
        # A time of a day or more, in a cell that is formatted as a time of day. Its days count from the end of 1899.
        value = value - datetime.datetime(1899, 12, 31 - (value.month > 2))
    if isinstance(value, datetime.timedelta) and value >= datetime.timedelta(0):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if not isinstance(value, float) or not math.isfinite(value):
        return "" if value is None else str(value).strip()
    sign, digits, power = decimal.Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{power}"


def _has_digit(cell: str) -> bool:
    return cell[:1].isdigit()


@contextlib.contextmanager
def _refusing(name: str, what: str) -> Iterator[None]:
    """These libraries have no one error for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except JaxqError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        cause = f"it cannot be read as {what} ({str(error)[:200]})"
        raise InputError(name, cause, "Check that it is whole, or save it again") from None
