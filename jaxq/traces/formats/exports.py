"""Text in columns from tools that each have their own header, units or summary."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import polars as pl

from jaxq.errors import InputError
from jaxq.traces.formats.delimited import delimited, table_of_text, under_header
from jaxq.traces.formats.streams import Source, too_large
from jaxq.traces.formats.table import MOST_COLUMNS, Table

_MAHIMAHI_BYTES = 1500


def is_nfdump(source: Source) -> bool:
    return any({"ts", "te", "td", "ibyt"} <= set(_cells(line.lower())) for line in source.lines[:10])


def nfdump(source: Source) -> Table:
    def flows() -> Iterator[str]:
        for block in source.blocks():
            yield (parts := re.split(r'(?m)^[\t,;" ]*Summary[\t,;" ]*$', block, maxsplit=1))[0]
            if len(parts) > 1:
                return

    table = _with_units(table_of_text(source.name, flows()), "nfdump CSV", {"td": "s", "[io]byt": "bytes"})
    table.known = {"time_column": "ts", "duration_column": "td", "size_column": "ibyt"}
    place = next((at for at, name in enumerate(table.names) if name.lower().startswith("obyt")), MOST_COLUMNS)
    if any(re.fullmatch(r"[1-9]\d*", cell) for line in source.lines for cell in _cells(line)[place : place + 1]):
        table.notes.append("Its flows go both ways. Column ibyt has one direction, and obyt the other (--size-column).")
    return table


def is_zeek(source: Source) -> bool:
    return source.starts_with(r"#separator ")


def zeek(source: Source) -> Table:
    first = next(blocks := source.blocks(), "")
    if not (header := re.search(r"(?m)^#fields([\t,;|])(.*)\n(?:#types.(.*)\n)?", first)):
        raise InputError(source.name, "it has no line that starts with #fields", "Give the log with its header")
    names, types = header[2].split(header[1]), (header[3] or "").split(header[1])
    if len(names) > MOST_COLUMNS:
        raise too_large(source.name, f"{MOST_COLUMNS:,} columns")
    names = [name + " (s)" * (types[place : place + 1] == ["interval"]) for place, name in enumerate(names)]
    # Zeek never quotes, so a quote is part of a cell.
    body = (block.replace('"', "'") for block in itertools.chain([first[header.end() :]], blocks))
    table = under_header(source.name, names, body, header[1], first.count("\n", 0, header.end()) + 1)
    table.known = {"time_column": "ts", "decimal": "."}
    return _with_units(table, "Zeek log", {r"\w+_body_len": "bytes"})


def is_sadf(source: Source) -> bool:
    return any(line.startswith("# hostname;interval;timestamp;") for line in source.lines[:3])


def sadf(source: Source) -> Table:
    """In sysstat, a kB is 1,024 bytes."""
    table = _with_units(delimited(source), "sadf", {r"\w+kB/s": "KiB/s"})
    return dataclasses.replace(table, known={"time_column": "timestamp"}, ends_steps=True)


def is_dstat(source: Source) -> bool:
    return source.starts_with(r'(?i)"?(pcp-)?dstat .*CSV output')


def dstat(source: Source) -> Table:
    """A row of groups, such as net/total, stands above the titles. The first row of values covers no step."""
    table, groups = delimited(source), [""]
    header = next((at for at, line in enumerate(source.lines) if re.match(r'"?\d', line)), 0)
    for cell in _cells(source.lines[header - 2]) if header > 1 else []:
        groups.append(cell or groups[-1])
    for place, (group, name) in enumerate(zip(groups[1:] + groups[-1:] * len(table.names), table.names, strict=False)):
        if re.match(r"net/|dsk/", group):
            table.names[place] = f"{group} {name.rpartition(':')[2]} (B/s)"
    frames = (frame.slice(int(not place)) for place, frame in enumerate(table.frames))
    table.skipped["before the first step"] += 1
    return dataclasses.replace(table, format="dstat", frames=frames, known={"date_order": "day"}, ends_steps=True)


def is_jmeter(source: Source) -> bool:
    return source.starts_with(r'"?timeStamp"?[,;\t|]"?elapsed"?[,;\t|]')


def jmeter(source: Source) -> Table:
    table = _with_units(delimited(source), "JMeter results", {"elapsed|Latency|IdleTime|Connect": "ms"})
    table.known = {"time_column": "timeStamp", "size_column": "bytes", "kind": "events"}
    return table


def is_mahimahi(source: Source) -> bool:
    """Its numbers could be any others in order, so the name of the file must agree."""
    return bool(re.search(r"\.(down|up|mahi|mahimahi)(\.\w+)?$", source.name)) and all(
        line.strip().isdigit() for line in source.lines
    )


def mahimahi(source: Source) -> Table:
    """Each line is the millisecond at which a full packet can leave."""
    table = under_header(source.name, ["time (ms)"], source.blocks(), None, 1)
    frames = (frame.select("line", "0", pl.lit(_MAHIMAHI_BYTES).alias("1")) for frame in table.frames)
    return Table("Mahimahi", ["time (ms)", "size (bytes)"], frames, known={"kind": "events"})


def _cells(line: str) -> list[str]:
    return [cell.strip('" ') for cell in re.split(r"[\t,;]", line)]


def _with_units(table: Table, title: str, units: dict[str, str]) -> Table:
    """`units` are by a pattern of the column's name."""
    for (place, name), (pattern, unit) in itertools.product(enumerate(table.names), units.items()):
        if re.fullmatch(pattern, name, re.IGNORECASE):
            table.names[place] = f"{name} ({unit})"
    table.format = title
    return table
