"""What `dimension` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxq.display import Shown, doubt_rows
from jaxq.fitting.results import Fit
from jaxq.model import Estimate, Measure, Queue
from jaxq.units import Units, dimension_of_size, using


@dataclasses.dataclass(frozen=True, kw_only=True)
class Check:
    """How a design stands against one of its targets.

    Attributes:
        measure: The measure, with the level that was found if that varied.
        target: The most that it may be.
        estimate: From random numbers that the search never saw. `estimate.high` meets the target. For a measure too
            small to simulate, the `method` is "upper_bound" and `value` is only that.
        binds: Whether this target is what keeps the design from being smaller or cheaper.
        tenfold_cost: What the cheapest design would cost if this target were a tenth of what it is: simulated, but not
            checked. It is infinite if there would be none, and None if there is no cost or it would take too long.
    """

    measure: Measure
    target: float
    estimate: Estimate
    binds: bool
    tenfold_cost: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolation:
    """What a design rests on, if its targets are finer than its trace can resolve.

    Attributes:
        fit: The model of the trace. It is the traffic of the design's queue.
        replay_sizes: The sizes that the trace itself needs.
        low: The sizes for the mildest of the middle 90% of models, in a block bootstrap of the trace. For a pool, only
            the load is in doubt.
        high: Those for the harshest. They are infinite if it has no design.
    """

    fit: Fit
    replay_sizes: dict[str, float]
    low: dict[str, float]
    high: dict[str, float]

    def _facts(self, size: Callable[[str, float], str]) -> list[tuple[str, str]]:
        spread = ", ".join(
            f"{name} {size(name, low)} to {size(name, self.high[name])}" for name, low in self.low.items()
        )
        seen = ", ".join(f"{name} {size(name, value)}" for name, value in self.replay_sizes.items())
        return [
            (
                "Extrapolation",
                f"the target is finer than the trace can resolve, so this is for a model: {self.fit.description}",
            ),
            ("Uncertainty", f"{spread}, for 90% of resamples of the trace. That leaves out the choice of model"),
            ("The trace alone", f"needs {seen}"),
        ]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design(Shown):
    """A queue that meets its targets.

    Attributes:
        queue: The dimensioned queue.
        sizes: The value of each size that varied, by name.
        checks: One for each target, in their order.
        cost: What it costs, if a cost was given.
        formula: The `method` of `asymptotic` that was the surrogate in the search for the first target; None for a
            trace.
        formula_sizes: The sizes that the formulas alone would have chosen, for comparison.
        extrapolation: None unless a trace was replaced by a model.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Trace(range(1001), [400] * 1001), capacity=1, buffer=400)
        >>> design = jq.dimension(link, jq.Loss(), 0.25)
        >>> print(round(design.sizes["capacity"]), design.checks[0].binds)
        300 True
    """

    queue: Queue
    sizes: dict[str, float]
    checks: tuple[Check, ...]
    cost: float | None = None
    formula: str | None = None
    formula_sizes: dict[str, float] | None = None
    extrapolation: Extrapolation | None = None

    @property
    def reliable(self) -> bool:
        """False only for a trace: if it cannot resolve the design, or its model is in doubt."""
        return not self.notes

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for check in self.checks for note in check.estimate.notes))

    @property
    def measure(self) -> Measure:
        """That of the first target."""
        return self.checks[0].measure

    @property
    def estimate(self) -> Estimate:
        """The check of the first target."""
        return self.checks[0].estimate

    def _records(self) -> list[dict[str, Any]]:
        sizes = {name: float(own) for name, own in (self.queue._sizes | self.sizes).items()}
        sizes |= {"utilisation": float(self.queue.utilisation)} | ({} if self.cost is None else {"cost": self.cost})
        with using(self._units):
            return [sizes | {"target": own.target} | own.estimate._of(own.measure)._records()[0] for own in self.checks]

    def _rows(self) -> list[tuple[str, str]]:
        return doubt_rows(self.notes) + self._facts()

    @property
    def _units(self) -> Units:
        return self.queue._shown_in

    def _size(self, name: str, value: float) -> str:
        return self._units.show(value, dimension_of_size(name, [check.measure for check in self.checks]))

    def _facts(self) -> list[tuple[str, str]]:
        sizes, size = self.queue._sizes | self.sizes, self._size
        rows = [(name.replace("_", " ").capitalize(), size(name, float(value))) for name, value in sizes.items()]
        rows.append(("Utilisation", f"{float(self.queue.utilisation):.1%}"))
        rows += [("Cost", f"{self.cost:.5g}")] if self.cost is not None else []
        for check in self.checks:
            with using(self._units):
                found, (title,) = check.estimate._of(check.measure), check.measure._titles()
            (figures,) = found._figures("{} ({} to {})" if found.std_error else "{}", found._text)
            text = f"{figures} by {found.method.replace('_', ' ')}, against a target of {found._text(check.target)}"
            text += " that binds" * (check.binds and len(self.checks) > 1)
            text += f"; a tenth of it would cost {check.tenfold_cost:.5g}" if check.tenfold_cost else ""
            rows.append((title, text))
        return rows + (self.extrapolation._facts(size) if self.extrapolation else [])
