"""Two ways to read an elasticity from samples: by a score, and by a difference."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxq.errors import InputError
from jaxq.model import check_question, check_stable, evident_values
from jaxq.sensitivities.parameters import Parameter, Question
from jaxq.sensitivities.samples import GROUPS, CommonSample

FIRST_BATCHES = 4
_MOST_RESTARTS = 5
# Scores can be all but constant. Their interval still allows for rounding, and for one odd path that has not shown.
_ROUNDING, _UNSEEN_SCORE = 1e-4, 25.0
# Until no group of paths has more than this share of the variance, the standard error may be too small.
_LARGEST_SHARE = 0.2


class Reading(NamedTuple):
    """`noise` falls with more paths and `doubt` does not. Both are standard errors."""

    value: float
    noise: float
    doubt: float
    is_even: bool
    batches: int

    @property
    def scale(self) -> float:
        return max(abs(self.value), 1.0)

    @property
    def std_error(self) -> float:
        return math.hypot(self.noise, self.doubt)


class GradientEstimator(abc.ABC):
    method: str
    # What to tell the user if more paths cannot narrow the interval.
    obstacle = "The method's own error is larger than was asked for. Raise rel_error."

    @abc.abstractmethod
    def read(self, batches: int) -> Reading:
        """From at least this many batches."""


@dataclasses.dataclass
class ScoreFunction(GradientEstimator):
    centre: CommonSample
    column: int
    bias: float
    method = "likelihood_ratio"

    def read(self, batches: int) -> Reading:
        self.centre.extend_to(batches)
        values, slopes = self.centre.sums()[:, [0, self.column]].T
        value = slopes.sum() / values.sum()
        doubt = math.hypot(self.centre.doubt, self.bias, _ROUNDING) * max(abs(value), 1.0)
        unseen = _UNSEEN_SCORE / self.centre.moments.total.paths
        return _reading(value, (slopes - value * values) / values.sum(), unseen, doubt)


@dataclasses.dataclass
class FiniteDifference(GradientEstimator):
    """The slope of the parabola through the logs of three samples.

    The step is to move the measure by about `change`, in logs. A larger one would be quicker, but biased.
    """

    parameter: Parameter
    question: Question
    centre: CommonSample
    sample_for: Callable[[Question], CommonSample]
    change: float
    guess: float
    restarts: int = 0
    method = "common_random_numbers"

    def __post_init__(self) -> None:
        self._samples: list[CommonSample] = []
        self._place(first_step(self.change, self.guess))

    def read(self, batches: int) -> Reading:
        while True:
            if not self._samples:
                self._samples = [self.sample_for(self.parameter.moved(self.question, shift)) for shift in self._shifts]
            for sample in (self.centre, *self._samples):
                sample.extend_to(batches)
            sums = np.array([sample.sums(batches)[:, 0] for sample in (self.centre, *self._samples)])
            reading, bias = self._reading(sums) if sums.any(1).all() else (None, math.inf)
            step = self._better_step(reading, bias) if reading else self._step / 4
            if step and self.restarts < _MOST_RESTARTS:
                self.restarts += 1
                self._place(step)
            elif reading:
                return reading
            else:
                return Reading(self.guess, 0.0, math.inf, True, batches)

    def _reading(self, sums: np.ndarray) -> tuple[Reading, float]:
        slope, bend = np.linalg.inv(np.vander([0.0, *self._shifts], increasing=True))[1:]
        logs, shares = np.log(sums.sum(1)), sums / sums.sum(1, keepdims=True)
        value, scale = slope @ logs, max(abs(slope @ logs), 1.0)
        # How far the slope turns within a step tells of the next term: for a logarithm it is a third of the square.
        turn = 2 * self._step * max(abs(bend @ logs) - 2 * np.linalg.norm(bend @ shares), 0.0)
        bias = min(turn**2 / scale / 3, turn)
        if bias > self.centre.doubt * scale:
            self.obstacle = "The measure jumps or bends sharply here, so it has no one slope."
        # The next path may be the first whose fate the step decides.
        unseen = 1 / (self.centre.moments.total.effective_number * sums.shape[1] / (GROUPS * len(self.centre)))
        return _reading(value, slope @ shares, unseen / self._step, math.hypot(self.centre.doubt * scale, bias)), bias

    def _better_step(self, reading: Reading, bias: float) -> float | None:
        least, most = (first_step(self.change, abs(reading.value) + side * 2 * reading.noise) for side in (1, -1))
        if bias > 0.6 * self.change**2 * reading.scale:
            return self._step / 2
        is_timid = least > 2 * self._step and not self.restarts and self._is_as_asked
        return first_step(self.change, reading.value) if is_timid or most < self._step / 1.3 else None

    def _place(self, step: float) -> None:
        self._shifts = shifts_for(self.parameter, self.question, step)
        self._step = abs(self._shifts[0])
        self._samples.clear()
        self._is_as_asked = self._step == step


def first_step(change: float, elasticity: float) -> float:
    return change / max(abs(elasticity), 2.0)


def shifts_for(parameter: Parameter, question: Question, step: float) -> tuple[float, float]:
    """One on each side, well clear of any end of the range. At such an end, both are on one side."""
    is_evident = not np.isnan(evident_values(*question)[0])

    def is_open(shift: float) -> bool:
        try:
            moved = parameter.moved(question, shift)
            check_question(*moved)
            check_stable(*moved)
        except InputError:
            return False
        value = evident_values(*moved)[0]
        return bool(value > 0 if is_evident else np.isnan(value))

    for sides in ((-1, 1), (-1, -2), (1, 2)):
        for size in step / 2.0 ** np.arange(8):
            if all(is_open(4 * side * size) for side in sides):
                return sides[0] * size, sides[1] * size
    raise InputError(parameter.name, "it cannot be moved either way", "Leave it out of parameters")


def _reading(value: float, influences: np.ndarray, unseen: float, doubt: float) -> Reading:
    squares = np.square(influences)
    # Influences are skewed, so the largest counts twice.
    variance = (squares.sum() + squares.max()) * len(squares) / (len(squares) - 1) + unseen**2
    is_even = bool(squares.max() <= _LARGEST_SHARE * variance)
    return Reading(float(value), math.sqrt(variance), doubt, is_even, len(squares) // GROUPS)
