"""The verb `read_trace`."""

import dataclasses
import os
import sys
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.model import Samples, Trace
from jaxq.traces.cells.titles import is_formula
from jaxq.traces.clocks import Clock, to_seconds
from jaxq.traces.formats.memory import table_of
from jaxq.traces.formats.registry import table_in
from jaxq.traces.formats.streams import opened
from jaxq.traces.kinds import kind_of, size_unit as unit_of_sizes, title_of
from jaxq.traces.options import SERIES, Options, checked_interval
from jaxq.traces.rows import Rows
from jaxq.traces.series import choose_series, spread
from jaxq.traces.spans import cut, in_busy_hour
from jaxq.traces.summary import Findings, summary, warn_of_growth


def read_trace(
    source: Any,
    *,
    kind: str | None = None,
    time_column: str | int | None = None,
    size_column: str | int | None = None,
    duration_column: str | int | None = None,
    gap_column: str | int | None = None,
    count_rows: bool = False,
    series: str | int | None = None,
    format: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    size_unit: str | None = None,
    duration_unit: str | None = None,
    interval: float | str | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    since: Any = None,
    until: Any = None,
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
        gap_column: Likewise, for the time since the row before, in place of `time_column`.
        count_rows: Give each row the size 1, to count requests in place of their bytes.
        series: Which of several stacked series: its number, a part of its name, or "sum".
        format: The name of the file's format, such as "mahimahi", where the content does not tell.
        sheet: Which sheet of a workbook.
        time_unit: That of numeric times, such as "ms".
        size_unit: That of the sizes, such as "kB", "Mbit/s", "/min" or, for service times, "ms".
        duration_unit: That of the durations.
        interval: The step of a series, such as "40 ms". It gives times to sizes that have none.
        date_order: Whether the "day", "month" or "year" comes first.
        time_zone: That of dates that name none, such as "Europe/Berlin", so that a change of the clocks is no gap.
        decimal: The decimal mark, "." or ",".
        since: Leave out what came before this date, time of day, or time on the trace's clock such as "10 min".
        until: Likewise, what came at this time or later.
        busy_hour: Keep only the busiest hour. Of two days or more, keep that hour of each day.
        quiet: Print nothing.

    Returns:
        A `Trace`, or `Samples` if there are no times.

    Raises:
        InputError: If the file is ambiguous, too large, or has more than a tenth of bad rows.

    Example:
        >>> import jaxq as jq
        >>> jq.read_trace({"time (s)": [0, 0.5, 2], "bytes": [100, 40, 60]}, quiet=True).mean_rate
        100.0
    """
    given: dict[str, Any] = locals() | {"interval": checked_interval(interval)}
    options = Options(**{field.name: given[field.name] for field in dataclasses.fields(Options)})
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        with opened(source) as stream:
            rows = Rows(stream.name, table_in(stream, format, sheet), options)
    else:
        rows = Rows("data", table_of(source), options)
    found = _understood(rows, options)
    if not quiet:
        print(found.reading, file=sys.stderr)
    return found


def _understood(rows: Rows, options: Options) -> Trace | Samples:
    columns = rows.columns
    _check_count(rows)
    clock = to_seconds(rows, options) if "time" in columns else None
    _check_count(rows)
    if clock:
        _sort(rows)
    names = choose_series(rows, options)
    is_cut = options.since is not None or options.until is not None
    if clock is None and options.interval and options.kind != "samples":
        clock = Clock("none; the rows are steps")
        columns["time"] = options.interval * np.arange(len(columns["size"]))
    elif clock is None and (options.kind not in (None, "samples") or options.busy_hour or options.count_rows or is_cut):
        raise no_times()

    unit = unit_of_sizes(rows, options, names)
    kind = kind_of(rows, options, names, unit) if clock else "samples"
    ends_steps = kind in SERIES and (rows.table.ends_steps or is_formula(title_of(rows, names)))
    if clock and is_cut:
        cut(rows, clock, options, kind, ends_steps=ends_steps)
    warn_of_growth(rows, kind)
    count = len(columns["size"])
    if kind in SERIES:
        spread(rows, kind, options.interval, ends_steps=ends_steps)
    if (size := unit.size / ((kind in ("rates", "samples") and unit.period) or 1.0)) != 1:
        columns["size"] = columns["size"] * size
    start = _from_zero(rows, clock) if clock else None
    if options.busy_hour:
        is_kept, times, note = in_busy_hour(columns["time"], columns["size"])
        rows.drop("outside the busy hour", ~is_kept)
        columns["time"] = times
        rows.notes.append(note)
    for values in columns.values():
        values.flags.writeable = False
    trace = _trace(rows) if clock else None
    reading = summary(rows, Findings(kind, count, names, clock, start, unit, ends_steps), trace)
    return dataclasses.replace(trace, reading=reading) if trace else Samples(columns["size"], reading)


def no_times() -> InputError:
    cause = "the file has sizes but no times, so there is no unit of time"
    remedy = (
        "Give the time from one row to the next (--interval 40ms) or a column of such gaps (--gap-column), or use fit"
    )
    return InputError("interval", cause, remedy)


def _from_zero(rows: Rows, clock: Clock) -> str | None:
    """Dated times count from the first that is left. Returns its date."""
    times = rows.columns["time"]
    if len(times) < 2:
        raise InputError(rows.name, "it has fewer than two steps that can be used", "Give a longer trace")
    if times[0] == times[-1]:
        cause = f"every row has the same time in column {rows.title('time')!r}"
        raise InputError(
            "time_column", cause, "Name a finer column (--time-column), or drop the times (--kind samples)"
        )
    if clock.origin is not None and times[0]:
        rows.columns["time"] = times - times[0]
    return clock.written(float(times[0]))


def _check_count(rows: Rows) -> None:
    rows.check_share(len(rows.columns["size"]) + rows.skipped.total())
    if len(rows.columns["size"]) < 2:
        why = "".join(f"; {cause} at {where}" for cause, where in rows.examples.items())
        raise InputError(rows.name, f"it has fewer than two rows that can be used{why}", "Give a longer trace")


def _sort(rows: Rows) -> None:
    if not (is_early := rows.columns["time"][1:] < rows.columns["time"][:-1]).any():
        return
    if len(rows.labels) > is_early.sum():
        # Stacked series each start again.
        is_early &= np.diff(rows.columns["label"]) == 0
    rows.keep(np.argsort(rows.columns["time"], kind="stable"))
    if is_early.any():
        rows.notes.append(f"The rows were sorted by time: {is_early.sum():,} came before the one above.")


def _trace(rows: Rows) -> Trace:
    try:
        return Trace(rows.columns["time"], rows.columns["size"], rows.columns.get("duration"))
    except InputError as error:
        raise InputError(f"{rows.name}, {error.field.removeprefix('Trace.')}", error.cause, error.remedy) from None
