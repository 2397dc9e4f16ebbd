"""What `fit` returns."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

from jaxq.display import Shown, doubt_rows
from jaxq.errors import InputError
from jaxq.scenario.writing import write_scenario
from jaxq.units import Dimension, Units, format_quantity


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return self._text(Dimension.NONE)

    def _text(self, dimension: Dimension) -> str:
        value, low, high = map(format_quantity, self, [dimension] * 3, (4, 3, 3))
        return value + f"  ({low} to {high})" * (self.low < self.high)


class BackTest(NamedTuple):
    """The capacity that keeps the loss of a buffer at `loss`, by `replay` and by the `model`.

    `part` is "whole", or "second half" for a model of the first. `is_miss` if they are too far apart.
    """

    part: str
    buffer: float
    loss: float
    replay: float
    model: float
    is_miss: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fit(Shown):
    """A model of measured data, and how far to believe it.

    Attributes:
        model: Traffic for a trace, and a distribution for samples. None if the mean is infinite.
        description: The model in words.
        parameters: By name, each with `value`, `low` and `high`.
        rivals: For "lognormal" and "weibull", the log-likelihood of the tail less the model's, and its p-value.
        backtest: For traffic, rows with `part`, `buffer`, `loss`, `replay`, `model` and `is_miss`.
        notes: Every reason to doubt it.

    Example:
        >>> import jaxq as jq
        >>> found = jq.fit([64, 576, 1500] * 100)
        >>> print(found.description)
        the measured values, which have a clear upper end
    """

    model: Any
    description: str
    parameters: dict[str, Interval]
    rivals: dict[str, tuple[float, float]]
    backtest: tuple[BackTest, ...] = ()
    notes: tuple[str, ...]
    _in_bytes: bool = dataclasses.field(default=False, repr=False, compare=False)
    _sizes: Any = dataclasses.field(default=None, repr=False, compare=False)
    _scales: Any = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def reliable(self) -> bool:
        return not self.notes

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a scenario: a link for traffic, or a Lindley queue with samples as its work, at half load."""
        if self.model is None:
            raise InputError("model", "there is none to save, because the mean is infinite", "Cap the sizes first")
        remarks = "A fitted model. The capacity is twice the mean and the buffer is infinite: put in your own."
        write_scenario(Path(path), self.model, f"{remarks}\n\n{self}")

    def _records(self) -> list[dict[str, Any]]:
        return [{"parameter": name} | own._asdict() for name, own in self.parameters.items()]

    def _rows(self) -> list[tuple[str, str]]:
        return self._facts() + doubt_rows(self.notes)

    def _facts(self) -> list[tuple[str, str]]:
        rows = [
            ("Model", self.description),
            *((name, own._text(self._dimension(name))) for name, own in self.parameters.items()),
        ]
        for name, (gain, p_value) in self.rivals.items():
            verdict = "fits as well" if p_value >= 0.05 else "fits better" if gain > 0 else "fits worse"
            rows.append((f"A {name} tail", f"{verdict} (log-likelihood {gain:+.1f}, p = {p_value:.2g})"))
        for part, label in (("second half", "Back-test, on an unseen half"), ("whole", "On the fitted trace")):
            if ratios := [row.model / row.replay for row in self.backtest if row.part == part]:
                text = f"the model needs {min(ratios):.2f} to {max(ratios):.2f} times the capacity that replay does"
                rows.append((label, f"{text}, at {len(ratios)} pairs of a buffer and a loss"))
        return rows

    @property
    def _units(self) -> Units:
        """Sizes with an infinite mean have no model to keep them."""
        return Units(Dimension.WORK if self._in_bytes else getattr(self.model, "_units", Dimension.NONE))

    def _dimension(self, name: str) -> Dimension:
        """That of a parameter. The tail of flows is that of their durations."""
        are_times = self._scales is not None and self._scales.trace.durations is not None
        by_end = {"arrival_rate": Dimension.FREQUENCY, "rate": Dimension.RATE, "size.mean": Dimension.WORK}
        by_end |= dict.fromkeys(("mean", "minimum"), Dimension.TIME)
        by_end |= dict.fromkeys(("threshold", "scale"), Dimension.TIME if are_times else Dimension.WORK)
        return self._units.of(next((own for end, own in by_end.items() if name.endswith(end)), Dimension.NONE))

    def _table(self) -> list[tuple[str, ...]]:
        """The back-test, under a header."""

        def amount(number: float, dimension: Dimension) -> str:
            return self._units.show(number, dimension, 3)

        rows: list[tuple[str, ...]] = [("Tested on", "Buffer", "Loss", "Replay needs", "Model needs", "Ratio")]
        for part, buffer, loss, replay, model, is_miss in self.backtest:
            needs = amount(replay, Dimension.RATE), amount(model, Dimension.RATE)
            rows.append(
                (
                    part,
                    amount(buffer, Dimension.WORK),
                    f"{loss:g}",
                    *needs,
                    f"{model / replay:.2f}" + " (miss)" * is_miss,
                )
            )
        return rows


def interval(value: float, std_error: float, z: float) -> Interval:
    return Interval(float(value), float(value - z * std_error), float(value + z * std_error))
