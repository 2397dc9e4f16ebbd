"""An answer with its accuracy."""

import dataclasses
import statistics
from typing import Any

import numpy as np

from jaxq.display import Shown, doubt_rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate(Shown):
    """A value, and how sure it is. For an array of levels the first four fields are arrays.

    Attributes:
        value: The estimate.
        low: The lower end of its confidence interval, or of the range of its numerical error.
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

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        rows = zip(*map(np.ravel, (self.value, self.low, self.high)), strict=True)
        figures = ", ".join(f"{value:.3g} [{low:.3g}, {high:.3g}]" for value, low, high in rows)
        return " ".join([figures if self.reliable else f"{figures} NOT RELIABLE.", *self.notes])

    def _rows(self) -> list[tuple[str, str]]:
        rows = zip(*map(np.ravel, (self.value, self.low, self.high)), strict=True)
        figures = [("Estimate", f"{value:.3g}  ({low:.3g} to {high:.3g})") for value, low, high in rows]
        return [*figures, ("Method", self.method.replace("_", " ")), *doubt_rows(self.notes)]


def known(value: Any, method: str = "exact") -> Estimate:
    """An answer with no error."""
    return Estimate(value=value, low=value, high=value, std_error=0.0 * value, reliable=True, method=method)


def z_score(confidence: float) -> float:
    """The half-width of a normal interval, in standard errors."""
    return statistics.NormalDist().inv_cdf((1 + confidence) / 2)


def assemble(levels: Any, parts: list[tuple[Any, Estimate]]) -> Estimate:
    """One answer in the shape of `levels`, from answers for the levels at each index or mask."""
    figures = np.empty((4, np.size(levels)))
    for where, part in parts:
        for row, figure in zip(figures, (part.value, part.low, part.high, part.std_error), strict=True):
            row[where] = figure
    value, low, high, std_error = figures if np.ndim(levels) else map(float, figures[:, 0])
    answers = [part for _, part in parts]
    methods = dict.fromkeys(answer.method for answer in answers if answer.method != "exact")
    return Estimate(
        value=value,
        low=low,
        high=high,
        std_error=std_error,
        reliable=all(answer.reliable for answer in answers),
        notes=tuple(dict.fromkeys(note for answer in answers for note in answer.notes)),
        method=", ".join(methods) or "exact",
        paths=sum(answer.paths for answer in answers),
        steps=sum(answer.steps for answer in answers),
    )
