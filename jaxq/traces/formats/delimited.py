"""Text in columns: separated by commas, semicolons, tabs or bars, or padded with spaces."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

from jaxq.errors import InputError
from jaxq.tables import SEPARATORS
from jaxq.traces.formats.streams import Source
from jaxq.traces.formats.table import (
    CELLS_AT_ONCE,
    SAMPLE_ROWS,
    Table,
    all_places,
    frame_of,
    header_of,
    is_remark,
    is_value,
    no_rows,
    numbered,
)

# Between spaces, a date keeps its time of day and a title keeps its unit.
_WORD = (
    r"\d{1,4}[-./]\w{1,3}(?:[-./]\d{1,4})? \d\d?:[^ \t]+(?: [AaPp][Mm])?(?: (?:[-+]\d\d:?\d\d|UTC|GMT)\b)?"
    r'|"[^"]*"|(?:# )?[^ \t]+(?: [(\[][^ )\]]*[)\]])?'
)
_FORMATS = {None: "one column", " ": "space-padded text", "\t": "TSV"}


def delimited(source: Source) -> Table:
    return table_of_text(source.name, source.blocks())


def table_of_text(name: str, blocks: Iterator[str]) -> Table:
    """Finds the separator and the header in the first of the `blocks`."""
    lines = next(blocks, "").split("\n", 5 * SAMPLE_ROWS)
    sample = [line[:100_000] for line in lines[: 5 * SAMPLE_ROWS]]
    if not (filled := [line for line in sample if line.strip() and not is_remark(line)][:SAMPLE_ROWS]):
        raise no_rows(name)
    separator, width = _layout(filled)
    rows = [_cells(line, separator) for line in sample]
    if separator == " ":
        rows = [_titles(line, row, width) for line, row in zip(sample, rows, strict=True)]
    names, start = header_of(name, rows, width)
    above = rows[: start - (names != [str(place + 1) for place in range(width)])]
    table = under_header(name, names, itertools.chain(["\n".join(lines[start:])], blocks), separator, start + 1)
    table.skipped.update("title" if any(row) else "empty" for row in above)
    return table


def under_header(name: str, names: list[str], blocks: Iterable[str], separator: str | None, line: int) -> Table:
    """The `blocks` start at this `line`."""
    places = all_places(len(names))
    frames = _frames(name, blocks, separator, places, line)
    return Table(_FORMATS.get(separator, "CSV"), names, frames, separator, places=places)


def _titles(line: str, words: list[str], width: int) -> list[str]:
    """Titles with a space in them are told apart by wider gaps."""
    titles = re.split(r"\s\s+|\t", line.strip())
    return titles if len(words) != len(titles) == width and not any(map(is_value, titles)) else words


def _layout(lines: list[str]) -> tuple[str | None, int]:
    """The separator under which most lines have the same number of cells, and most of those look like values."""

    def merit(separator: str | None) -> tuple[float, int]:
        rows = [_cells(line, separator) for line in lines]
        widths = collections.Counter(len(row) for row in rows if any(map(is_value, row)))
        width = max(widths, key=lambda width: (widths[width], width), default=0)
        rows = [row for row in rows if len(row) == width and (width > 1 or separator is None)]
        # The later rows are past any title. A header counts for as much as a row of values.
        filled = [cell for row in rows[len(rows) // 2 :] for cell in row if cell]
        if not filled:
            return 0.0, width
        has_header = width > 1 and not any(map(is_value, rows[0])) and separator != " "
        return min(len(rows), widths[width] + 1) * (
            1 + sum(map(is_value, filled)) / len(filled) + has_header / 2
        ), width

    merits = {separator: merit(separator) for separator in (*SEPARATORS, " ", None)}
    best = max(merits, key=lambda separator: merits[separator][0])
    return best, merits[best][1]


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [line.strip().strip('"')]
    if separator == " ":
        return [word.strip('"') for word in re.findall(_WORD, line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _frames(
    name: str, blocks: Iterable[str], separator: str | None, places: list[int], line: int
) -> Iterator[pl.DataFrame]:
    held, held_count, width = "", 0, places[-1]
    for block, count in itertools.chain(_short(blocks, places), [("", 0)]):
        # A block must not end inside a quoted cell.
        if block and not held and separator not in (None, " ") and '"' in block and block.count('"') % 2:
            held, held_count = block, count
        elif text := held + block:
            yield _frame(name, text, count + held_count, separator, places, width, line)
            held, held_count, line = "", 0, line + count + held_count


def _short(blocks: Iterable[str], places: list[int]) -> Iterator[tuple[str, int]]:
    """With the number of lines in each. Even an empty line takes memory for each column."""
    for block in filter(None, blocks):
        waiting = [block if block.endswith("\n") else block + "\n"]
        while waiting:
            count = (text := waiting.pop()).count("\n")
            if count * len(places) <= CELLS_AT_ONCE:
                yield text, count
            else:
                cut = text.rfind("\n", 0, len(text) // 2) + 1 or text.find("\n") + 1
                waiting += [text[cut:], text[:cut]]


def _frame(
    name: str, text: str, count: int, separator: str | None, places: list[int], width: int, line: int
) -> pl.DataFrame:
    if separator is None or separator == " ":
        lines = lines_of(text)
        words = lines.str.extract_all(_WORD) if separator else lines.str.strip_chars().str.split("\n")
        cells = {str(place): words.list.get(place, null_on_oob=True).str.strip_chars('"') for place in places}
        return numbered(pl.DataFrame(cells), line, places)
    # polars is quick, but only csv knows what spreadsheets do with a quote inside a cell, or a space before one.
    if '"' not in text or not re.search(f'{re.escape(separator)} +"', text[:100_000]):
        with contextlib.suppress(pl.exceptions.PolarsError):
            data = f"{separator.join(map(str, range(width + 1)))}\n{text}".encode()
            options: dict[str, Any] = {"infer_schema": False, "truncate_ragged_lines": True, "columns": places}
            if len(frame := pl.read_csv(data, separator=separator, **options)) == count:
                return numbered(frame, line, places)
    plain = re.sub(r"(?m)^([ \t]*#[ \t]).*$", r"\1", text)
    reader = csv.reader(io.StringIO(plain), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return frame_of(list(reader), places, width, line)
    except csv.Error as error:
        place = f"{name}, by line {line + reader.line_num - 1}"
        raise InputError(
            place, f"its quotes do not pair up ({error})", "Mend the row, or the end of the file"
        ) from None


def lines_of(text: str) -> pl.Series:
    return pl.Series(text.removesuffix("\n").split("\n"), dtype=pl.String)
