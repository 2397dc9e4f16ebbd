"""Text in columns: separated by commas, semicolons, tabs or bars, or padded with spaces."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import polars as pl

from jaxq.errors import InputError
from jaxq.tables import SEPARATORS
from jaxq.traces.table import SAMPLE_ROWS, Table, frame_of, header_of, is_remark, is_value, numbered

# Between spaces, a date keeps its time of day and a title keeps its unit.
_WORD = (
    r"\d{1,4}[-./]\w{1,3}[-./]\d{1,4} \d\d?:[^ \t]+(?: [AaPp][Mm])?(?: (?:[-+]\d\d:?\d\d|UTC|GMT)\b)?"
    r'|"[^"]*"|(?:# )?[^ \t]+(?: [(\[][^ )\]]*[)\]])?'
)
_FORMATS = {None: "one column", " ": "space-padded text", "\t": "TSV"}


def delimited(name: str, first: str, rest: Iterator[str]) -> Table:
    """From the first block of text and the others."""
    lines = first.split("\n", 5 * SAMPLE_ROWS)
    sample = [line[:100_000] for line in lines[: 5 * SAMPLE_ROWS]]
    separator, width = _layout([line for line in sample if line.strip() and not is_remark(line)][:SAMPLE_ROWS])
    names, start = header_of(name, rows := [_cells(line, separator) for line in sample], width)
    above = rows[: start - (names != [str(place + 1) for place in range(width)])]
    skipped = collections.Counter("title" if any(row) else "empty" for row in above)
    frames = _frames(name, itertools.chain(["\n".join(lines[start:])], rest), separator, width, start + 1)
    return Table(_FORMATS.get(separator, "CSV"), names, frames, separator, skipped=skipped)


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
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []
    return cells


def _frames(name: str, blocks: Iterable[str], separator: str | None, width: int, line: int) -> Iterator[pl.DataFrame]:
    held = ""
    for block in itertools.chain(blocks, [""]):
        # A block must not end inside a quoted cell.
        if block and not held and separator not in (None, " ") and block.count('"') % 2:
            held = block
        elif text := (held + block).removesuffix("\n"):
            yield _frame(name, text, separator, width, line)
            held, line = "", line + text.count("\n") + 1


def _frame(name: str, text: str, separator: str | None, width: int, line: int) -> pl.DataFrame:
    if separator in (None, " "):
        lines = lines_of(text)
        words = lines.str.extract_all(_WORD) if separator else lines.str.strip_chars().str.split("\n")
        cells = [words.list.get(place, null_on_oob=True).str.strip_chars('"') for place in range(width + 1)]
        return numbered(pl.DataFrame({str(place): column for place, column in enumerate(cells)}), line)
    assert separator is not None
    # polars is quick, but only csv knows what spreadsheets do with a quote inside a cell, or a space before one.
    if not re.search(f'{re.escape(separator)} +"', text[:100_000]):
        with contextlib.suppress(pl.exceptions.PolarsError):
            data = f"{separator.join(map(str, range(width + 1)))}\n{text}\n".encode()
            frame = pl.read_csv(data, separator=separator, infer_schema=False, truncate_ragged_lines=True)
            if len(frame) == text.count("\n") + 1:
                return numbered(frame, line)
    plain = re.sub(r"(?m)^(\s*#\s).*$", r"\1", text)
    reader = csv.reader(io.StringIO(plain), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return frame_of(reader, width, line)
    except csv.Error as error:
        place = f"{name}, by line {line + reader.line_num - 1}"
        raise InputError(
            place, f"its quotes do not pair up ({error})", "Mend the row, or the end of the file"
        ) from None


def lines_of(text: str) -> pl.Series:
    return pl.Series(text.removesuffix("\n").split("\n"), dtype=pl.String)
