"""Excel workbooks and Parquet files."""

import collections
import contextlib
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
from jaxq.traces.streams import Stream, check_expansion, too_large
from jaxq.traces.table import MOST_COLUMNS, MOST_ROWS, SAMPLE_ROWS, Table, frame_of, header_of, numbered

_MOST_MEGABYTES, _MOST_UNPACKED = 1000, 2 * 10**9
_ROWS_AT_ONCE, _SHEET_ROWS = 500_000, 2**20


def workbook(stream: Stream, sheet: str | None) -> Table:
    import openpyxl

    name, data = stream.name, stream.whole(_MOST_MEGABYTES)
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
    title = (filled or list(samples))[0]
    width = max(map(len, samples[title]), default=0)
    sample = [row + [""] * (width - len(row)) for row in samples[title]]
    names, start = header_of(name, sample, width)

    def frames() -> Iterator[pl.DataFrame]:
        body, line = itertools.chain(sample[start:], rows[title]), start + 1
        with _refusing(name, "an xlsx workbook"):
            while piece := list(itertools.islice(body, 50_000)):
                yield frame_of([row[:width] for row in piece], width, line)
                line += len(piece)

    skipped = collections.Counter("title" if any(row) else "empty" for row in sample[: max(start - 1, 0)])
    return Table(f"sheet {title!r} of a workbook", names, frames(), separator=";", skipped=skipped)


def parquet(stream: Stream) -> Table:
    data = stream.whole(_MOST_MEGABYTES)
    with _refusing(stream.name, "a Parquet file"):
        scan = pl.scan_parquet(io.BytesIO(data))
        names, rows = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
    if rows > MOST_ROWS:
        raise too_large(stream.name, f"{MOST_ROWS:,} rows")

    def frames() -> Iterator[pl.DataFrame]:
        with _refusing(stream.name, "a Parquet file"):
            for first in range(0, rows, _ROWS_AT_ONCE):
                yield numbered(scan.slice(first, _ROWS_AT_ONCE).collect(), first + 1)

    return Table("Parquet", names, frames())


def _rows(sheet: Any) -> Iterator[list[str]]:
    # The size that a sheet states for itself is often wrong.
    sheet.reset_dimensions()
    for row in itertools.islice(sheet.iter_rows(values_only=True), _SHEET_ROWS):
        cells = [_text(value) for value in row[: MOST_COLUMNS + 1]]
        yield cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _text(value: Any) -> str:
    """A number gets no decimal mark, so that it cannot be taken for one that was typed in another notation."""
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
        raise InputError(name, cause, "Check that it is whole, or unpack it if it is an archive") from None
