"""Corrects the formula's size by importance sampling, then checks it with random numbers that the search never saw.

Everything is in logs: the size, and the measure, which falls as the size grows.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxq import progress
from jaxq.dimensioning.axis import Axis, Bracket
from jaxq.dimensioning.steering import LEAST_LOG, log_formula, solve_formula
from jaxq.errors import TargetError
from jaxq.estimation.estimator import Estimator
from jaxq.estimation.sampling import Run
from jaxq.estimation.stopping import Goal
from jaxq.model.estimate import Estimate

_MOST_PROBES = 60
_ROUGH = 0.15
_FINEST = 0.003
# The search aims this many half-widths under the target, so that most checks pass at the first try.
_MARGIN = 1.9
# The size's tolerance must hold that margin and the noise of the search, in half-widths.
_SPREAD = 3.4
_LARGEST_STEP = math.log(8)


class Probe(NamedTuple):
    log_size: float
    log_value: float
    noise: float
    log_formula: float
    formula_slope: float


@dataclasses.dataclass
class Search:
    """One search for the least size on `axis` that meets `target`, to within the share `tolerance` of that size."""

    axis: Axis
    target: float
    tolerance: float
    goal: Goal
    run: Run
    bracket: Bracket
    probes: list[Probe] = dataclasses.field(default_factory=list)
    estimator: Estimator = dataclasses.field(default_factory=Estimator)

    def solve(self, log_size: float) -> tuple[float, Estimate]:
        """The size and its check, starting from the formula's `log_size`."""
        precision, is_check, checks = max(_ROUGH, self.goal.rel_error), False, 0
        widest = self.bracket
        for _ in range(_MOST_PROBES):
            # At the top of the range, exp(log(peak rate)) must not round to just under the peak rate.
            size = math.exp(log_size) * (1 + 1e-14 * (log_size >= widest.high))
            answer = self.estimate(size, precision, "checking" if is_check else "trying")
            probe = self._record(log_size, answer)
            is_pinned = log_size - self.bracket.low < self.tolerance / 2
            if is_check:
                if answer.high <= self.target and (is_pinned or self._excess(probe) < 1.2 * self.tolerance):
                    return size, answer
                checks += 1

            slope = self._slope(probe)
            fine = min(self.goal.rel_error, max(abs(slope or probe.formula_slope) * self.tolerance / _SPREAD, _FINEST))
            # Each failed check widens the margin, so that repeated checks cannot pass a design by luck.
            gap = probe.log_value - (math.log(self.target) - (_MARGIN + 0.3 * checks) * fine)
            self._narrow(probe, gap)
            if self.bracket.high - self.bracket.low < self.tolerance / 4:
                log_size, precision, is_check = self.bracket.high, fine, True
                continue
            log_size = self._next(probe, gap, slope)
            is_close = (
                abs(gap) < max(3 * fine, 1.5 * probe.noise) or abs(log_size - probe.log_size) < self.tolerance / 8
            )
            is_check = slope is not None and is_close and precision <= 1.25 * fine
            precision = fine if slope is not None and abs(gap) < 1 else max(_ROUGH, fine)
        raise TargetError("target", f"the search did not settle in {_MOST_PROBES} estimates", "Raise the tolerance")

    def estimate(self, size: float, precision: float, doing: str) -> Estimate:
        """A reliable estimate at `size`. Every call draws fresh random numbers."""
        with progress.step(f"{doing} {self.axis.vary} {self.axis.value(size):.5g}"):
            answer = self.estimator(*self.axis.at(size), self.goal._replace(rel_error=precision), self.run)
        if not answer.reliable:
            raise TargetError(
                "target",
                f"no design could be checked in the time allowed. The search had reached a {self.axis.vary} of "
                f"{self.axis.value(size):.5g}, unchecked",
                "Raise max_seconds or the tolerance"
                + (", or vary the capacity: a buffer helps little against heavy tails" * (self.axis.vary == "buffer")),
            )
        return answer

    def _record(self, log_size: float, answer: Estimate) -> Probe:
        value, slope = map(float, log_formula(self.axis, log_size))
        if answer.value > 0:
            probe = Probe(log_size, math.log(answer.value), answer.std_error / answer.value, value, slope)
        else:
            probe = Probe(log_size, LEAST_LOG, 0.0, value, slope)
        self.probes.append(probe)
        return probe

    def _narrow(self, probe: Probe, gap: float) -> None:
        low, high = self.bracket
        if gap > 3 * probe.noise and probe.log_size < high:
            self.bracket = Bracket(max(low, probe.log_size), high)
        elif gap < -3 * probe.noise and probe.log_size > low:
            self.bracket = Bracket(low, min(high, probe.log_size))

    def _partner(self, probe: Probe) -> Probe | None:
        """The nearest probe that differs from this one by much more than noise, or else is far off on a plateau."""

        def is_telling(other: Probe) -> bool:
            step, fall = other.log_size - probe.log_size, probe.log_value - other.log_value
            is_clear = step * fall > 0 and abs(fall) > 5 * math.hypot(probe.noise, other.noise)
            return min(probe.log_value, other.log_value) > LEAST_LOG and (is_clear or abs(step) > 0.5)

        return min(
            filter(is_telling, self.probes), key=lambda other: abs(other.log_size - probe.log_size), default=None
        )

    def _slope(self, probe: Probe) -> float | None:
        """The measured slope, if there is a partner near enough for it to be local."""
        other = self._partner(probe)
        if other is None:
            return None
        step, rise = other.log_size - probe.log_size, other.log_value - probe.log_value
        is_local = abs(step) < 2 * self.tolerance or (abs(rise) < 2.5 and abs(step) < 1.01 * _LARGEST_STEP)
        return min(rise / step, -math.hypot(probe.noise, other.noise) / abs(step)) if is_local else None

    def _excess(self, probe: Probe) -> float:
        """By how much the size is larger than the least that meets the target."""
        slope = self._slope(probe) or probe.formula_slope
        spare = math.log(self.target) - probe.log_value - _SPREAD * _FINEST
        return spare / max(-slope, 1e-9)

    def _next(self, probe: Probe, gap: float, slope: float | None) -> float:
        low, high = self.bracket
        if slope is not None:
            step = -gap / slope
        else:
            # Near the target but with no slope yet, step aside far enough to measure one.
            step = self._formula_step(probe, gap if abs(gap) > 0.7 else math.copysign(0.7, gap))
        moved = probe.log_size + min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
        is_stalled = len(self.probes) % 4 == 0 and len(self.probes) > 6 and abs(gap) > 0.7
        if low < moved < high and step and not is_stalled:
            return moved
        halfway = (probe.log_size + (high if gap > 0 else low)) / 2
        return min(max(halfway, probe.log_size - _LARGEST_STEP), probe.log_size + _LARGEST_STEP)

    def _formula_step(self, probe: Probe, gap: float) -> float:
        """The step on the formula, shifted to pass through this probe and stretched to pass through its partner."""
        other, stretch = self._partner(probe), 1.0
        if min(probe.log_formula, probe.log_value) <= LEAST_LOG:
            return 0.0
        if other is not None and (rise := other.log_value - probe.log_value):
            stretch = (other.log_formula - probe.log_formula) / rise
            if not 0.02 < stretch < 50:
                return -gap * (other.log_size - probe.log_size) / rise
        return (
            solve_formula(self.axis, probe.log_formula - stretch * gap, self.bracket, probe.log_size) - probe.log_size
        )
