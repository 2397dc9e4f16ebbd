"""Text with one record a line, or one in all: access logs, JSON Lines, JSON arrays and Prometheus replies."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from jaxq.errors import InputError
from jaxq.traces.delimited import lines_of
from jaxq.traces.streams import too_large
from jaxq.traces.table import MOST_COLUMNS, SAMPLE_ROWS, Table, frame_of, in_pieces, numbered

_LOG_LINE = r'\[(\d\d/\w{3}/\d{4}:[^\]]+)\] "(?:[^"\\]|\\.)*" \d{3} (\d+|-)'


def is_access_log(lines: list[str]) -> bool:
    return 2 * sum(bool(re.search(_LOG_LINE, line[:10_000])) for line in lines) > len(lines)


def access_log(blocks: Iterator[str]) -> Table:
    """The common and the combined format of Apache and nginx. A size of "-" means that no body was sent."""

    def frames() -> Iterator[pl.DataFrame]:
        line = 1
        for lines in map(lines_of, blocks):
            found = numbered(lines.str.extract_groups(_LOG_LINE).struct.unnest(), line)
            flaw = pl.when(pl.col("0").is_null() & (lines.str.strip_chars() != "")).then(pl.lit("not a request"))
            yield found.with_columns(pl.col("1").replace("-", "0"), flaw=flaw)
            line += len(lines)

    return Table("web access log", ["time", "size (bytes)"], frames())


def is_json_lines(lines: list[str]) -> bool:
    return len(lines) > 1 and 2 * sum(_record(line) is not None for line in lines) > len(lines)


def json_lines(name: str, first: str, rest: Iterator[str]) -> Table:
    records = [record for line in first.split("\n", 10 * SAMPLE_ROWS)[:-1] or [first] if (record := _record(line))]
    names = _names(name, records)
    is_flat = not any(isinstance(value, dict | list) for record in records for value in record.values())

    def frames() -> Iterator[pl.DataFrame]:
        line = 1
        for block in itertools.chain([first], rest):
            frame, count = None, block.removesuffix("\n").count("\n") + 1
            if is_flat:
                with contextlib.suppress(pl.exceptions.PolarsError):
                    frame = numbered(pl.read_ndjson(block.encode(), schema=dict.fromkeys(names, pl.String)), line)
            if frame is None or len(frame) != count:
                lines = block.removesuffix("\n").split("\n")
                found = [_record(text) for text in lines]
                flaws = [
                    "not JSON" if own is None and text.strip() else None for own, text in zip(found, lines, strict=True)
                ]
                frame = _frame(found, names, line).with_columns(flaw=pl.Series(flaws, dtype=pl.String))
            yield frame
            line += count

    return Table("JSON Lines", names, frames())


def json_document(name: str, text: str) -> Table:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(name, f"it is not valid JSON: {error}", "Mend it, or give one record on each line") from None
    if isinstance(document, dict) and document.get("status") in ("success", "error"):
        return _prometheus(name, document)
    if not isinstance(document, list) or not document:
        raise InputError(name, "it is not a list of records, nor a Prometheus reply", "Give one record on each line")
    records = [
        own if isinstance(own, dict) else {str(n + 1): x for n, x in enumerate(own if isinstance(own, list) else [own])}
        for own in document
    ]
    names = _names(name, records[: 10 * SAMPLE_ROWS])
    return Table("JSON", names, iter([_frame(records, names, 1)]))


def _prometheus(name: str, reply: dict[str, Any]) -> Table:
    if reply["status"] == "error":
        raise InputError(name, f"Prometheus answered with an error: {str(reply.get('error'))[:200]}", "Mend the query")
    try:
        rows = [
            (label, float(time), str(value))
            for series in reply["data"]["result"]
            for label in [_label(dict(series.get("metric", {})))]
            for time, value in series["values"]
        ]
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(name, "it is not the reply to a range query", "Ask /api/v1/query_range") from None
    frame = pl.DataFrame(rows, {"series": pl.String, "time": pl.Float64, "value": pl.String}, orient="row")
    return Table("Prometheus reply", ["series", "time (s)", "value"], in_pieces(frame))


def _label(labels: dict[str, str]) -> str:
    return labels.pop("__name__", "") + "{" + ",".join(f'{key}="{value}"' for key, value in labels.items()) + "}"


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str | None]:
    """The keys of inner objects are joined by dots, a few levels deep."""
    flat: dict[str, str | None] = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < 4:
            flat |= _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, dict | list):
            flat[prefix + key] = None if value is None else str(value).encode(errors="replace").decode()
    return flat


def _names(name: str, records: list[dict[str, Any]]) -> list[str]:
    names = list(dict.fromkeys(key for record in records for key in _flat(record)))
    if len(names) > MOST_COLUMNS:
        raise too_large(name, f"{MOST_COLUMNS:,} columns")
    return names


def _frame(records: list[Any], names: list[str], line: int) -> pl.DataFrame:
    return frame_of(
        ([flat.get(key) for key in names] for flat in (_flat(own or {}) for own in records)), len(names), line
    )
