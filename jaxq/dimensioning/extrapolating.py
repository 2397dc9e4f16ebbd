"""Designs for targets that are finer than a trace can resolve, from a model of it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxq import progress
from jaxq.asymptotics.guide import GUIDES
from jaxq.asymptotics.many_sources import has_many_sources_formula
from jaxq.dimensioning.design import Design, Extrapolation
from jaxq.dimensioning.variables import with_spare_room
from jaxq.errors import InputError, TargetError
from jaxq.estimation.replay import replay_estimate
from jaxq.fitting.results import Fit
from jaxq.fitting.verb import fit
from jaxq.model.measures import level_of
from jaxq.model.queues import FluidQueue, trace_of

# The second least and the second most of these bound 90% of resamples.
_RESAMPLES = 39
# It takes the traffic, the least that each size may be, and whether a rough design will do.
Designer = Callable[[Any, dict[str, float], bool], Design]


def extrapolated(replayed: Design, designer: Designer, seed: int) -> Design:
    """`replayed` is the design for the trace itself. It stands, marked as not reliable, if no model can be fitted."""
    try:
        found = fit_for(replayed, seed)
    except InputError as error:
        return _with_notes(replayed, [f"No model could be fitted to go further: {error.cause}."])
    if found.model is None:
        return _with_notes(replayed, found.notes)
    # Whatever the model says, the design must carry the traffic that was seen.
    floors = replayed.sizes if len(replayed.sizes) == 1 else {}
    design = designer(found.model, floors, False)
    with progress.step("bootstrap"):
        low, high = (_sizes_for(model, designer, floors, design) for model in _extremes(found, design, seed))
    spread = {name: sorted([low[name], size, high[name]]) for name, size in design.sizes.items()}
    extrapolation = Extrapolation(
        fit=found,
        replay_sizes=replayed.sizes,
        low={name: ends[0] for name, ends in spread.items()},
        high={name: ends[-1] for name, ends in spread.items()},
    )
    notes = [*found.notes, *_doubts(design, replayed, found)]
    return _with_notes(dataclasses.replace(design, extrapolation=extrapolation), notes)


def fit_for(replayed: Design, seed: int) -> Fit:
    """A model that resolves the time in which the design's buffer fills."""
    with progress.step("fitting"):
        finest = _least_level(replayed) / float(replayed.queue.capacity) / 2
        return fit(trace_of(replayed.queue), finest=finest or None, seed=seed)


def _least_level(design: Design) -> float:
    return min(float(level_of(design.queue, check.measure)) for check in design.checks)


def _extremes(found: Fit, design: Design, seed: int) -> list[Any]:
    """The formula is good enough to rank the models of the resamples."""

    def strain(model: Any) -> float:
        if model is None:
            return math.inf
        queue = with_spare_room(FluidQueue(model, design.queue.capacity, design.queue.buffer))
        if queue.utilisation >= 1:
            return 1e9 * float(queue.utilisation)
        formula = GUIDES[design.formula if design.formula and has_many_sources_formula(queue) else "smooth"]
        return max(float(formula(queue, check.measure)) - math.log(check.target) for check in design.checks)

    rng = np.random.default_rng([seed, 2])
    models = sorted((found._scales.shaken(rng) for _ in range(_RESAMPLES)), key=strain)
    return [models[1], models[-2]]


def _sizes_for(model: Any, designer: Designer, floors: dict[str, float], design: Design) -> dict[str, float]:
    """Infinite if there is no design, or none was found in time."""
    try:
        return designer(model, floors, True).sizes if model else dict.fromkeys(design.sizes, math.inf)
    except TargetError:
        return dict.fromkeys(design.sizes, math.inf)


def _doubts(design: Design, replayed: Design, found: Fit) -> list[str]:
    notes, tested = [], min(row.buffer for row in found.backtest)
    if _least_level(design) < tested / 3:
        notes.append(
            f"The trace does not resolve bursts this short: the model was tested on buffers from {tested:.3g} up."
        )
    if _least_level(design) > 2 * (largest := max(row.buffer for row in found.backtest)):
        notes.append(
            f"The trace is too short for bursts this long: the model was tested on buffers up to {largest:.3g}."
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
