"""Lindley queues on a lattice, by methods that add and multiply only, so that 1e-18 keeps its digits."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxq.errors import InputError
from jaxq.kernels.sampler import hazard_of
from jaxq.model import Distribution, LindleyQueue, Measure, Queue
from jaxq.numerics.chains import stationary
from jaxq.solvers.effort import TURN, spend
from jaxq.units import Dimension, shown

_MOST_STATES = 4_000
_MOST_LEVELS = 200_000
_MOST_DRAIN = 2_000
_MOST_ITERATIONS = 20_000
# Each pmf is a difference of neighbouring tail values, which loses a few digits far out.
ROUNDING = 1e-9


class Steps(NamedTuple):
    """The law of X = work − drain in cells. Index i is the value i − fall."""

    fall: int
    exactly: np.ndarray
    above: np.ndarray
    overshoot: np.ndarray


def finite_buffer(queue: LindleyQueue, measure: Measure, span: float) -> tuple[np.ndarray, float]:
    """The measure at each level from the stationary law of the chain, and its relative error."""
    top = round(float(queue.buffer) / span)
    check_size("buffer", top, _MOST_STATES, span)
    spend(20 * top**3)
    steps = _steps(queue, span, top)
    states, fall = np.arange(top + 1), steps.fall
    padded = np.concatenate([np.zeros(top), steps.exactly])
    moves = scipy.linalg.toeplitz(padded[top + fall - states], padded[top + fall + states])
    moves[:, -1] += steps.above[fall + top - states]
    moves[:, 0] += np.cumsum(np.append(0.0, padded))[top + fall - states]
    law = np.asarray(stationary(moves, max(fall, 1))) if top else np.ones(1)
    if measure._is_loss:
        lost = span * law @ steps.overshoot[fall + top - states]
        return np.array([lost / float(measure._unit(queue))]), ROUNDING
    at_least = np.append(np.cumsum(law[::-1])[::-1], 0.0)
    return at_least[np.clip(first_counted(queue, measure, span), 0, top + 1)], ROUNDING


def infinite_buffer(queue: LindleyQueue, measure: Measure, span: float) -> tuple[np.ndarray, np.ndarray]:
    """P(Q > level) by the renewal equation of the ladder heights, and its relative error.

    The sums over depth are cut off where the descending renewal measure has settled. The error is how much a cut at
    half that depth changes the answer.
    """
    check_size("level", float(np.max(measure._level(queue))) / span, _MOST_LEVELS, span)
    cells = first_counted(queue, measure, span) - 1
    depth = max(2048, 64 * _longest_fall(queue.drain, span))
    spend(10 * (cells.max() + depth) * cells.max())
    steps = _steps(queue, span, int(cells.max()) + depth + _MOST_DRAIN)
    fine, coarse = (_tail(steps, cut, int(cells.max()))[cells] for cut in (depth, depth // 2))
    return fine, ROUNDING + np.abs(fine - coarse) / np.maximum(fine, 1e-300)


def _tail(steps: Steps, depth: int, top: int) -> np.ndarray:
    renewal = _descending_renewal(steps, depth)
    rising = _over_depths(renewal, steps.exactly, steps.above, steps.fall, top + 1)
    beyond = _over_depths(renewal, steps.above, steps.overshoot[1:], steps.fall, top + 1)
    return scipy.signal.lfilter([1.0], np.append(1 - rising[0], -np.trim_zeros(rising[1:], "b")), beyond)


def _over_depths(renewal: np.ndarray, terms: np.ndarray, rests: np.ndarray, fall: int, count: int) -> np.ndarray:
    """Σ renewal[y] · terms(k + y) over all depths y, for k < count. `rests(k)` is the sum of the terms beyond k."""
    last = len(renewal) - 1
    near = np.correlate(terms[fall : fall + count + last], renewal, "valid")
    return near + renewal[len(renewal) // 2 :].mean() * rests[fall + last : fall + last + count]


def _descending_renewal(steps: Steps, depth: int) -> np.ndarray:
    """How often the walk sets a new low at each depth, by Grassmann and Jain's iteration on the two ladder laws."""
    fall = steps.fall
    down = steps.exactly[:fall][::-1]
    ladder = down / down.sum()
    for _ in range(_MOST_ITERATIONS):
        spend(10 * (depth * fall + 2 * TURN))
        renewal = scipy.signal.lfilter([1.0], np.append(1.0, -ladder), scipy.signal.unit_impulse(depth))
        rising = _over_depths(renewal, steps.exactly, steps.above, fall, fall)
        heights = scipy.signal.lfilter([1.0], np.append(1 - rising[0], -rising[1:]), scipy.signal.unit_impulse(fall))
        previous, ladder = ladder, np.convolve(down[::-1], heights)[:fall][::-1]
        ladder = ladder / ladder.sum()
        if np.abs(ladder - previous).sum() < 1e-14:
            return renewal
    raise InputError("queue", "the ladder heights did not settle, because the load is too close to 1", "Use estimate")


def _steps(queue: LindleyQueue, span: float, rise: int) -> Steps:
    """P(X = k), P(X > k) and E(X − k)⁺ for k from the longest fall to just past `rise`."""
    fall = _longest_fall(queue.drain, span)
    drain = _on_cells(queue.drain, span, fall + 1)[0]
    work = _on_cells(queue.work, span, rise + fall + 3)
    below_zero = (np.zeros(fall), np.ones(fall), work[2][0] + np.arange(fall, 0, -1))
    parts = (np.correlate(np.append(*pair), drain, "valid") for pair in zip(below_zero, work, strict=True))
    return Steps(fall, *parts)


def _on_cells(law: Distribution, span: float, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    above = np.exp(-hazard_of(law, False, (np.arange(count) + 0.5) * span))
    overshoot = float(law.mean) / span * np.exp(-hazard_of(law, True, np.arange(count) * span))
    return np.maximum(-np.diff(above, prepend=1.0), 0.0), above, overshoot


def _longest_fall(drain: Distribution, span: float) -> int:
    """In cells. A drain with no largest value is cut where the rest is lost in rounding."""
    is_rest_negligible = _on_cells(drain, span, _MOST_DRAIN + 1)[1] < 1e-17
    check_size("drain", int(np.argmax(is_rest_negligible)) if is_rest_negligible.any() else math.inf, _MOST_DRAIN, span)
    return int(np.argmax(is_rest_negligible))


def first_counted(queue: Queue, measure: Measure, span: float) -> np.ndarray:
    cells = np.atleast_1d(np.minimum(measure._level(queue), queue.buffer)) / span
    return (np.floor(cells + 1e-9) + 1 if measure._is_strict else np.ceil(cells - 1e-9)).astype(int)


def check_size(field: str, cells: float, most: int, span: float) -> None:
    if cells > most:
        raise InputError(
            field, f"it spans more than {most:,} steps of the lattice, {shown(span, Dimension.WORK)}", "Use estimate"
        )
