"""The verb `read_trace`."""

import dataclasses
import os
import sys
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.model.trace import Reading, Samples, Trace
from jaxq.traces.busy_hour import in_busy_hour
from jaxq.traces.clocks import Clock, to_seconds
from jaxq.traces.formats import table_in, table_of
from jaxq.traces.options import SERIES, Options, checked_interval
from jaxq.traces.rows import Rows
from jaxq.traces.series import choose_series, kind_of, span_text, spread
from jaxq.traces.streams import opened
from jaxq.traces.titles import unit_in
from jaxq.units import Dimension, format_quantity, unit_named

_MEANINGS = {
    "events": "events, each of which enters at once",
    "amounts": "amounts, each spread over the step that it starts",
    "rates": "rates, each held for the step that it starts",
    "counter": "steps of a counter",
    "flows": "flows, each spread over its duration",
    "samples": "samples with no times",
}


def read_trace(
    source: Any,
    *,
    kind: str | None = None,
    time_column: str | int | None = None,
    size_column: str | int | None = None,
    duration_column: str | int | None = None,
    series: str | int | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    size_unit: str | None = None,
    duration_unit: str | None = None,
    interval: float | str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    busy_hour: bool = False,
    quiet: bool = False,
) -> Trace | Samples:
    """Measured traffic, in seconds and, if the file names a unit, bytes. Sizes with no times give `Samples`.

    It prints what it understood to standard error, and keeps that in `reading`. Each option is needed only where the
    file leaves the matter open, and then an error asks for it.

    Args:
        source: A path, "-" for standard input, or an open file, in any format of the manual. Or a NumPy array, a pandas
            or polars frame or series, a dictionary of columns, or (times, sizes).
        kind: What a row is: "events" that enter at once; "amounts", "rates" or a running "counter" for the steps of a
            series; "flows" with a duration; or "samples".
        time_column: Its name, or its number from 1.
        size_column: Likewise.
        duration_column: Likewise, for the durations or the ends of flows.
        series: Which of several stacked series: its number, a part of its name, or "sum".
        sheet: Which sheet of a workbook.
        time_unit: That of numeric times, such as "ms".
        size_unit: That of the sizes, such as "kB" or "Mbit/s".
        duration_unit: That of the durations.
        interval: The step of a series, such as "40 ms". It gives times to sizes that have none.
        date_order: Whether the "day", "month" or "year" comes first.
        time_zone: That of dates that name none, such as "Europe/Berlin", so that a change of the clocks is no gap.
        decimal: The decimal mark, "." or ",".
        busy_hour: Keep only the busiest hour. Of two days or more, keep that hour of each day.
        quiet: Print nothing.

    Raises:
        InputError: If the file is ambiguous, too large, or has more than a tenth of bad rows.
    """
    given: dict[str, Any] = locals() | {"interval": checked_interval(interval)}
    options = Options(**{field.name: given[field.name] for field in dataclasses.fields(Options)})
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        with opened(source) as stream:
            rows = Rows(stream.name, table_in(stream, sheet), options)
    else:
        rows = Rows("data", table_of(source), options)
    found = _understood(rows, options, busy_hour)
    if not quiet:
        print(found.reading, file=sys.stderr)
    return found


def _understood(rows: Rows, options: Options, busy_hour: bool) -> Trace | Samples:
    columns, notes, clock = rows.columns, list[str](), None
    _check_count(rows)
    if "time" in columns:
        clock = to_seconds(rows, options)
        _check_count(rows)
        notes += _sort(rows)
    names = choose_series(rows, options)
    if clock is None and options.interval and options.kind != "samples":
        clock, columns["time"] = (
            Clock("none; the rows are steps", None),
            options.interval * np.arange(len(columns["size"])),
        )
    elif clock is None and (options.kind not in (None, "samples") or busy_hour):
        raise no_times()
    unit, size, dimension = _size_unit(rows, options, names)
    kind = kind_of(rows, options, names, dimension) if clock else "samples"
    if dimension == Dimension.RATE and kind not in ("rates", "samples"):
        raise InputError("size_unit", f"{unit} is a rate, but the rows are read as {kind}", "Use --kind rates")
    columns["size"] = columns["size"] * size
    count, in_bytes = (
        len(columns["size"]),
        dimension in (Dimension.WORK, Dimension.RATE) and (bool(clock) or dimension == Dimension.WORK),
    )
    notes += spread(rows, kind, options.interval) if kind in SERIES else _coarseness(columns.get("time"), kind)
    if busy_hour:
        is_kept, times, note = in_busy_hour(columns["time"], columns["size"])
        rows.drop("outside the busy hour", ~is_kept)
        columns["time"], notes = times, [*notes, note]
    for values in columns.values():
        values.flags.writeable = False

    facts = {"Read": f"{rows.name} ({rows.table.format})", "Rows": f"{count:,} {_MEANINGS[kind]}"}
    facts |= {"Series": repr(names[0]) if len(names) == 1 else f"the sum of {len(names)}"} if names else {}
    facts |= {"Times": (f"column {rows.title('time')!r}: " if rows.roles.time else "") + clock.meaning} if clock else {}
    facts["Sizes"] = f"column {rows.title('size')!r}: {unit}"
    trace = _trace(rows) if clock else None
    if trace and clock:
        facts["Span"] = span_text(trace.duration) + f" from {clock.start}" * bool(clock.start)
        facts["Mean rate"] = format_quantity(trace.mean_rate, Dimension.RATE if in_bytes else Dimension.NONE) + "/s" * (
            not in_bytes
        )
    else:
        facts["Mean"] = format_quantity(columns["size"].mean(), Dimension.WORK if in_bytes else Dimension.NONE)
    notes += [
        f"The first {cause!r} is at {where}."
        for cause, where in rows.examples.items()
        if cause not in ("empty", "remark")
    ]
    reading = Reading(
        source=rows.name,
        kind=kind,
        in_bytes=in_bytes,
        start=clock.start if clock else None,
        facts=tuple(facts.items()),
        skipped=tuple(rows.skipped.items()),
        notes=tuple(notes),
    )
    return dataclasses.replace(trace, reading=reading) if trace else Samples(columns["size"], reading)


def no_times() -> InputError:
    cause = "the file has sizes but no times, so there is no unit of time"
    return InputError("interval", cause, "Give the time from one row to the next (--interval 40ms), or use fit")


def _check_count(rows: Rows) -> None:
    rows.check_share(len(rows.columns["size"]) + rows.skipped.total())
    if len(rows.columns["size"]) < 2:
        why = "".join(f"; {cause} at {where}" for cause, where in rows.examples.items())
        raise InputError(rows.name, f"it has fewer than two rows that can be used{why}", "Give a longer trace")


def _sort(rows: Rows) -> list[str]:
    if not (is_early := np.diff(rows.columns["time"]) < 0).any():
        return []
    if len(rows.labels) > is_early.sum():
        # Stacked series each start again.
        is_early &= np.diff(rows.columns["label"]) == 0
    rows.keep(np.argsort(rows.columns["time"], kind="stable"))
    return [f"The rows were sorted by time: {is_early.sum():,} came before the one above."] * bool(is_early.any())


def _size_unit(rows: Rows, options: Options, names: list[str]) -> tuple[str, float, Dimension | None]:
    if dimension := getattr(rows.readers["size"], "dimension", None):
        return "as each cell says", 1.0, dimension
    if options.size_unit and (given := unit_named(options.size_unit)):
        return options.size_unit, *given
    for title in (rows.title("size"), *(name.partition("{")[0] for name in names[:1])):
        if found := unit_in(title, Dimension.WORK, Dimension.RATE):
            return found
    if {"no.", "time", "length"} <= {name.lower() for name in rows.table.names} and rows.title(
        "size"
    ).lower() == "length":
        return "bytes", 1.0, Dimension.WORK
    return "in their own unit", 1.0, None


def _coarseness(times: np.ndarray | None, kind: str) -> list[str]:
    if times is None or kind != "events" or (shared := np.count_nonzero(np.diff(times) == 0)) < len(times) / 5:
        return []
    return [
        f"Repeated times: {shared:,} rows have that of the row before. "
        "They enter together, so a coarse clock overstates bursts."
    ]


def _trace(rows: Rows) -> Trace:
    try:
        return Trace(rows.columns["time"], rows.columns["size"], rows.columns.get("duration"))
    except InputError as error:
        raise InputError(f"{rows.name}, {error.field.removeprefix('Trace.')}", error.cause, error.remedy) from None
