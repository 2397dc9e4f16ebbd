"""The verb `read_trace`."""

import dataclasses
import os
import sys
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.model.trace import Samples, Trace
from jaxq.traces.busy_hour import in_busy_hour
from jaxq.traces.clocks import Clock, to_seconds
from jaxq.traces.formats import table_in, table_of
from jaxq.traces.options import SERIES, Options, checked_interval
from jaxq.traces.rows import Rows
from jaxq.traces.series import choose_series, kind_of, spread
from jaxq.traces.streams import opened
from jaxq.traces.summary import Findings, summary
from jaxq.traces.titles import unit_in
from jaxq.units import Dimension, unit_named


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
    columns = rows.columns
    _check_count(rows)
    clock = to_seconds(rows, options) if "time" in columns else None
    _check_count(rows)
    notes = _sort(rows) if clock else []
    names = choose_series(rows, options)
    if clock is None and options.interval and options.kind != "samples":
        clock = Clock("none; the rows are steps", None)
        columns["time"] = options.interval * np.arange(len(columns["size"]))
    elif clock is None and (options.kind not in (None, "samples") or busy_hour):
        raise no_times()

    unit, size, dimension = _size_unit(rows, options, names)
    kind = kind_of(rows, options, names, dimension) if clock else "samples"
    if dimension == Dimension.RATE and kind not in ("rates", "samples"):
        raise InputError("size_unit", f"{unit} is a rate, but the rows are read as {kind}", "Use --kind rates")
    columns["size"] = columns["size"] * size
    in_bytes = dimension == Dimension.WORK or (dimension == Dimension.RATE and kind == "rates")
    found = Findings(kind, len(columns["size"]), names, clock, unit, in_bytes, notes)

    notes += spread(rows, kind, options.interval) if kind in SERIES else []
    if busy_hour:
        is_kept, times, note = in_busy_hour(columns["time"], columns["size"])
        rows.drop("outside the busy hour", ~is_kept)
        columns["time"] = times
        notes.append(note)
    for values in columns.values():
        values.flags.writeable = False
    trace = _trace(rows) if clock else None
    reading = summary(rows, found, trace)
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
    if rows.table.is_from_wireshark and rows.title("size").lower() == "length":
        return "bytes", 1.0, Dimension.WORK
    return "in their own unit", 1.0, None


def _trace(rows: Rows) -> Trace:
    try:
        return Trace(rows.columns["time"], rows.columns["size"], rows.columns.get("duration"))
    except InputError as error:
        raise InputError(f"{rows.name}, {error.field.removeprefix('Trace.')}", error.cause, error.remedy) from None
