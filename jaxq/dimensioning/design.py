"""What `dimension` returns."""

import dataclasses

from jaxq.model.estimate import Estimate
from jaxq.model.measures import Measure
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
class Design:
    """A queue that meets its targets.

    Attributes:
        queue: The dimensioned queue.
        sizes: The value of each size that varied, by name.
        checks: One for each target, in their order.
        cost: What it costs, if a cost was given.
        formula: The `method` of `asymptotic` that steered the search for the first target; None for a trace.
        formula_sizes: The sizes that the formulas alone would have chosen, for comparison.
    """

    queue: Queue
    sizes: dict[str, float]
    checks: tuple[Check, ...]
    cost: float | None = None
    formula: str | None = None
    formula_sizes: dict[str, float] | None = None

    @property
    def measure(self) -> Measure:
        """That of the first target."""
        return self.checks[0].measure

    @property
    def estimate(self) -> Estimate:
        """The check of the first target."""
        return self.checks[0].estimate
