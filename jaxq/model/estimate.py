"""An answer with its accuracy."""

import dataclasses
import statistics
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from jaxq.display import Shown, doubt_rows
from jaxq.model.modes import Mode, mode_rows
from jaxq.units import Dimension, format_quantity, units_in_use


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate(Shown):
    """A value, and how sure it is. For an array of levels the first four fields are arrays.

    Attributes:
        value: The estimate. If the time ran out before any path overflowed, it is just `high`.
        low: The lower end of its confidence interval, or of the range of its numerical error.
        high: The upper end.
        std_error: Its standard error; 0 for an exact answer.
        reliable: Whether the interval is as narrow as was asked and can be trusted.
        notes: Why it is not reliable, and what to do.
        method: How it was computed.
        paths: The number of independent paths behind it.
        steps: The number of events simulated, tuning included.
        seconds: The time taken.
        modes: The main ways in which the queue overflows, largest first, if it was sampled. For an array of levels
            they are those of the highest.
        remark: Why no sampling was needed, if none was.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> found = jq.estimate(waits, jq.Tail(40))
        >>> print(f"{found.value:.0e}", found.low < found.value < found.high, found.reliable)
        1e-09 True True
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
    modes: tuple[Mode, ...] = ()
    remark: str = ""

    # An instance may have its own: what each value is called, its level, and the unit of a loss rate.
    _titles: ClassVar[tuple[str, ...]] = ()
    _levels: ClassVar[tuple[float, ...]] = ()
    _dimension: ClassVar[Dimension] = Dimension.NONE

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, form: str) -> str:
        """As its value would be. One that is not reliable gives its interval."""
        return ", ".join(self._figures("{}", lambda own: format(own, form))) if form else str(self)

    def __str__(self) -> str:
        figures = self._figures("{} [{}, {}]", self._text)
        if len(figures) > 1 and self._titles:
            figures = ["\n".join(map("{} = {}".format, self._titles, figures))]
        return " ".join([", ".join(figures) + " NOT RELIABLE." * (not self.reliable), *self.notes])

    def _rows(self) -> list[tuple[str, str]]:
        figures = self._figures("{}  ({} to {})", self._text)
        rows = list(zip(self._titles or ["Estimate"] * len(figures), figures, strict=True))
        rows += [("Method", self.method.replace("_", " ")), *[("Why", self.remark)] * bool(self.remark)]
        return [*rows, *mode_rows(self.modes), *doubt_rows(self.notes)]

    def _records(self) -> list[dict[str, Any]]:
        columns = {"measure": self._titles, "level": self._levels}
        figures = {name: np.ravel(getattr(self, name)).tolist() for name in ("value", "low", "high", "std_error")}
        rows = [
            {name: own[place] for name, own in (columns | figures).items() if len(own)}
            for place in range(np.size(self.value))
        ]
        return [row | {"reliable": self.reliable, "method": self.method} for row in rows]

    @property
    def _for_display(self) -> dict[str, Any]:
        return {"_titles": self._titles, "_levels": self._levels, "_dimension": self._dimension.name}

    def _of(self, measure: Any) -> Self:
        """Knowing what it is of."""
        own = dataclasses.replace(self)
        levels = np.ravel(getattr(measure, measure._level_field) if measure._level_field else []).tolist()
        vars(own).update(
            _levels=tuple(levels), _titles=tuple(measure._titles()), _dimension=units_in_use().of(measure._dimension)
        )
        return own

    def _text(self, number: float) -> str:
        return f"{number:.3g}" if self._dimension == Dimension.NONE else format_quantity(number, self._dimension, 3)

    def _figures(self, template: str, text: Callable[[float], str]) -> list[str]:
        """An answer that is not reliable shows only its interval, so that no number can be taken for the answer."""
        rows = zip(*map(np.ravel, (self.value, self.low, self.high)), strict=True)
        is_range = not self.reliable and np.any(self.std_error)
        return [("between {1} and {2}" if is_range else template).format(*map(text, row)) for row in rows]


def known(value: Any, method: str = "exact", remark: str = "") -> Estimate:
    """An answer with no error."""
    return Estimate(
        value=value, low=value, high=value, std_error=0.0 * value, reliable=True, method=method, remark=remark
    )


def z_score(confidence: float) -> float:
    """The half-width of a normal interval, in standard errors."""
    return statistics.NormalDist().inv_cdf((1 + confidence) / 2)


def assemble(levels: Any, parts: list[tuple[Any, Estimate]]) -> Estimate:
    """One answer in the shape of `levels`, from answers for the levels at each index or mask, from the lowest up."""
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
        modes=next((answer.modes for answer in reversed(answers) if answer.modes), ()),
        remark=" ".join(dict.fromkeys(answer.remark for answer in answers if answer.remark)),
    )
