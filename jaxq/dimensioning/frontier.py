"""The verb `frontier`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxq import progress
from jaxq.dimensioning.design import Design
from jaxq.dimensioning.planner import Planner, oracle_for
from jaxq.dimensioning.problem.constraints import checked_problem, checked_targets
from jaxq.dimensioning.problem.variables import Setup, Variable, places_of, value_rule, variable_named, with_part
from jaxq.dimensioning.search.oracle import ConstraintOracle, Unfinished
from jaxq.display import Shown
from jaxq.errors import InputError, TargetError
from jaxq.estimation.api import checked_rule, checked_run
from jaxq.machines import executors
from jaxq.model import Maybe, Measure, Number, Queue, Several, checked_queue, in_its_units
from jaxq.units import Dimension

_POINTS = 7


@dataclasses.dataclass(frozen=True, kw_only=True)
class Frontier(Shown):
    """The least of one size, or the most load, that meets a target at each value of another.

    Attributes:
        vary: The name of the size that was found.
        against: The name of the size that was given.
        at: Its values, in rising order. One for which there is no design is left out, and is in `notes`.
        sizes: What was found at each.
        designs: The checked design at each.
        mean_rate: That of the queue as it was given: a stable link needs more.
        peak_rate: Likewise: a link this fast needs no buffer. It may be infinite.
        reliable: Whether every value has a design with a reliable check, or is known to have none.
        notes: Which values have none, and why.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Trace(range(1001), [400] * 1001), capacity=1, buffer=400)
        >>> curve = jq.frontier(link, jq.Loss(), 0.5, at=[400, 20_000])
        >>> print(curve.vary, "against", curve.against)
        capacity against buffer
    """

    vary: str
    against: str
    at: np.ndarray
    sizes: np.ndarray
    designs: tuple[Design, ...]
    mean_rate: float
    peak_rate: float
    reliable: bool
    notes: tuple[str, ...]

    def _records(self) -> list[dict[str, Any]]:
        pairs = zip(self.at.tolist(), self.designs, strict=True)
        return [{self.against: at} | row for at, design in pairs for row in design._records()]

    def _rows(self) -> list[tuple[str, str]]:
        size, show = self.designs[0]._size, self.designs[0]._units.show
        rows = [(size(self.against, at), size(self.vary, own)) for at, own in zip(self.at, self.sizes, strict=True)]
        rates = [
            ("Mean rate", show(self.mean_rate, Dimension.RATE)),
            ("Peak rate", show(self.peak_rate, Dimension.RATE)),
        ]
        return [(self.against, self.vary), *rows, *rates, *(("Note", note) for note in self.notes)]


@in_its_units
def frontier(
    queue: Queue,
    measure: Measure | Sequence[Measure],
    target: float | Sequence[float],
    *,
    vary: str = "capacity",
    against: str | None = None,
    at: Sequence[float] | None = None,
    tolerance: float | None = None,
    rel_error: float = 0.05,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 600.0,
    executor: Any = None,
) -> Frontier:
    """A checked design for each of several values of another size: by default the capacity against the buffer.

    With one class's "count_2" against another's "count_1", or their arrival rates, it is the edge of the region that a
    link admits.

    Args:
        queue: The queue.
        measure: What the target is for, or a list of measures.
        target: The most that `measure` may be, or a list with one for each.
        vary: The size to find, named as for `dimension`.
        against: The size to step through. By default the buffer, or the level of a `Tail` or `Delay`; for a load, that
            of the other class if there are two; and otherwise the capacity. For a pool, its arrival rate or servers.
        at: Its values. By default seven: from a hundredth to ten times the queue's own buffer or level, from half to
            twice its capacity, or from none of the other class to the most that fits alone.
        tolerance: How far above the least size each design may be, as a share of it.
        rel_error: The widest that a check's interval may be.
        confidence: The confidence of each check's interval.
        seed: The same seed gives the same designs.
        max_seconds: The time for all of them together.
        executor: Where the paths run: a `concurrent.futures.Executor` or a Dask `Client`. By default, in this process.

    Returns:
        The values that have a design, and the design at each.

    Raises:
        TargetError: If there is a design for none of the values.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Trace(range(1001), [400] * 1001), capacity=1, buffer=400)
        >>> jq.frontier(link, jq.Loss(), 0.5, at=[400, 20_000]).sizes.round().tolist()
        [200.0, 180.0]
    """
    tolerance = Maybe(Number(above=0, below=1))("tolerance", tolerance)
    rule, run = checked_rule(rel_error, confidence), checked_run(seed, max_seconds)
    measures, targets = checked_targets(measure, target)
    with jax.enable_x64(True), executors.using(executor):
        given = Setup(checked_queue(queue), measures)
        varied = variable_named("vary", vary, given)
        against = usual_partner(given.queue, measures, vary) if against is None else against
        stepped = variable_named("against", against, given)
        if stepped == varied:
            raise InputError("against", f"{vary} is also what varies", "Name another size")
        curve = _Curve(given, targets, varied, stepped, tolerance)
        curve.oracles = [oracle_for(given.queue, rule, run, "auto") for _ in measures]
        values = curve.usual_values() if at is None else Several(value_rule(stepped, least_load=0))("at", at)
        return curve.through(sorted(set(values)))


@dataclasses.dataclass
class _Curve:
    given: Setup
    targets: Any
    varied: Variable
    stepped: Variable
    tolerance: float | None
    oracles: Sequence[ConstraintOracle] = ()

    def through(self, values: list[float]) -> Frontier:
        found: dict[float, Design] = {}
        errors: dict[float, TargetError] = {}
        for value in values:
            try:
                with progress.step(self.stepped.text(value, self.given.measures)):
                    found[value] = self._design_at(value)
            except TargetError as error:
                errors[value] = error
        if not found:
            raise errors[values[-1]]
        queue, checks = self.given.queue, [check.estimate for design in found.values() for check in design.checks]
        notes = [
            f"At {self.stepped.text(value, self.given.measures)}, {error.cause}." for value, error in errors.items()
        ]
        return Frontier(
            vary=self.varied.name,
            against=self.stepped.name,
            at=np.array(list(found)),
            sizes=np.array([design.sizes[self.varied.name] for design in found.values()]),
            designs=tuple(found.values()),
            mean_rate=float(queue.mean_rate),
            peak_rate=float(queue._peak_rate),
            reliable=all(check.reliable for check in checks)
            and not any(isinstance(e, Unfinished) for e in errors.values()),
            notes=(*notes, *dict.fromkeys(note for check in checks for note in check.notes)),
        )

    def usual_values(self) -> list[float]:
        own, kind = float(self.given.value(self.stepped)), self.stepped.kind
        if self.stepped.is_load and self.varied.is_load:
            spread = np.linspace(0, self._alone(self.stepped, self.varied).sizes[self.stepped.name], _POINTS)
            return (np.floor(spread).astype(int) if kind == "count" else spread).tolist()
        if kind in ("buffer", "level"):
            unit = self.given.measures[self.stepped.place]._level_unit(self.given.queue) if kind == "level" else 1
            usual = 100 * float(self.given.queue._typical_work / unit)
            spread = (own if 0 < own < math.inf else usual) * np.geomspace(0.01, 10, _POINTS)
        else:
            spread = own * np.geomspace(0.5, 2, _POINTS)
        if kind == "servers":
            spread = spread.clip(max=self.given.queue._most_servers)
        return [math.ceil(value) if self.stepped.is_whole else float(f"{value:.2g}") for value in spread]

    def _design_at(self, value: float) -> Design:
        if self.stepped.is_load and not value and not self.given.queue._is_pool:
            return self._alone(self.varied, self.stepped)
        try:
            return self._design(self.given.changed(self.stepped, value), self.varied)
        except TargetError as error:
            if isinstance(error, Unfinished) or not (self.stepped.is_load and self.varied.is_load):
                raise
        # The class that was given may fit with none of the other.
        alone = self._alone(self.stepped, self.varied, limits=(value, value))
        return dataclasses.replace(alone, sizes={self.varied.name: 0}, formula_sizes=None)

    def _alone(self, kept: Variable, dropped: Variable, limits: tuple[float, float] | None = None) -> Design:
        """The design for `kept` without the class of `dropped`."""
        if len(self.given.queue.traffic.parts) == 1:
            raise InputError("at", f"with {dropped.name} 0 there is no traffic", "Give values above 0")
        moved = dataclasses.replace(kept, place=kept.place - (kept.is_load and kept.place > dropped.place))
        return self._design(Setup(with_part(self.given.queue, dropped.place), self.given.measures), moved, limits)

    def _design(self, setup: Setup, variable: Variable, limits: tuple[float, float] | None = None) -> Design:
        problem = checked_problem(setup.queue, setup.measures, self.targets, [variable], None, None)
        problem = dataclasses.replace(problem, tolerance=self.tolerance, limits={variable: limits} if limits else {})
        for oracle in self.oracles:
            oracle.surrogate = None
        return Planner(problem, self.oracles, (variable,)).design()


def usual_partner(queue: Queue, measures: Sequence[Measure], vary: str) -> str:
    varied = variable_named("vary", vary, setup := Setup(queue, tuple(measures)))
    if queue._is_pool:
        return "servers" if varied.kind in ("arrival_rate", "level") else "arrival_rate"
    if varied.kind == "capacity":
        return "level" if all(own._is_strict for own in setup.measures) else "buffer"
    loads = {f"{kind}_{n}": place for kind in ("count", "arrival_rate") for n, place in places_of(kind, setup).items()}
    others = [name for name, place in loads.items() if place != varied.place]
    return others[0] if varied.is_load and len(others) == 1 else "capacity"
