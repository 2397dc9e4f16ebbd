"""The answer of a simulation."""

import dataclasses
import statistics
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate:
    """A value, and how sure it is. For an array of levels the first four fields are arrays.

    Attributes:
        value: The estimate.
        low: The lower end of its confidence interval.
        high: The upper end.
        std_error: Its standard error; 0 for an exact answer.
        reliable: Whether the interval is as narrow as was asked and can be trusted.
        notes: Why it is not reliable, and what to do.
        method: How it was computed.
        paths: The number of independent paths behind it.
        steps: The number of events simulated, tuning included.
        seconds: The time taken.
    """

    value: Any
    low: Any
    high: Any
    std_error: Any
    reliable: bool
    notes: tuple[str, ...] = ()
    method: str
    paths: int = 0
    steps: int = 0
    seconds: float = 0.0

    def __str__(self) -> str:
        rows = zip(*map(np.ravel, (self.value, self.low, self.high)), strict=True)
        figures = ", ".join(f"{value:.3g} [{low:.3g}, {high:.3g}]" for value, low, high in rows)
        return " ".join([figures if self.reliable else f"{figures} NOT RELIABLE.", *self.notes])


def known(value: Any, method: str = "exact") -> Estimate:
    """An answer with no error."""
    return Estimate(value=value, low=value, high=value, std_error=0.0 * value, reliable=True, method=method)


def z_score(confidence: float) -> float:
    """The half-width of a normal interval, in standard errors."""
    return statistics.NormalDist().inv_cdf((1 + confidence) / 2)
