"""The tail of a link or a tandem whose Lévy input only jumps up, by inverting its Laplace transform.

A plain inversion has an absolute error, which swamps 1e-12. But jumps beyond a size just above the one that matters
can be held to that size, and their chance added back exactly. What is left has a light tail. It is inverted along a
line next to its first singularity, where the error is relative.

With J(z) = σ²z/2 + ∫ (1 − e^(−zy)) Π(y) dy and h the headroom, Zolotarev's formula gives the tail the transform
J(s) / (s · (h + J(s))). Behind a link that is faster by g, J is taken at the root z of z · (h + g + J(z)) = g · s
instead (Dębicki, Mandjes and van Uitert, 2006, Theorem 3.2).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jaxq.kernels.sampler import hazard_of, knots_of
from jaxq.model import Traffic

_DAMPING = 12.0
_AVERAGED = 24
_MOST_TERMS = 2048
_WANTED_ERROR = 2e-6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class _Cells(NamedTuple):
    """Π on each cell is an exponential with the right integral. `moments` stand for the jumps below the first."""

    start: np.ndarray
    width: np.ndarray
    area: np.ndarray
    fall: np.ndarray
    moments: np.ndarray

    def exponent(self, z: complex) -> complex:
        """J(z)."""
        shape = _mean_of_exp(self.fall + z * self.width) / _mean_of_exp(self.fall)
        return (self.area * (1 - np.exp(-z * self.start) * shape)).sum() + self.moments @ z ** np.arange(1, 4)


def levy_tail(traffic: Traffic, headroom: float, gap: float, level: float) -> tuple[float, float]:
    """P(Q > level) and its relative error, for a level above 0. `gap` is infinite for a single link."""
    (coarse, _), (fine, error) = (_tail(traffic, headroom, gap, level, splits) for splits in (1, 2))
    return fine, error + abs(fine - coarse) / max(fine, 1e-300)


def _tail(traffic: Traffic, headroom: float, gap: float, level: float, splits: int) -> tuple[float, float]:
    cap = 1.15 * (level if gap == math.inf else _most_drained(traffic, headroom + gap, level / gap))
    cells = _cells(traffic, cap, splits)
    beyond = math.exp(traffic._levy.log_jump_excess(cap))
    spare = headroom + beyond

    def time_exponent(z: complex) -> complex:
        return z * (spare + gap + cells.exponent(z)) / gap

    leftmost = -_first_negative(lambda theta: spare + cells.exponent(-theta).real, 1 / cap)
    if gap < math.inf:
        lowest = scipy.optimize.minimize_scalar(
            lambda x: time_exponent(x * leftmost).real, bounds=(0, 1), options={"xatol": 1e-8}
        )
        leftmost *= lowest.x
    line = (leftmost if gap == math.inf else time_exponent(leftmost).real) + _DAMPING / level
    z: complex = line
    if gap < math.inf:
        z = leftmost + _first_negative(lambda step: line - time_exponent(leftmost + step).real, 1e-3 / cap)

    terms: list[float] = []
    sums, error = [math.nan], math.inf
    while len(terms) < _MOST_TERMS and not error < _WANTED_ERROR:
        for k in range(len(terms), max(2 * len(terms), 64)):
            s = line + 1j * (k + 0.5) * math.pi / level
            z = s if gap == math.inf else _inverse(time_exponent, s, z)
            jumps = cells.exponent(z)
            terms.append((-1) ** (k + 1) * (jumps / (spare + jumps) / s).imag)
        # Euler's summation (Abate and Whitt, 1995).
        series = np.cumsum(terms)[-_AVERAGED - 1 :] @ scipy.stats.binom.pmf(np.arange(_AVERAGED + 1), _AVERAGED, 0.5)
        sums.append((beyond + headroom * math.exp(line * level) * series / level) / spare)
        error = abs(sums[-1] - sums[-2]) / max(abs(sums[-1]), 1e-300)
    # A law is tabulated only so far, and a steep tilt may reach for what lies beyond.
    for part in traffic._levy.jumps:
        if (last := knots_of(part.size).values[-1]) < min(cap, part.size.support()[1]):
            error += math.exp(min(7 - leftmost * last - knots_of(part.size).hazards[-1], 0.0))
    return sums[-1], error + 1e-7


def _most_drained(traffic: Traffic, headroom: float, time: float) -> float:
    """By Chernoff's bound, a backlog that the link upstream has a chance under 1e-9 of clearing in `time`."""
    reach = 2 * (headroom + sum(float(part.mean_rate) for part in traffic._levy.jumps)) * time
    reach += 20 * math.sqrt(traffic._levy.variance * time)
    reach += sum(20 * float(part.spread(time)) for part in traffic._levy.power_jumps)
    cells = _cells(traffic, reach, 1)
    beyond = math.exp(traffic._levy.log_jump_excess(reach))
    return min(time * (headroom + beyond + cells.exponent(z).real) + 21 / z for z in np.geomspace(1, 1e4, 40) / reach)


def _cells(traffic: Traffic, cap: float, splits: int) -> _Cells:
    parts, moments = [np.zeros((4, 0))], np.array([float(traffic._levy.variance) / 2, 0.0, 0.0])
    for jumps in traffic._levy.jumps:
        knots = knots_of(jumps.size).values
        edges = np.unique(np.minimum(np.append(0.0, knots), cap))
        edges = np.interp(np.arange((len(edges) - 1) * splits + 1) / splits, np.arange(len(edges)), edges)
        points = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
        parts.append(_fitted(edges, math.log(jumps.rate) - hazard_of(jumps.size, False, points)))
    for part in traffic._levy.power_jumps:
        edges, up = np.geomspace(1e-7 * cap, cap, 800 * splits), float(part.intensity(1))
        points = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2
        parts.append(_fitted(edges, math.log(up) - float(part.alpha) * np.log(points)))
        powers = np.arange(2, 5) - part.alpha
        moments += up * edges[0] ** powers / powers * [1, -1 / 2, 1 / 6]
    # A cell with next to no width is the step at an atom, and holds nothing.
    start, width, area, fall = (cells := np.concatenate(parts, axis=1))[:, cells[1] > 1e-11 * cells[0]]
    return _Cells(start, width, area, fall, moments)


def _fitted(edges: np.ndarray, log_values: np.ndarray) -> np.ndarray:
    log_values = np.maximum(log_values, -600.0)
    fall = (log_values[:, 0] - log_values[:, -1]) / _NODES[-1]
    # The quadrature is scaled to be exact for an exponential, however steep.
    log_start = special.logsumexp(log_values, axis=1, b=_WEIGHTS) - special.logsumexp(
        -fall[:, None] * (_NODES + 1) / 2, axis=1, b=_WEIGHTS
    )
    return np.stack([edges[:-1], np.diff(edges), np.exp(log_start) * _mean_of_exp(fall) * np.diff(edges), fall])


def _mean_of_exp(x: np.ndarray) -> np.ndarray:
    """Of e^(−xu) over u from 0 to 1."""
    return np.divide(-np.expm1(-x), x, out=np.ones_like(x), where=x != 0)


def _first_negative(function: Callable[[float], float], start: float) -> float:
    """Where a falling function that is positive at 0 crosses 0."""
    low, high = 0.0, start
    with np.errstate(over="ignore", invalid="ignore"):
        while function(high) > 0:
            low, high = high, 1.3 * high
        return scipy.optimize.bisect(lambda x: np.nan_to_num(function(x), nan=-1.0), low, high, xtol=1e-10 * high)


def _inverse(function: Callable[[complex], complex], value: complex, guess: complex) -> complex:
    """By the secant method."""
    older, z = guess, guess + 1e-4j * abs(guess)
    miss_before = function(older) - value
    for _ in range(50):
        miss = function(z) - value
        if abs(miss) <= 1e-14 * abs(value) or miss == miss_before:
            break
        older, z, miss_before = z, z - miss * (z - older) / (miss - miss_before), miss
    return z
