"""Designs for targets that are finer than a trace can resolve, from a model of it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxq import progress
from jaxq.asymptotics.many_sources import has_many_sources_formula
from jaxq.asymptotics.surrogate import SURROGATES
from jaxq.dimensioning.design import Design, Extrapolation
from jaxq.dimensioning.problem.variables import with_spare_room
from jaxq.errors import InputError, TargetError
from jaxq.estimation.queues.trace import UNRESOLVED, replay_estimate
from jaxq.fitting.results import Fit
from jaxq.model import FluidQueue, z_score
from jaxq.units import Dimension, shown

# The second least and the second most of these bound 90% of resamples.
_RESAMPLES = 39
# A pool's model is tested at the target that this many requests of the busy period may miss.
_TESTED_REQUESTS, _MOST_MISS = 30, 0.15
# It takes the queue, the least that each size may be, and whether a rough design will do.
Designer = Callable[[Any, dict[str, float], bool], Design]


def extrapolated(replayed: Design, designer: Designer, seed: int, seconds: float) -> Design:
    """`replayed` is the design for the trace itself. It stands, marked as not reliable, if no model can be fitted.

    The fit may take so many `seconds`.
    """
    needs = ", ".join(f"{name} {replayed._size(name, size)}" for name, size in replayed.sizes.items())
    progress.announce(f"The trace itself needs {needs}. The target is finer than it can show, so a model is fitted.")
    try:
        found = fit_for(replayed, seed, seconds)
    except InputError as error:
        return _with_notes(replayed, [f"No model could be fitted to go further: {error.cause}."])
    if found.model is None:
        return _with_notes(replayed, found.notes)
    # Whatever the model says, the design must carry the traffic that was seen.
    floors = replayed.sizes if len(replayed.sizes) == 1 else {}
    link = functools.partial(FluidQueue, capacity=replayed.queue.capacity, buffer=replayed.queue.buffer)
    design = designer(link(found.model), floors, False)
    with progress.step("bootstrap"):
        ends = [_sizes_for(model and link(model), designer, floors, design) for model in _extremes(found, design, seed)]
    notes = [*_of_the_data(replayed), *found.notes, *_doubts(design, replayed, found)]
    return _with_notes(_resting_on(design, found, replayed, *ends), notes)


def extrapolated_pool(replayed: Design, designer: Designer, speed_for: Callable[[Any, Any, float], float]) -> Design:
    """Likewise for a log of requests. The spread is that of the load. `speed_for` takes a pool, measure and target."""
    from jaxq.fitting.requests import fit_requests

    pool: Any = replayed.queue
    try:
        found = fit_requests(pool._log, max(_least_level(replayed), float(pool._service_time)))
    except InputError as error:
        return _with_notes(replayed, [f"No model could be fitted to go further: {error.cause}."])
    if found.fit.model is None:
        return _with_notes(replayed, found.fit.notes)

    def model(errors: float) -> Any:
        return dataclasses.replace(pool, arrivals=found.rate * (1 + errors * found.error), service=found.fit.model)

    floors = replayed.sizes if len(replayed.sizes) == 1 else {}
    design = designer(model(0), floors, False)
    ends = [_sizes_for(model(side * z_score(0.9)), designer, floors, design) for side in (-1, 1)]
    with progress.step("back-test"):
        target = min(_TESTED_REQUESTS / len(found.busy.times), 0.1)
        needs = [
            speed_for(own, design.measure, target) for own in (model(0), dataclasses.replace(pool, arrivals=found.busy))
        ]
    tested = f"At a target of {target:.2g} it needs {needs[0] / needs[1]:.2f} times the speed that the log itself does"
    fit = dataclasses.replace(found.fit, description=f"{found.fit.description}. {tested}")
    misses = [f"The model fails its back-test. {tested}."] * (not abs(math.log(needs[0] / needs[1])) < _MOST_MISS)
    return _with_notes(_resting_on(design, fit, replayed, *ends), [*_of_the_data(replayed), *fit.notes, *misses])


def _resting_on(design: Design, found: Fit, replayed: Design, low: dict[str, float], high: dict[str, float]) -> Design:
    spread = {name: sorted([low[name], size, high[name]]) for name, size in design.sizes.items()}
    extrapolation = Extrapolation(
        fit=found,
        replay_sizes=replayed.sizes,
        low={name: ends[0] for name, ends in spread.items()},
        high={name: ends[-1] for name, ends in spread.items()},
    )
    return dataclasses.replace(design, extrapolation=extrapolation)


def fit_for(replayed: Design, seed: int, seconds: float) -> Fit:
    """A model that resolves the time in which the design's buffer fills."""
    # It brings in scipy.stats, which takes over half a second.
    from jaxq.fitting.api import fit

    with progress.step("fitting"):
        finest = _least_level(replayed) / float(replayed.queue.capacity) / 2
        return fit(replayed.queue._traffic, finest=finest or None, seed=seed, max_seconds=max(seconds, 1e-3))


def _of_the_data(replayed: Design) -> list[str]:
    """A model is no better than its data. Only that they cannot resolve the target no longer matters."""
    notes = (note for check in replayed.checks for note in check.estimate.notes)
    return list(dict.fromkeys(note for note in notes if not note.startswith(UNRESOLVED)))


def _least_level(design: Design) -> float:
    return min(float(check.measure._level(design.queue)) for check in design.checks)


def _extremes(found: Fit, design: Design, seed: int) -> list[Any]:
    """The formula is good enough to rank the models of the resamples."""

    def strain(model: Any) -> float:
        if model is None:
            return math.inf
        queue = with_spare_room(FluidQueue(model, design.queue.capacity, design.queue.buffer))
        if queue.utilisation >= 1:
            return 1e9 * float(queue.utilisation)
        formula = SURROGATES[design.formula if design.formula and has_many_sources_formula(queue) else "smooth"]
        return max(float(formula(queue, check.measure)) - math.log(check.target) for check in design.checks)

    rng = np.random.default_rng([seed, 2])
    models = sorted((found._scales.shaken(rng) for _ in range(_RESAMPLES)), key=strain)
    return [models[1], models[-2]]


def _sizes_for(queue: Any, designer: Designer, floors: dict[str, float], design: Design) -> dict[str, float]:
    """Infinite if there is no design, or none was found in time."""
    try:
        return designer(queue, floors, True).sizes if queue else dict.fromkeys(design.sizes, math.inf)
    except TargetError:
        return dict.fromkeys(design.sizes, math.inf)


def _doubts(design: Design, replayed: Design, found: Fit) -> list[str]:
    notes, buffers = [], [row.buffer for row in found.backtest]
    tested, largest = min(buffers, default=0.0), max(buffers, default=math.inf)
    if _least_level(design) < tested / 3:
        notes.append(
            f"The trace does not resolve bursts this short: the model was tested on buffers "
            f"from {shown(tested, Dimension.WORK, 3)} up."
        )
    if _least_level(design) > 2 * largest:
        notes.append(
            f"The trace is too short for bursts this long: the model was tested on buffers "
            f"up to {shown(largest, Dimension.WORK, 3)}."
        )
    queue = replayed.queue._resized(design.queue.capacity, design.queue.buffer)
    if any(replay_estimate(queue, check.measure).value > check.target for check in design.checks):
        notes.append("The model is too kind: the trace itself misses a target at this design.")
    return notes


def _with_notes(design: Design, notes: Any) -> Design:
    def marked(estimate: Any) -> Any:
        return dataclasses.replace(estimate, notes=(*estimate.notes, *notes), reliable=estimate.reliable and not notes)

    checks = tuple(dataclasses.replace(check, estimate=marked(check.estimate)) for check in design.checks)
    return dataclasses.replace(design, checks=checks)
