"""M/G/1 queues and single on/off sources, by the renewal equation of their geometric sum.

The terms are spread onto a lattice with their mean kept. The error is then second order, and stays small even when a
cell is far wider than a term, so a level of 1e25 costs no more than one of 10. The recursion adds only positive
numbers. The lattice is halved until two extrapolations agree.
"""

import math

import numpy as np
import scipy

from jaxq.kernels.sampler import hazard_of
from jaxq.model import GeometricSum, Measure, Queue
from jaxq.solvers.effort import spend

_LATTICES = [2**power for power in range(11, 17)]
_WANTED_ERROR = 3e-6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# One lattice serves all levels down to this share of the highest.
_SHARED = 0.25


def solve(queue: Queue, measure: Measure, total: GeometricSum) -> tuple[np.ndarray, np.ndarray]:
    """The measure at each level, and its relative error."""
    levels = np.clip(np.atleast_1d(measure._level(queue)), 0.0, queue.buffer)
    if queue.buffer == math.inf:
        tail, error = sum_tail(total, levels)
        return total.busy * tail, error

    # On the clock of its off periods the source feeds a finite dam, whose law is the infinite one's cut at the buffer.
    tails, errors = sum_tail(total, np.append(levels, queue.buffer))
    found, at_top, error = total.load * tails[:-1], total.load * tails[-1], errors[:-1] + errors[-1]
    (source,) = queue._traffic._bursts
    off_share, capacity = 1 - float(source._mean_active), float(source.rate) - total.unit
    loss_rate = off_share * capacity * (1 - total.load) * at_top / (1 - at_top)
    if measure._is_loss:
        return np.array([loss_rate / float(measure._unit(queue))]), error / (1 - at_top)
    # Work drains from above a level, or is lost, as fast as it rises above it.
    off_above = off_share * np.maximum(found - at_top, 0.0) / (1 - at_top)
    value = off_above + (capacity * off_above + loss_rate) / total.unit
    return value, error / (1 - at_top) / (1 - total.load)


def sum_tail(total: GeometricSum, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(sum > level), and its relative error."""
    levels = levels / total.unit
    tail, error, is_open = np.ones(len(levels)), np.zeros(len(levels)), levels > 0
    while is_open.any():
        group = is_open & (levels >= _SHARED * levels[is_open].max())
        tail[group], error[group] = _extrapolated(total, levels[group])
        is_open &= ~group
    return tail, error


def _extrapolated(total: GeometricSum, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logs: list[np.ndarray] = []
    for cells in _LATTICES:
        spend(4 * cells**2)
        logs.append(_log_tail(total, levels, cells))
        if len(logs) >= 3:
            earlier, best = (logs[i] + (logs[i] - logs[i - 1]) / 3 for i in (-2, -1))
            error = 4 * np.abs(best - earlier) + np.abs(best - logs[-1]) / 10 + 1e-8
            if len(logs) > 3:
                # Two steps of the extrapolations are unlikely to be small by chance.
                before = earlier - (logs[-3] + (logs[-3] - logs[-4]) / 3)
                error = np.minimum(error, np.abs(best - earlier) + np.abs(before) / 4 + 1e-8)
            if error.max() < _WANTED_ERROR:
                break
    return np.exp(best), np.expm1(np.minimum(error, 100.0))


def _log_tail(total: GeometricSum, levels: np.ndarray, cells: int) -> np.ndarray:
    cell = levels.max() / cells
    above = _mean_survival(total, cell, cells + 1)
    exactly = np.maximum(-np.diff(above), 0.0)
    feedback = np.append(1 - total.load + total.load * above[0], -total.load * np.trim_zeros(exactly, "b"))
    # The spread sum passes k about as often as the true one passes k + 1/2.
    log_tail = np.log(np.maximum(scipy.signal.lfilter([1.0], feedback, above), 1e-300))
    return np.interp(levels / cell, np.arange(cells + 1) + 0.5, log_tail)


def _mean_survival(total: GeometricSum, cell: float, count: int) -> np.ndarray:
    """The mean of a term's survival function over each cell. The first cell is split finely towards 0."""
    first = np.geomspace(1e-7 * min(cell, float(total.law.mean)), cell, 1024)
    edges = np.concatenate([[0.0], first, cell * np.arange(2, count + 1)])
    points = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
    means = (np.exp(-hazard_of(total.law, True, points)) * _WEIGHTS / 2).sum(-1)
    means = np.append(means[: len(first)] @ np.diff(edges[: len(first) + 1]) / cell, means[len(first) :])
    return np.where(means < 1e-150, 0.0, means)  # products of smaller numbers would be slow subnormals
