"""Puts what was understood of a trace into words."""

from typing import NamedTuple

import numpy as np

from jaxq.model.trace import Reading, Trace
from jaxq.traces.clocks import Clock
from jaxq.traces.rows import Rows
from jaxq.traces.series import span_text
from jaxq.units import Dimension, format_quantity

_MEANINGS = {
    "events": "events, each of which enters at once",
    "amounts": "amounts, each spread over the step that it starts",
    "rates": "rates, each held for the step that it starts",
    "counter": "steps of a counter",
    "flows": "flows, each spread over its duration",
    "samples": "samples with no times",
}


class Findings(NamedTuple):
    """`series` are the names of those that were kept, and `unit` is that of the sizes."""

    kind: str
    count_used: int
    series: list[str]
    clock: Clock | None
    unit: str
    in_bytes: bool
    notes: list[str]


def summary(rows: Rows, found: Findings, trace: Trace | None) -> Reading:
    facts = {"Read": f"{rows.name} ({rows.table.format})", "Rows": f"{found.count_used:,} {_MEANINGS[found.kind]}"}
    if found.series:
        facts["Series"] = repr(found.series[0]) if len(found.series) == 1 else f"the sum of {len(found.series)}"
    if found.clock:
        facts["Times"] = (f"column {rows.title('time')!r}: " if rows.roles.time else "") + found.clock.meaning
    facts["Sizes"] = f"column {rows.title('size')!r}: {found.unit}"
    start, notes = found.clock.start if found.clock else None, list(found.notes)
    if trace:
        facts["Span"] = span_text(trace.duration) + f" from {start}" * bool(start)
        rate = format_quantity(trace.mean_rate, Dimension.RATE if found.in_bytes else Dimension.NONE)
        facts["Mean rate"] = rate if found.in_bytes else f"{rate}/s"
        notes += _coarseness(trace.times) if found.kind == "events" else []
    else:
        mean = rows.columns["size"].mean()
        facts["Mean"] = format_quantity(mean, Dimension.WORK if found.in_bytes else Dimension.NONE)
    examples = {cause: where for cause, where in rows.examples.items() if cause not in ("empty", "remark")}
    return Reading(
        source=rows.name,
        kind=found.kind,
        in_bytes=found.in_bytes,
        start=start,
        facts=tuple(facts.items()),
        skipped=tuple(rows.skipped.items()),
        notes=(*notes, *(f"The first {cause!r} is at {where}." for cause, where in examples.items())),
    )


def _coarseness(times: np.ndarray) -> list[str]:
    if (shared := np.count_nonzero(np.diff(times) == 0)) < len(times) / 5:
        return []
    return [
        f"Repeated times: {shared:,} rows have that of the row before. They enter together, so a coarse clock "
        "overstates bursts."
    ]
