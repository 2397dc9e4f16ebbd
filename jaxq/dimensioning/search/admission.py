"""The most sources, or the fewest servers, that meet a target.

Both are the highest whole place that passes. It is the count of sources, whose size is 1 over it, or minus that of
servers.
"""

import math

from jaxq.dimensioning.problem.axis import Axis, Bracket
from jaxq.dimensioning.search.oracle import FINEST, ConstraintOracle
from jaxq.dimensioning.surrogate.roots import log_formula
from jaxq.model import Estimate


def whole_size(axis: Axis, oracle: ConstraintOracle, widest: Bracket, log_size: float) -> tuple[float, Estimate]:
    """The size and its check, starting from `log_size`. The check fails only if the largest size allowed does."""
    least, most = round(_place(axis, widest.high)), round(_place(axis, widest.low))
    tried: dict[int, Estimate] = {}
    fits, fails, guess = least - 1, most + 1, _place(axis, log_size)
    while True:
        while fails - fits > 1:
            place = min(max(math.floor(guess), fits + 1), fails - 1)
            tried[place] = oracle.decide(axis, _size(place), _finest(axis, oracle, place))
            fits, fails = (place, fails) if tried[place].high <= axis.target else (fits, place)
            guess = _guess(axis, oracle, tried, place)
            if not fits - 1 < guess < fails + 1 or (len(tried) > 6 and len(tried) % 2):
                guess = (fits + min(fails, 3 * fits + 3) if place > 0 else fails + max(fits, 2 * fails - 2)) / 2
        if fits < least:
            return _size(least), tried[least]
        if (check := oracle.confirm(axis, _size(fits), tried[fits])).high <= axis.target:
            return _size(fits), check
        tried[fails := fits] = check
        fits = max((place for place in tried if place < fails), default=least - 1)
        guess = fails - 1


def _place(axis: Axis, log_size: float) -> float:
    return math.exp(-log_size) if axis.is_reversed else -math.exp(log_size)


def _size(place: int) -> float:
    return 1 / place if place > 0 else -place


def _finest(axis: Axis, oracle: ConstraintOracle, place: int) -> float:
    """A half-width that tells one place from the next."""
    per_place = abs(log_formula(axis, math.log(_size(place)))[1] / place)
    return max(min(oracle.rule.rel_error / 2, per_place / 4), FINEST)


def _guess(axis: Axis, oracle: ConstraintOracle, tried: dict[int, Estimate], place: int) -> float:
    """By the secant through the two telling estimates nearest the target, or else by the corrected formula."""
    gaps = {number: math.log(answer.value / axis.target) for number, answer in tried.items() if answer.low > 0}
    if place in gaps:
        for other in sorted(gaps, key=lambda number: abs(gaps[number])):
            rise = gaps[other] - gaps[place]
            noise = math.hypot(*(tried[number].std_error / tried[number].value for number in (place, other)))
            if rise * (other - place) > 0 and abs(rise) > 4 * noise:
                return place - gaps[place] * (other - place) / rise
    return _place(axis, oracle.root(axis))
