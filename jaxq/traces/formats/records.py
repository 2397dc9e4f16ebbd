"""JSON: a record on each line, or a list of them. Numbers stay text, so that none loses a digit."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from jaxq.errors import InputError
from jaxq.text import decoded
from jaxq.traces.formats.streams import Source, too_large
from jaxq.traces.formats.table import (
    MOST_COLUMNS,
    SAMPLE_ROWS,
    Table,
    batches_of,
    is_remark,
    no_rows,
    numbered,
    table_of_rows,
)

_MOST_MEGABYTES = 200
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_SPACE, _AFTER_ELEMENT = re.compile(r"\s*"), re.compile(r"\s*([,\]]?)\s*")


def is_json_lines(source: Source) -> bool:
    lines = [line for line in source.lines if not is_remark(line)]
    return len(lines) > 1 and 2 * sum(_record(line) is not None for line in lines) > len(lines)


def is_json(source: Source) -> bool:
    """A date in brackets is not a list."""
    return source.starts_with(r"\s*(\{(?![A-Za-z])|\[(?![A-Za-z]|\d+[-/:]\w))")


def first_record(source: Source) -> dict[str, Any]:
    """Empty if it is not JSON."""
    if is_json_lines(source):
        return next(filter(None, map(_record, source.lines)), {})
    return first if is_json(source) and isinstance(first := _opened(source)[0], dict) else {}


def all_records(source: Source) -> Iterator[Any]:
    if is_json_lines(source):
        return (own for block in source.blocks() for own in _values(source.name, block))
    first, rest = _opened(source)
    return itertools.chain([first], rest)


def json_lines(source: Source) -> Table:
    first = next(blocks := source.blocks(), "")
    records = [record for line in first.split("\n", 10 * SAMPLE_ROWS)[:-1] or [first] if (record := _record(line))]
    places = list(range(len(names := _names(source.name, records))))
    is_flat = not any(isinstance(value, dict | list) for record in records for value in record.values())

    def frame(lines: list[str], line: int) -> pl.DataFrame:
        wanted = [names[place] for place in places]
        if is_flat:
            with contextlib.suppress(pl.exceptions.PolarsError):
                quick = pl.read_ndjson("\n".join(lines).encode(), schema=dict.fromkeys(wanted, pl.String))
                if len(quick) == len(lines):
                    return numbered(quick, line, places)
        found = list(map(_record, lines))
        flaws = ["not JSON" if own is None and text.strip() else None for own, text in zip(found, lines, strict=True)]
        return numbered(_frame(found, wanted), line, places).with_columns(flaw=pl.Series(flaws, dtype=pl.String))

    lines = (own for block in itertools.chain([first], blocks) for own in block.removesuffix("\n").split("\n"))
    return Table("JSON Lines", names, itertools.starmap(frame, batches_of(lines, places)), places=places)


def json_document(source: Source) -> Table:
    """A list of records or of rows. An object may hold the one list, or a list for each column."""
    sample = list(itertools.islice(records := all_records(source), 10 * SAMPLE_ROWS))
    if len(sample) == 1 and isinstance(sample[0], dict):
        lists = {key: own for key, own in sample[0].items() if isinstance(own, list) and own}
        if len({len(own) for own in lists.values()}) != 1:
            remedy = "Give a list of records, or the reply of Prometheus, CloudWatch or iperf3"
            raise InputError(source.name, "it is not clear where in it the rows are", remedy)
        columns = (dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True))
        records = iter(*lists.values()) if len(lists) == 1 else columns
        sample = list(itertools.islice(records, 10 * SAMPLE_ROWS))
    rows = itertools.chain(sample, records)
    if not any(isinstance(own, dict) for own in sample):
        if (width := max(len(_cells(own)) for own in sample)) > MOST_COLUMNS:
            raise too_large(source.name, f"{MOST_COLUMNS:,} columns")
        return table_of_rows("JSON", [str(place + 1) for place in range(width)], map(_cells, rows))
    places = list(range(len(names := _names(source.name, sample))))
    frames = (
        numbered(_frame(batch, [names[place] for place in places]), line, places)
        for batch, line in batches_of(rows, places)
    )
    return Table("JSON", names, frames, places=places)


def text_of(value: Any) -> str | None:
    if type(value) is str and value.isascii():
        return value
    return None if value is None or isinstance(value, dict | list) else str(value).encode(errors="replace").decode()


def _opened(source: Source) -> tuple[Any, Iterator[Any]]:
    """The first value and the others."""
    if source.parsed is None:
        values = _values(source.name, decoded(source.name, source.whole(_MOST_MEGABYTES)))
        source.parsed = next(values, None), values
    return source.parsed


def _values(name: str, text: str) -> Iterator[Any]:
    """Each document, or each element of one that is a list. One at a time, they take little memory."""
    at, is_inside = 0, False
    try:
        while is_inside or (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            if not is_inside and text[at] == "[":
                at = _SPACE.match(text, at + 1).end()  # type: ignore[union-attr]
                at += not (is_inside := text[at : at + 1] != "]")
                continue
            value, at = _DECODER.raw_decode(text, at)
            if is_inside:
                if not (after := _AFTER_ELEMENT.match(text, at)) or not after[1]:
                    raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
                at, is_inside = after.end(), after[1] == ","
            yield value
    except (ValueError, RecursionError) as error:
        raise InputError(name, f"it is not valid JSON: {error}", "Mend it, or give one record on each line") from None


def _record(line: str) -> dict[str, Any] | None:
    try:
        return _DECODER.decode(line) if line.lstrip()[:1] == "{" else None
    except (ValueError, RecursionError):
        return None


def _cells(row: Any) -> list[str | None]:
    return list(map(text_of, row)) if type(row) is list else [text_of(row)]


def _flat(record: Any, prefix: str = "") -> dict[str, str | None]:
    """The keys of inner objects are joined by dots, a few levels deep."""
    flat: dict[str, str | None] = {}
    for key, value in record.items() if isinstance(record, dict) else ():
        if isinstance(value, dict) and prefix.count(".") < 4:
            flat |= _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, dict | list):
            flat[prefix + (text_of(key) or "")] = text_of(value)
    return flat


def _names(name: str, records: list[Any]) -> list[str]:
    if not (names := list(dict.fromkeys(key for record in records for key in _flat(record)))):
        raise no_rows(name, " of numbers")
    if len(names) > MOST_COLUMNS:
        raise too_large(name, f"{MOST_COLUMNS:,} columns")
    return names


def _frame(records: list[Any], names: list[str]) -> pl.DataFrame:
    flat = list(map(_flat, records))
    columns = ([own.get(key) for own in flat] for key in names)
    return pl.DataFrame({str(place): pl.Series(own, dtype=pl.String) for place, own in enumerate(columns)})
