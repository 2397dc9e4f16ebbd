"""What the rows mean: their kind, and the unit of their sizes."""

import re

import numpy as np

from jaxq.errors import InputError
from jaxq.traces import counters
from jaxq.traces.cells import titles
from jaxq.traces.cells.size_units import SizeUnit, unconverted, unit_given, unit_of_title, window_in
from jaxq.traces.cells.titles import says, says_counter, says_rate
from jaxq.traces.options import Options
from jaxq.traces.rows import Rows
from jaxq.traces.series import first_series, is_regular
from jaxq.units import Dimension

_OF_CELLS = {Dimension.RATE: (Dimension.WORK, 1.0), Dimension.FREQUENCY: (Dimension.NONE, 1.0)}
# A day's load can rise for hours, so a plain "total" needs this many rises to be a counter.
_SURE_RISES = 20


def title_of(rows: Rows, names: list[str]) -> str:
    """That of the sizes. A column that is only called "value" goes by the name of its series."""
    return titles.without_labels(names[0] if _is_monitoring(rows, names) else rows.title("size"))


def size_unit(rows: Rows, options: Options, names: list[str]) -> SizeUnit:
    if "size" not in rows.readers:
        return SizeUnit("each row counts 1")
    title, given = title_of(rows, names), unit_given(options.size_unit) if options.size_unit else None
    if dimension := getattr(rows.readers["size"], "dimension", None):
        unit = SizeUnit("as each cell says", 1.0, *_OF_CELLS.get(dimension, (dimension, None)))
    elif given:
        unit = given
    elif rows.table.is_from_wireshark and title.lower() == "length":
        unit = SizeUnit("bytes", 1.0, Dimension.WORK)
    else:
        of_series = (unit_of_title(name) for name in names[:1])
        found = unit_of_title(title) or next(
            (own for own in of_series if own and own.dimension == Dimension.WORK), None
        )
        unit = unconverted(found or SizeUnit("in their own unit"), title)
        if unclear := re.search(r"(?<![A-Za-z])[kmgt]b(?![A-Za-z/])", title):
            remedy = f"--size-unit {unclear[0][0].upper()}B or {unclear[0][0].upper()}bit"
            rows.warnings.append(f"{unclear[0]!r} in the title may be bits or bytes. Say which ({remedy}).")
    window, is_sum = window_in(title)
    if is_sum and unit.period is None:
        return unit._replace(words=f"{unit.words}, in a window of {window:g} s", period=window, window=window)
    if unit.period is None and re.search(r"(increase|delta|sum_over_time)\(.*\[\$(?!__interval)", title):
        cause = f"column {title[:100]!r} is a sum over a window whose length the file does not give"
        raise InputError("size_unit", cause, "Give it with the unit, as in --size-unit B/5min or --size-unit /5min")
    return unit._replace(window=window)


def kind_of(rows: Rows, options: Options, names: list[str], unit: SizeUnit) -> str:
    if unit.window and unit.period == unit.window and options.kind in (None, "amounts"):
        return "rates"
    if options.kind or "duration" in rows.columns:
        return _checked(rows, options.kind or "flows", unit)
    if "size" not in rows.readers or "kind" in rows.table.known:
        return rows.table.known.get("kind", "events") if "size" in rows.readers else "events"
    (times, values), title = first_series(rows), title_of(rows, names)
    is_monitoring, rises = _is_monitoring(rows, names), counters.rises_of(values)
    # The words in a metric's name tell what is counted, not how.
    is_metric = (is_monitoring or says_counter(title)) and not titles.is_formula(title) and " " not in title.strip()
    is_rate = unit.period is not None or says_rate(title) or any(says_rate(own.partition("{")[0]) for own in names[:1])
    is_service = unit.dimension == Dimension.TIME and says(title, titles.SPANS, titles.DURATION)
    is_event = (is_service or says(title, titles.EVENT)) and not (is_metric or is_monitoring)
    is_high = bool(rises) and counters.stands_high(values)
    is_plain = not (is_rate or is_event or titles.is_formula(title))
    is_total = says_counter(title) or (rises >= _SURE_RISES and says(title, {"total"}))
    if (is_metric or is_plain) and rises and (is_total or (is_high and rises >= counters.LEAST_RISES)):
        return "counter"
    if is_rate:
        return "rates"
    may_be_total = is_plain and (rises >= counters.LEAST_RISES - 1 or is_high or (is_total and not np.ptp(values)))
    may_be_total |= is_total and counters.may_wrap(values)
    if is_event or not (is_regular(times) or is_monitoring or options.interval or is_high):
        return "events"
    is_amount = unit.dimension == Dimension.WORK or says(title, titles.AMOUNT) or titles.is_formula(title)
    if is_amount and not (may_be_total or is_monitoring):
        return "amounts"
    raise InputError(
        "kind",
        f"the rows are a series, and column {rows.title('size')!r} may be a rate or the amount in each step"
        + ", or a running total" * bool(may_be_total or rises),
        "Say which (--kind rates, --kind amounts or --kind counter; --kind events if each row arrives at once)",
    )


def _checked(rows: Rows, kind: str, unit: SizeUnit) -> str:
    """A value for each period is an amount only if the rows are a period apart."""
    if unit.period is None or kind == "rates" or (unit.dimension == Dimension.NONE and kind in ("counter", "events")):
        return kind
    step = np.median(np.diff(np.unique(first_series(rows)[0][:1000])[:1000]).tolist() or [0.0])
    if kind == "amounts" and abs(step / unit.period - 1) < 0.15:
        return kind
    raise InputError("size_unit", f"the sizes are a rate ({unit.words}), but are read as {kind}", "Use --kind rates")


def _is_monitoring(rows: Rows, names: list[str]) -> bool:
    return bool(names) and titles.words_of(rows.title("size")) in (["value"], ["values"])
