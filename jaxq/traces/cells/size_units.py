"""The unit of a column of sizes, from its title. That may be a query, with a window and a conversion."""

import math
import re
from typing import NamedTuple

from jaxq.traces.cells import titles
from jaxq.traces.cells.titles import period_in, says, unit_in
from jaxq.units import Dimension, unit_named

_SCALES = {"thousands": 1e3, "000s": 1e3, "millions": 1e6, "billions": 1e9}
_NUMBER = r"\d[\d.]{0,15}(?:e\d\d?)?"
_FACTORS = re.compile(rf"(?<![\w.])({_NUMBER})\s?\*|([*/\u00d7])\s?({_NUMBER})(?![\w.]|\s?[a-z])")
# Any other factor, such as one for growth, is part of the traffic.
_CONVERSIONS = {8, 60, 3600, 86_400, 125, 125_000, 1e3, 1e6, 1e9, 2**10, 2**20, 2**30}


class SizeUnit(NamedTuple):
    """A value stands for this `size` of data (WORK), of TIME or of its own kind (NONE), in each `period` if it has one.

    It is a mean or a sum over the `window` before its time, if it has one.
    """

    words: str
    size: float = 1.0
    dimension: Dimension = Dimension.NONE
    period: float | None = None
    window: float = 0.0


def unit_given(text: str) -> SizeUnit | None:
    """Such as "kB", "Mbit/s", "min", "/h" or "B/5min"."""
    if (found := unit_named(text)) and found[1] in (Dimension.WORK, Dimension.TIME):
        return SizeUnit(text, *found)
    if (period := period_in(text)) and text.strip().endswith(period[0]):
        if (rest := text.replace(period[0], "").strip()) in ("", "1"):
            return SizeUnit(text, period=period[1])
        if (work := unit_named(rest)) and work[1] == Dimension.WORK:
            return SizeUnit(text, *work, period[1])
    return SizeUnit(text, found[0], Dimension.WORK, 1.0) if found and found[1] == Dimension.RATE else None


def unit_of_title(title: str) -> SizeUnit | None:
    period = period_in(title := titles.without_labels(title))
    scale = next(((word, _SCALES[word]) for word in titles.words_of(title) if word in _SCALES), ("", 1.0))
    found = unit_in(title, Dimension.WORK, Dimension.RATE) or (
        period and unit_in(title.replace(period[0], ""), Dimension.WORK)
    )
    if not (found or period or says(title, titles.AMOUNT) or titles.says_rate(title) or titles.says_counter(title)):
        found = unit_in(title, Dimension.TIME)
    if found and found[2] == Dimension.RATE:
        unit = unit_given(found[0]) or SizeUnit(found[0], found[1], Dimension.WORK, 1.0)
    elif period:
        words = f"{found[0] if found else 'its own unit'} in each {period[1]:,g} s"
        unit = SizeUnit(words, *(found[1:] if found else (1.0, Dimension.NONE)), period[1])
    elif found or scale[0]:
        unit = SizeUnit(*found) if found else SizeUnit("in their own unit")
    else:
        return None
    return unit._replace(words=unit.words + f", in {scale[0]}" * bool(scale[0]), size=unit.size * scale[1])


def unconverted(unit: SizeUnit, title: str) -> SizeUnit:
    """Takes back a change of units, such as the "* 8" that makes bits of a metric in bytes."""
    factors = []
    for before, sign, after in _FACTORS.findall(titles.without_labels(title)):
        if (before or after).count(".") < 2 and (number := float(before or after)) in _CONVERSIONS:
            factors.append(1 / number if sign == "/" else number)
    if (factor := math.prod(factors)) == 1 or not 1e-30 < factor < 1e30:
        return unit
    words = "bits, since the title multiplies bytes by 8" if (factor, unit.size) == (8, 1) else None
    return unit._replace(words=words or f"{unit.words}, times {factor:g} as the title says", size=unit.size / factor)


def window_in(title: str) -> tuple[float, bool]:
    """That of a query such as rate(x[5m]), or 0. Also whether the value is a sum over it."""
    found = re.search(r"(\w+)\s*\([^()\[]*\[((?:\d{1,6}(?:ms|[smhdw]))+)", titles.without_labels(title))
    if not found or found[1] in ("irate", "idelta"):
        return 0.0, False
    seconds = sum(int(count) * titles.SECONDS[unit] for count, unit in re.findall(r"(\d+)(ms|[smhdw])", found[2]))
    return seconds, seconds > 0 and found[1] in ("increase", "delta", "sum_over_time", "count_over_time")
