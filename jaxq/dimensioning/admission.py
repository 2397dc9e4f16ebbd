"""The most sources that meet a target. The size on the axis is 1 over their count."""

import math

from jaxq.dimensioning.axis import Axis, Bracket
from jaxq.dimensioning.judge import FINEST, Judge
from jaxq.dimensioning.steering import log_formula
from jaxq.model.estimate import Estimate


def most_sources(axis: Axis, judge: Judge, widest: Bracket, log_size: float) -> tuple[float, Estimate]:
    """The size and its check, starting from `log_size`. The check fails only if the least count allowed does."""
    least, most = round(math.exp(-widest.high)), round(math.exp(-widest.low))
    tried: dict[int, Estimate] = {}
    fits, fails, guess = least - 1, most + 1, math.exp(-log_size)
    while True:
        while fails - fits > 1:
            count = min(max(math.floor(guess), fits + 1), fails - 1)
            tried[count] = judge.decide(axis, 1 / count, _finest(axis, judge, count))
            fits, fails = (count, fails) if tried[count].high <= axis.target else (fits, count)
            guess = _guess(axis, judge, tried, count)
            if not fits - 1 < guess < fails + 1 or (len(tried) > 6 and len(tried) % 2):
                guess = (fits + min(fails, 3 * fits + 3)) / 2
        if fits < least:
            return 1 / least, tried[least]
        if (check := judge.confirm(axis, 1 / fits, tried[fits])).high <= axis.target:
            return 1 / fits, check
        tried[fails := fits] = check
        fits = max((count for count in tried if count < fails), default=least - 1)
        guess = fails - 1


def _finest(axis: Axis, judge: Judge, count: int) -> float:
    """A half-width that tells one count from the next."""
    per_source = abs(float(log_formula(axis, -math.log(count))[1])) / count
    return max(min(judge.goal.rel_error / 2, per_source / 4), FINEST)


def _guess(axis: Axis, judge: Judge, tried: dict[int, Estimate], count: int) -> float:
    """By the secant through the two telling estimates nearest the target, or else by the corrected formula."""
    gaps = {number: math.log(answer.value / axis.target) for number, answer in tried.items() if answer.low > 0}
    if count in gaps:
        for other in sorted(gaps, key=lambda number: abs(gaps[number])):
            rise = gaps[other] - gaps[count]
            noise = math.hypot(*(tried[number].std_error / tried[number].value for number in (count, other)))
            if rise * (other - count) > 0 and abs(rise) > 4 * noise:
                return count - gaps[count] * (other - count) / rise
    return math.exp(-judge.root(axis))
