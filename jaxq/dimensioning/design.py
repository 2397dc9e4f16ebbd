"""What `dimension` returns."""

import dataclasses
from collections.abc import Callable

from jaxq.display import Shown, doubt_rows
from jaxq.fitting.results import Fit
from jaxq.model.estimate import Estimate
from jaxq.model.measures import Measure, describe
from jaxq.model.queues import Queue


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
        low: The sizes for the mildest of the middle 90% of models, in a block bootstrap of the trace.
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
            ("Uncertainty", f"{spread}, for 90% of block bootstraps. That leaves out the choice of model"),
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
        formula: The `method` of `asymptotic` that steered the search for the first target; None for a trace.
        formula_sizes: The sizes that the formulas alone would have chosen, for comparison.
        extrapolation: None unless a trace was replaced by a model.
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

    def _rows(self) -> list[tuple[str, str]]:
        return self._facts(lambda _, value: f"{value:.5g}") + doubt_rows(self.notes)

    def _facts(self, size: Callable[[str, float], str]) -> list[tuple[str, str]]:
        sizes = {"capacity": self.queue.capacity, "buffer": self.queue.buffer} | self.sizes
        rows = [(name.replace("_", " ").capitalize(), size(name, float(value))) for name, value in sizes.items()]
        rows.append(("Utilisation", f"{float(self.queue.utilisation):.1%}"))
        rows += [("Cost", f"{self.cost:.5g}")] if self.cost is not None else []
        for check in self.checks:
            found = check.estimate
            figures = f"{found.value:.3g}" + f" ({found.low:.3g} to {found.high:.3g})" * bool(found.std_error)
            text = f"{figures} by {found.method.replace('_', ' ')}, against a target of {check.target:.3g}"
            text += " that binds" * (check.binds and len(self.checks) > 1)
            text += f"; a tenth of it would cost {check.tenfold_cost:.5g}" if check.tenfold_cost else ""
            rows.append((describe(check.measure), text))
        return rows + (self.extrapolation._facts(size) if self.extrapolation else [])
