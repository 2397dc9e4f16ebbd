"""Series of bins: which of several to take, and where they have gaps."""

import numpy as np

from jaxq.errors import InputError
from jaxq.traces import counters
from jaxq.traces.cells import titles
from jaxq.traces.cells.titles import says
from jaxq.traces.options import SERIES, Options
from jaxq.traces.rows import Rows
from jaxq.units import Dimension, format_quantity

_SHOWN = 30
# A step this many times the usual one nearby leaves a gap.
_GAP = 1.5
# A router passes a packet on within this time. If so many rows have such a twin, they are not there by chance.
_FORWARDING, _MOST_TWINS = 0.01, 0.3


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
        if len(names) > 1 and _has_interfaces(rows):
            rows.notes.append(f"The rows of {len(names)} interfaces are added up. To take one, name it (--series 1).")
        rows.columns.pop("label", None)
        return names if len(names) == 1 and not _has_interfaces(rows) else []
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
        cause += ": its interfaces see the same packets, which would count twice" * (
            wanted is None and _has_twins(rows)
        )
        remedy = "Pick one by its number or a part of its name (--series 1), or add them up (--series sum):"
        raise InputError("series", cause, remedy + "".join(listed[:_SHOWN]) + "\n  and more" * (len(listed) > _SHOWN))
    rows.drop("other series", rows.columns["label"] != rows.labels[matches[0]])
    del rows.columns["label"]
    return matches


def spread(rows: Rows, kind: str, interval: float | None, *, ends_steps: bool) -> None:
    """Gives each row of a series its "duration" and makes its "size" an amount. Notes what is uneven."""
    assert kind in SERIES
    columns = rows.columns
    labels, _ = columns.pop("label", None), columns.pop("after a skip")
    if labels is None:
        groups = [(columns["time"], columns["size"])]
    else:
        order = np.argsort(labels, kind="stable")
        groups = [
            (columns["time"][own], columns["size"][own])
            for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        ]
    notes: list[str] = []
    bins = [_bins(*group, kind, interval, ends_steps, notes, rows.warnings) for group in groups]
    for role, parts in zip(("time", "size", "duration"), zip(*bins, strict=True), strict=True):
        columns[role] = np.concatenate(parts) if len(parts) > 1 else parts[0]
    if len(bins) > 1:
        rows.keep(np.argsort(columns["time"], kind="stable"))
    rows.notes += (
        notes if len(notes) < 7 else [*notes[:5], f"There are {len(notes) - 5} more such notes on other series."]
    )


def _bins(
    times: np.ndarray,
    values: np.ndarray,
    kind: str,
    interval: float | None,
    ends_steps: bool,
    notes: list[str],
    warnings: list[str],
) -> tuple[np.ndarray, ...]:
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
        return counters.increases(times, values, notes, warnings)
    lengths = np.where(is_gap | ((steps < usual / 2) & (kind == "amounts")), usual, steps)
    durations = np.append(usual[0], lengths) if ends_steps else np.append(lengths, usual[-1])
    amounts = values * durations if kind == "rates" else values
    return np.maximum.accumulate(times - durations) if ends_steps else times, amounts, durations


def span_text(seconds: float) -> str:
    if seconds < 120:
        return format_quantity(seconds, Dimension.TIME)
    size, unit = (60, "min") if seconds < 7200 else (3600, "h") if seconds < 172_800 else (86_400, "days")
    return f"{seconds / size:.4g} {unit}"


def _after(seconds: float) -> str:
    return f"{span_text(seconds)} from the start" if seconds else "the start"


def _usual(steps: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return ndimage.median_filter(steps, min(9, 2 * len(steps) - 1), mode="mirror")


def first_series(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    times, values, labels = rows.columns["time"], rows.columns["size"], rows.columns.get("label")
    chosen = slice(None) if labels is None else labels == np.bincount(labels.clip(0)).argmax()
    return times[chosen], values[chosen]


def _is_stacked(rows: Rows, options: Options) -> bool:
    """Rows of events have labels too, such as a protocol. They are all one stream."""
    if len(rows.labels) < 2 or "time" not in rows.columns:
        return len(rows.labels) > 1 and says(rows.table.names[rows.roles.labels[0]], titles.LABEL)
    if says(rows.table.names[rows.roles.labels[0]], titles.LABEL) or _has_twins(rows):
        return True
    kind = options.kind or rows.table.known.get("kind", None if "size" in rows.readers else "events")
    if kind in ("events", "flows") or "duration" in rows.columns or says(rows.title("size"), titles.EVENT):
        return False
    times, every = first_series(rows)[0], rows.columns["time"]
    is_overlaid = np.sum((every >= times[0]) & (every <= times[-1])) > 1.3 * len(times)
    return bool(is_overlaid) and is_regular(times)


def _has_interfaces(rows: Rows) -> bool:
    return len(rows.roles.labels) == 1 and says(rows.table.names[rows.roles.labels[0]], titles.INTERFACE)


def _has_twins(rows: Rows) -> bool:
    """Whether many packets have one of their length on another interface, at nearly the same time."""
    if not (_has_interfaces(rows) and "time" in rows.columns and says(rows.title("size"), titles.EVENT)):
        return False
    times, sizes, labels = (rows.columns[role][:100_000] for role in ("time", "size", "label"))
    order = np.lexsort((times, sizes))
    is_twin = (np.diff(sizes[order]) == 0) & (np.diff(labels[order]) != 0) & (np.diff(times[order]) < _FORWARDING)
    return bool(2 * is_twin.mean() > _MOST_TWINS)
