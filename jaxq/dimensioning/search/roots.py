"""Corrects the formula's size by importance sampling, then checks it with random numbers that the search never saw.

Everything is in logs: the size, and the measure, which falls as the size grows.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxq.dimensioning.problem.axis import Axis, Bracket
from jaxq.dimensioning.problem.ranges import cliff_of, limit_sizes
from jaxq.dimensioning.search.oracle import FINEST, ROUGH, ConstraintOracle, Located, Tolerance, Unfinished
from jaxq.dimensioning.surrogate.roots import LEAST_LOG, solve_formula
from jaxq.model import Estimate

_MOST_PROBES = 60
# The size's tolerance must hold the check's interval, a margin, and the noise of the search: this many half-widths.
_SPREAD = 3.4
_LARGEST_STEP = math.log(8)
# A half-width below this is slow to reach, so a search takes any slack in its tolerance first.
_CHEAP = 0.012


class Probe(NamedTuple):
    log_size: float
    log_value: float
    noise: float
    log_formula: float
    formula_slope: float


@dataclasses.dataclass
class Search:
    """One search for the least size on `axis`, within `widest`, that meets its target."""

    axis: Axis
    oracle: ConstraintOracle
    tolerance: Tolerance
    widest: Bracket
    probes: list[Probe] = dataclasses.field(default_factory=list)
    failed_checks: int = 0

    def __post_init__(self) -> None:
        self._bracket = self.widest
        self._slope = self._hint = self.oracle.slopes.get(self.axis.variable)

    def locate(self, log_size: float) -> Located:
        """Starts from `log_size`."""
        return self._close_in(self._probe(log_size, self._rough if self._hint else ROUGH, "trying")[0])

    def solve(self, log_size: float) -> tuple[float, Estimate]:
        """The size and its check. That fails only at the top of the range, when no size meets the target."""
        while True:
            probe, check = self._probe(log_size, self._fine, "checking")
            is_pinned = log_size - self._bracket.low < self._tolerance / 2
            if check.high <= self.axis.target and (is_pinned or self._excess(probe) < 1.1 * self._tolerance):
                return self._size(log_size), check
            if check.high > self.axis.target and log_size >= self.widest.high:
                return self._size(log_size), check
            # Each failed check widens the margin, so that repeated checks cannot pass a design by luck.
            self.failed_checks += check.high > self.axis.target
            if check.high > self.axis.target and log_size >= self._bracket.high:
                self._bracket = Bracket(self._bracket.low, self.widest.high)
            log_size = self._close_in(probe).log_size

    def _close_in(self, probe: Probe) -> Located:
        """Steps until the size can be told from the last probe."""
        while True:
            gap = probe.log_value - self._aim
            self._narrow(probe, gap)
            low, high = self._bracket
            if probe.log_size >= self.widest.high and gap > 0:
                return Located(high, gap / max(-(self._slope or probe.formula_slope), 1.0))
            if high - low < self._tolerance / 4 or (probe.log_size <= self.widest.low and gap < 0):
                return Located(low if probe.log_size <= self.widest.low and gap < 0 else high)
            log_size = self._next(probe, gap)
            doubt = math.hypot(probe.noise, gap / (3 if self._slope == self._hint else 4))
            if self._slope and doubt < min(self._unit, 0.15) and low < log_size < high:
                return Located(log_size)
            probe, _ = self._probe(log_size, self._rough if self._slope and abs(gap) < 1 else ROUGH, "trying")

    @property
    def _steepness(self) -> float:
        return abs(self._slope or (self.probes[-1].formula_slope if self.probes else 1.0))

    @property
    def _tolerance(self) -> float:
        return min(max(_SPREAD * _CHEAP / (self._steepness + 1e-9), self.tolerance.wanted), self.tolerance.allowed)

    @property
    def _unit(self) -> float:
        """The half-width that the tolerance has room for."""
        return max(self._steepness * self._tolerance / _SPREAD, FINEST)

    @property
    def _fine(self) -> float:
        return min(self._unit, self.oracle.rule.rel_error)

    @property
    def _rough(self) -> float:
        return min(1.6 * self._unit, ROUGH)

    @property
    def _aim(self) -> float:
        """Far enough under the target for most checks to pass at the first try."""
        margin = self._fine + (1.1 + 0.3 * max(self.failed_checks - 1, 0)) * min(self._unit, 0.12)
        return math.log(self.axis.target) - margin

    def _size(self, log_size: float) -> float:
        # At the top of the range, exp(log(peak rate)) must not round to just under the peak rate.
        return math.exp(log_size) * (1 + 1e-14 * (log_size >= self.widest.high))

    def _probe(self, log_size: float, precision: float, doing: str) -> tuple[Probe, Estimate]:
        if len(self.probes) >= _MOST_PROBES:
            raise Unfinished(
                "target", f"the search did not converge in {_MOST_PROBES} estimates", "Raise the tolerance"
            )
        answer = self.oracle.estimate(self.axis, self._size(log_size), precision, doing)
        value, slope = self.oracle.formula
        if answer.low > 0:
            probe = Probe(log_size, math.log(answer.value), answer.std_error / answer.value, value, slope)
        else:
            probe = Probe(log_size, LEAST_LOG, 0.0, value, slope)
        self.probes.append(probe)
        self._slope = self._measured_slope(probe) or (self._hint if len(self.probes) < 3 and answer.low > 0 else None)
        if self._slope:
            self.oracle.slopes[self.axis.variable] = self._slope
        return probe, answer

    def _narrow(self, probe: Probe, gap: float) -> None:
        low, high = self._bracket
        if gap > 3 * probe.noise and probe.log_size < high:
            self._bracket = Bracket(max(low, probe.log_size), high)
        elif gap < -3 * probe.noise and probe.log_size > low:
            self._bracket = Bracket(low, min(high, probe.log_size))

    def _partner(self, probe: Probe) -> Probe | None:
        """The nearest probe that differs from this one by much more than noise, or else is far off on a plateau."""

        def is_telling(other: Probe) -> bool:
            step, fall = other.log_size - probe.log_size, probe.log_value - other.log_value
            is_clear = step * fall > 0 and abs(fall) > 5 * math.hypot(probe.noise, other.noise)
            return min(probe.log_value, other.log_value) > LEAST_LOG and (is_clear or abs(step) > 0.5)

        return min(
            filter(is_telling, self.probes), key=lambda other: abs(other.log_size - probe.log_size), default=None
        )

    def _measured_slope(self, probe: Probe) -> float | None:
        """If there is a partner near enough for it to be local."""
        other = self._partner(probe)
        if other is None:
            return None
        step, rise = other.log_size - probe.log_size, other.log_value - probe.log_value
        is_local = abs(step) < 2 * self.tolerance.wanted or (abs(rise) < 2.5 and abs(step) < 1.01 * _LARGEST_STEP)
        return min(rise / step, -math.hypot(probe.noise, other.noise) / abs(step)) if is_local else None

    def _excess(self, probe: Probe) -> float:
        """By how much the size is larger than the least that meets the target."""
        spare = math.log(self.axis.target) - probe.log_value - (_SPREAD * FINEST if self._unit <= FINEST else 0.0)
        return (spare - 0.3 * self.failed_checks * self._fine) / max(self._steepness, 1e-9)

    def _next(self, probe: Probe, gap: float) -> float:
        low, high = self._bracket
        if self._slope and (abs(gap) < 1 or self._slope != self._hint):
            step = -gap / self._slope
        else:
            # Near the target but with no slope yet, step aside far enough to measure one.
            step = self._formula_step(probe, gap if abs(gap) > 0.7 else math.copysign(0.7, gap))
        moved = probe.log_size + min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
        is_stalled = len(self.probes) % 4 == 0 and len(self.probes) > 6 and abs(gap) > 0.7
        if low + 1e-4 < moved < high - 1e-4 and step and not is_stalled:
            return moved
        end = high if gap > 0 else low
        moved = (probe.log_size + end) / 2 if (wall := self._untried_wall(end)) is None else wall
        return min(max(moved, probe.log_size - _LARGEST_STEP), probe.log_size + _LARGEST_STEP)

    def _untried_wall(self, end: float) -> float | None:
        """The answer often lies right at a limit or a cliff, so those are tried before halving the way there."""
        if any(math.isclose(math.exp(end), size) for size in limit_sizes(self.axis)):
            wall = end
        elif math.isclose(math.exp(end), cliff_of(self.axis)):
            wall = end - self._tolerance / 5
        else:
            return None
        return None if any(abs(probe.log_size - wall) < 1e-9 for probe in self.probes) else wall

    def _formula_step(self, probe: Probe, gap: float) -> float:
        """The step on the formula, shifted to pass through this probe and stretched to pass through its partner."""
        other, stretch = self._partner(probe), 1.0
        if min(probe.log_formula, probe.log_value) <= LEAST_LOG:
            return 0.0
        if other is not None and (rise := other.log_value - probe.log_value):
            stretch = (other.log_formula - probe.log_formula) / rise
            if not 0.02 < stretch < 50:
                return -gap * (other.log_size - probe.log_size) / rise
        log_target = probe.log_formula - stretch * gap
        return solve_formula(self.axis, log_target, self._bracket, probe.log_size, 1e-4) - probe.log_size
