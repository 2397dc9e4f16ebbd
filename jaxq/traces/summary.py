"""Puts what was understood of a trace into words, and what is implausible about it."""

from typing import NamedTuple

import numpy as np

from jaxq.model import Reading, Trace
from jaxq.traces import counters
from jaxq.traces.cells import titles
from jaxq.traces.cells.size_units import SizeUnit
from jaxq.traces.clocks import Clock
from jaxq.traces.options import SERIES
from jaxq.traces.rows import Rows
from jaxq.traces.series import first_series, span_text
from jaxq.units import Dimension, format_quantity

_MEANINGS = {
    "events": "events, each of which enters at once",
    "amounts": "amounts, each spread over the step that it {}",
    "rates": "rates, each held for the step that it {}",
    "counter": "readings of a counter",
    "flows": "flows, each spread over its duration",
    "samples": "samples with no times",
}
_MOST_SPANS = 1000
# Among this many rows, chance hardly ever gives one gap such a share of the span, or leaves the sizes in order.
_MANY_ROWS, _MOST_GAP = 12, 0.8


class Findings(NamedTuple):
    """`series` are the names of those that were kept, and `start` is the date at time 0."""

    kind: str
    count_used: int
    series: list[str]
    clock: Clock | None
    start: str | None
    unit: SizeUnit
    ends_steps: bool


def warn_of_growth(rows: Rows, kind: str) -> None:
    """The sizes must be as the file has them."""
    title, values = rows.title("size"), (rows.columns["size"] if kind == "samples" else first_series(rows)[1])[:100_000]
    is_growing = counters.rises_of(values) >= _MANY_ROWS and not titles.says(title, titles.EVENT)
    if kind == "counter":
        if len(values) > _MANY_ROWS and not counters.may_wrap(values) and np.mean(np.diff(values) < 0) > 0.2:
            rows.warnings.append("The values often fall, which a counter does not. Try --kind rates or --kind amounts.")
    elif is_growing and kind != "samples":
        rows.warnings.append("The values only grow, as a running total does. If they are one, give --kind counter.")
    elif is_growing and title.isdigit() and np.ptp(values) < 4 * np.ptp(values[: len(values) // 2 + 1]):
        # Sorted sizes would grow most at the end.
        rows.notes.append(
            "The values are in order, and look like times. If so, give --count-rows or --format mahimahi."
        )


def summary(rows: Rows, found: Findings, trace: Trace | None) -> Reading:
    meaning, unit = _MEANINGS[found.kind].format("ends" if found.ends_steps else "starts"), found.unit
    facts = {"Read": f"{rows.name} ({rows.table.format})", "Rows": f"{found.count_used:,} {meaning}"}
    if found.series:
        facts["Series"] = repr(found.series[0]) if len(found.series) == 1 else f"the sum of {len(found.series)}"
    if found.clock:
        facts["Times"] = (f"column {rows.title('time')!r}: " if rows.roles.time else "") + found.clock.meaning
    facts["Sizes"] = f"column {rows.title('size')!r}: " * ("size" in rows.readers) + unit.words
    in_bytes = unit.dimension == Dimension.WORK and not (unit.period and found.kind == "samples")
    notes, warnings = list(rows.notes), list(dict.fromkeys(rows.warnings))
    if trace:
        facts["Span"] = span_text(trace.duration) + f" from {found.start}" * bool(found.start)
        rate = format_quantity(trace.mean_rate, Dimension.RATE if in_bytes else Dimension.NONE)
        facts["Mean rate"] = (
            rate if in_bytes else f"{rate} s of work each second" if unit.dimension == Dimension.TIME else f"{rate}/s"
        )
        gaps = np.diff(trace.times)
        notes += _coarseness(gaps) if found.kind == "events" else []
        warnings += _one_gap(trace, gaps)
        if found.kind in SERIES and unit.window > 1.5 * np.median(gaps[:1000]):
            notes.append(
                f"Each value covers a window of {span_text(unit.window)}, and they overlap. Shorter bursts are hidden."
            )
    else:
        dimension = unit.dimension if in_bytes or unit.dimension == Dimension.TIME else Dimension.NONE
        facts["Mean"] = format_quantity(rows.columns["size"].mean(), dimension)
    examples = {cause: where for cause, where in rows.examples.items() if cause not in ("empty", "remark")}
    return Reading(
        source=rows.name,
        kind=found.kind,
        in_bytes=in_bytes,
        start=found.start,
        facts=tuple(facts.items()),
        skipped=tuple(rows.skipped.items()),
        notes=(*warnings, *notes, *(f"The first {cause!r} is at {where}." for cause, where in examples.items())),
        warnings=tuple(warnings),
        in_seconds=unit.dimension == Dimension.TIME,
        _has_seconds=bool(found.clock and "own unit" not in found.clock.meaning and rows.roles.time),
        window=unit.window,
        skipped_spans=_skipped_spans(trace, rows.columns.get("after a skip")) if trace else (),
    )


def _coarseness(gaps: np.ndarray) -> list[str]:
    if (shared := np.count_nonzero(gaps == 0)) < len(gaps) / 5:
        return []
    return [
        f"Repeated times: {shared:,} rows have that of the row before. They enter together, so a coarse clock "
        "overstates bursts."
    ]


def _one_gap(trace: Trace, gaps: np.ndarray) -> list[str]:
    longest = int(gaps.argmax())
    if len(gaps) < _MANY_ROWS or gaps[longest] < _MOST_GAP * trace.duration or np.count_nonzero(gaps) < _MANY_ROWS:
        return []
    return [
        f"One gap of {span_text(gaps[longest])}, {span_text(trace.times[longest] - trace.times[0])} from the start, is "
        f"{gaps[longest] / trace.duration:.0%} of the span. Take the part before or after it (--to, --from)."
    ]


def _skipped_spans(trace: Trace, after_skip: np.ndarray | None) -> tuple[tuple[float, float], ...]:
    """The longest, in order. A series has them wherever no step lies."""
    begins, ends = trace.times[:-1], trace.times[1:]
    if after_skip is None and trace.durations is not None:
        begins = np.maximum.accumulate(begins + trace.durations[:-1])
        places = np.flatnonzero(ends - begins > 1e-3 * trace.durations[:-1])
    else:
        places = np.flatnonzero([] if after_skip is None else after_skip[1:])
    places = np.sort(places[np.argsort(begins[places] - ends[places])[:_MOST_SPANS]])
    return tuple(zip(begins[places].tolist(), ends[places].tolist(), strict=True))
