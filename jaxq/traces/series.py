"""Series of bins: which of several to take, what their values mean, and where they have gaps."""

import numpy as np
from scipy import ndimage

from jaxq.errors import InputError
from jaxq.traces import titles
from jaxq.traces.options import SERIES, Options
from jaxq.traces.rows import Rows
from jaxq.traces.titles import says, says_rate
from jaxq.units import Dimension, format_quantity

_SHOWN = 30
# A step this many times the usual one nearby leaves a gap.
_GAP = 1.5


def is_regular(times: np.ndarray) -> bool:
    """Whether sorted times are mostly one step apart, and mostly differ."""
    steps = np.diff(times[:100_000])
    distinct = steps[steps > 0]
    if len(distinct) < max(0.4 * len(steps), 4):
        return False
    return bool(np.mean(np.abs(distinct / _usual(distinct) - 1) < 0.15) >= 0.85 and np.mean(steps > 0) > 0.7)


def choose_series(rows: Rows, options: Options) -> list[str]:
    """Keeps the rows of the series that was asked for. Returns the names of those that are left, if they matter."""
    names, wanted = list(rows.labels), options.series
    if not names or (wanted is None and not _is_stacked(rows, options)):
        if wanted is not None:
            raise InputError("series", "no column tells series apart", "Leave it out")
        rows.columns.pop("label", None)
        return names if len(names) == 1 else []
    if wanted == "sum":
        return names
    matches = [name for name in names if name == str(wanted)] or [name for name in names if str(wanted) in name]
    if str(wanted) not in names and str(wanted).isdigit() and 0 < int(str(wanted)) <= len(names):
        matches = [names[int(str(wanted)) - 1]]
    if wanted is None or len(matches) != 1:
        listed = [
            f"\n  {rows.labels[name] + 1}: {name[:150]!r}" for name in ((wanted is not None and matches) or names)
        ]
        cause = f"{len(names)} series are stacked in this file" + f", and {len(matches)} match {wanted!r}" * (
            wanted is not None
        )
        remedy = "Pick one by its number or a part of its name (--series 1), or add them up (--series sum):"
        raise InputError("series", cause, remedy + "".join(listed[:_SHOWN]) + "\n  and more" * (len(listed) > _SHOWN))
    rows.drop("other series", rows.columns["label"] != rows.labels[matches[0]])
    del rows.columns["label"]
    return matches


def kind_of(rows: Rows, options: Options, names: list[str], dimension: Dimension | None) -> str:
    """`dimension` is that of the sizes, if they have a unit."""
    if options.kind or "duration" in rows.columns:
        return options.kind or "flows"
    times, values = _first_series(rows)
    title = " ".join([rows.title("size"), *(name.partition("{")[0].partition("(")[0] for name in names[:1])])
    if dimension == Dimension.RATE or says_rate(title):
        return "rates"
    is_rising = len(values) > 20 and np.mean(np.diff(values) >= 0) > 0.99 and np.mean(np.diff(values) > 0) > 0.5
    if is_rising and says(title, {"total", "counter", "cumulative"}):
        return "counter"
    is_monitoring = says(rows.title("size"), {"value", "values"}) and len(names) > 0
    if says(title, titles.EVENT) or not (is_regular(times) or is_monitoring or options.interval):
        return "events"
    if (dimension == Dimension.WORK or says(title, titles.AMOUNT)) and not is_rising and not is_monitoring:
        return "amounts"
    raise InputError(
        "kind",
        f"the rows are a series, and column {rows.title('size')!r} may be a rate or the amount in each step"
        + ", or a running total" * bool(is_rising),
        "Say which (--kind rates, --kind amounts or --kind counter; --kind events if each row arrives at once)",
    )


def spread(rows: Rows, kind: str, interval: float | None) -> list[str]:
    """Gives each row of a series its "duration" and makes its "size" an amount. Returns notes on what is uneven."""
    assert kind in SERIES
    columns = rows.columns
    labels = columns.pop("label", None)
    if labels is None:
        groups = [(columns["time"], columns["size"])]
    else:
        order = np.argsort(labels, kind="stable")
        groups = [
            (columns["time"][own], columns["size"][own])
            for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        ]
    notes: list[str] = []
    bins = [_bins(times, values, kind, interval, notes) for times, values in groups]
    for role, parts in zip(("time", "size", "duration"), zip(*bins, strict=True), strict=True):
        columns[role] = np.concatenate(parts) if len(parts) > 1 else parts[0]
    if len(bins) > 1:
        rows.keep(np.argsort(columns["time"], kind="stable"))
    return notes if len(notes) < 7 else [*notes[:5], f"There are {len(notes) - 5} more such notes on other series."]


def _bins(
    times: np.ndarray, values: np.ndarray, kind: str, interval: float | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not np.all(is_new := np.append(True, np.diff(times) > 0)):
        firsts = np.flatnonzero(is_new)
        counts = np.diff(firsts, append=len(times))
        fate = {"amounts": "added up", "rates": "averaged", "counter": "read as the last of them"}[kind]
        notes.append(
            f"Repeated times: {counts[counts > 1].sum():,} rows share {np.sum(counts > 1):,}, first at "
            f"{_after(times[firsts[np.argmax(counts > 1)]] - times[0])}. They were {fate}. "
            "If the clocks were changed, give the time zone (--time-zone)."
        )
        sums = values[firsts + counts - 1] if kind == "counter" else np.add.reduceat(values, firsts)
        times, values = times[firsts], sums / counts if kind == "rates" else sums
    if len(times) < 2:
        raise InputError("series", "one has only a single time", "Give at least two steps of each")
    steps = np.diff(times)
    usual = np.full(len(steps), interval) if interval else _usual(steps)
    if (is_gap := steps > _GAP * usual).any():
        longest = int(np.argmax(steps * is_gap))
        notes.append(
            f"Gaps: {is_gap.sum():,}, over {np.sum((steps - usual)[is_gap]) / np.ptp(times):.2%} of the span. "
            f"The longest is a step of {span_text(steps[longest])} at {_after(times[longest] - times[0])}. "
            + ("The counter's rise is spread over each." if kind == "counter" else "They are left empty, not filled.")
        )
    if kind == "counter":
        if (is_reset := np.diff(values) < 0).any():
            notes.append(f"The counter was reset {is_reset.sum():,} times. Those steps are left empty.")
        return times[:-1][~is_reset], np.diff(values)[~is_reset], steps[~is_reset]
    is_odd = is_gap | ((steps < usual / 2) & (kind == "amounts"))
    durations = np.append(np.where(is_odd, usual, steps), usual[-1])
    return times, values * durations if kind == "rates" else values, durations


def span_text(seconds: float) -> str:
    if seconds < 120:
        return format_quantity(seconds, Dimension.TIME)
    size, unit = (60, "min") if seconds < 7200 else (3600, "h") if seconds < 172_800 else (86_400, "days")
    return f"{seconds / size:.4g} {unit}"


def _after(seconds: float) -> str:
    return f"{span_text(seconds)} from the start" if seconds else "the start"


def _usual(steps: np.ndarray) -> np.ndarray:
    return ndimage.median_filter(steps, min(9, 2 * len(steps) - 1), mode="mirror")


def _first_series(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    times, values, labels = rows.columns["time"], rows.columns["size"], rows.columns.get("label")
    chosen = slice(None) if labels is None else labels == np.bincount(labels.clip(0)).argmax()
    return times[chosen], values[chosen]


def _is_stacked(rows: Rows, options: Options) -> bool:
    """Rows of events have labels too, such as a protocol. They are all one stream."""
    if len(rows.labels) < 2 or "time" not in rows.columns:
        return len(rows.labels) > 1 and says(rows.table.names[rows.roles.labels[0]], titles.LABEL)
    if says(rows.table.names[rows.roles.labels[0]], titles.LABEL):
        return True
    if options.kind in ("events", "flows") or "duration" in rows.columns or says(rows.title("size"), titles.EVENT):
        return False
    times, every = _first_series(rows)[0], rows.columns["time"]
    is_overlaid = np.sum((every >= times[0]) & (every <= times[-1])) > 1.3 * len(times)
    return bool(is_overlaid) and is_regular(times)
