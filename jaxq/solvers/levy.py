"""Queues with Lévy input alone: closed forms where there are any, and otherwise inversion."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from jaxq.model import Deterministic, Link, Measure, TandemQueue, Traffic
from jaxq.solvers.inversion import levy_tail

_ROUNDING = 1e-9
_MOST_POISSON_WORK = 2e7
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Solution(NamedTuple):
    method: str
    value: np.ndarray
    relative_error: np.ndarray | float


def solve(queue: Link | TandemQueue, measure: Measure) -> Solution | None:
    """None if no solver covers the question."""
    traffic, headroom = queue.traffic, float(queue.capacity - queue.mean_rate)
    if traffic._modulated or not traffic._levy:
        return None
    levels, horizon = np.clip(np.atleast_1d(measure._level(queue)), 0.0, queue.buffer), float(measure._horizon)
    gap = float(queue._upstream - queue.capacity)
    jumps, stable = traffic._levy.jumps, traffic._levy.power_jumps
    if not jumps and not stable:
        return _brownian(queue, measure, levels, gap, horizon)
    if horizon < math.inf or headroom <= 0:
        return None
    if any(part.beta < 1 for part in stable):
        if jumps or any(part.beta > -1 for part in stable) or min(gap, float(queue.buffer)) < math.inf:
            return None
        return Solution("closed_form", np.exp(-_falling_rate(traffic, headroom) * levels), _ROUNDING)
    if gap < math.inf and (tails := _poisson_tandem(traffic, headroom, gap, levels)) is not None:
        return Solution("poisson_series", tails, 100 * _ROUNDING)

    def tail(level: float) -> tuple[float, float]:
        if level > 0:
            return levy_tail(traffic, headroom, gap, level)
        return float(sum(part.mean_rate for part in jumps) / (queue.capacity - traffic._steady_rate)), 0.0

    tails, errors = np.array([tail(level) for level in levels]).T
    if queue.buffer == math.inf:
        return Solution("transform_inversion", tails, errors)
    # With no jumps down, a finite buffer's law is the infinite one's, cut at the buffer.
    at_top, top_error = (tails[0], errors[0]) if measure._is_loss else tail(float(queue.buffer))
    kept = np.array([headroom * at_top / float(measure._unit(queue))]) if measure._is_loss else tails - at_top
    error = top_error if measure._is_loss else (tails * errors + at_top * top_error) / np.maximum(kept, 1e-300)
    return Solution("transform_inversion", kept / (1 - at_top), error + top_error * at_top / (1 - at_top))


def _brownian(
    queue: Link | TandemQueue, measure: Measure, levels: np.ndarray, gap: float, horizon: float
) -> Solution | None:
    sigma, buffer = math.sqrt(queue.traffic._levy.variance), float(queue.buffer)
    drain, x = float(queue.capacity - queue.mean_rate) / sigma, levels / sigma
    if sum(limit < math.inf for limit in (gap, horizon, buffer)) > 1:
        return None
    if gap < math.inf:
        value = np.exp(_log_brownian_tandem(drain + gap / sigma, drain, x))
    elif horizon < math.inf:
        ends, mirrored = (special.log_ndtr(-(x + side * drain * horizon) / math.sqrt(horizon)) for side in (1, -1))
        value = np.exp(ends) + np.exp(mirrored - 2 * drain * x)
    elif buffer < math.inf:
        # The density is proportional to e^(−2 · drain · x), and the loss rate is σ²/2 times its value at the top.
        top, rate = buffer / sigma, 2 * abs(drain)
        mass = top * special.exprel(-rate * top)
        if measure._is_loss:
            above = sigma / 2 / float(measure._unit(queue))
        else:
            above = (top - x) * special.exprel(-rate * (top - x))
        value = above / mass * np.exp(-rate * x * (drain > 0))
    else:
        value = np.exp(-2 * drain * x)
    return Solution("closed_form", value, _ROUNDING)


def _log_brownian_tandem(first: float, second: float, level: np.ndarray) -> np.ndarray:
    """Theorem 4.3 of Dębicki, Mandjes and van Uitert (2006)."""
    gap = first - second
    root_time = np.sqrt(np.maximum(level, 1e-300) / gap)
    far, near = first * root_time, (2 * second - first) * root_time
    if first >= 2 * second:
        with np.errstate(divide="ignore"):
            transparent = np.log((first - 2 * second) / gap) - 2 * second * level + special.log_ndtr(-near)
        return np.logaddexp(transparent, math.log(first / gap) + special.log_ndtr(-far))
    # Here the two terms nearly cancel. Their common factor comes out, which leaves two Mills ratios.
    far_ratio, near_ratio = (special.erfcx(z / math.sqrt(2)) for z in (far, near))
    return np.log(np.maximum(first * far_ratio - (2 * second - first) * near_ratio, 1e-300) / (2 * gap)) - far**2 / 2


def _falling_rate(traffic: Traffic, headroom: float) -> float:
    """With no jumps up, the backlog is exponential."""

    def surplus(log_theta: float) -> float:
        logs = [
            math.log(own.scale**own.alpha / -math.cos(math.pi * own.alpha / 2)) + (own.alpha - 1) * log_theta
            for own in traffic._levy.power_jumps
        ]
        logs += [math.log(variance / 2) + log_theta] if (variance := traffic._levy.variance) else []
        return special.logsumexp(logs) - math.log(headroom)

    return math.exp(min(scipy.optimize.brentq(surplus, -1e6, 1e6, xtol=1e-14), 700.0))


def _poisson_tandem(traffic: Traffic, headroom: float, gap: float, levels: np.ndarray) -> np.ndarray | None:
    """Theorem 4.6, for jumps of one size, if that is quick.

    It is integrated by parts, so that every term is positive: the density of the whole backlog y, from Beneš's series,
    times the chance that the first link needs longer than level / gap to clear y, from the ballot theorem.
    """
    part, *others = traffic._levy.jumps or [None]
    if others or traffic._levy.is_rough or not (part and isinstance(part.size, Deterministic)):
        return None
    size = float(part.size.value)
    second = (headroom + float(part.mean_rate)) / size
    first, load = second + gap / size, float(part.rate) / second
    most_cleared = first * levels.max() / gap
    terms = 2 * most_cleared + (60 + 2 * most_cleared * -math.log(load)) / (load - 1 - math.log(load)) + 100
    if terms * (most_cleared + 1) * 2 * len(_NODES) > _MOST_POISSON_WORK:
        return None
    count = np.arange(int(terms))

    def whole_tail(y: np.ndarray) -> np.ndarray:
        after = np.maximum(count - y[..., None], 0.0)
        return np.where(
            y < 0, 1.0, (1 - load) * np.where(after > 0, scipy.stats.poisson.pmf(count, load * after), 0.0).sum(-1)
        )

    def tail(cleared: float) -> float:
        edges = np.unique(np.concatenate([[0.0], np.arange(cleared), cleared - np.arange(cleared)]))
        y = (edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2).ravel()
        density = load * (whole_tail(y - 1) - whole_tail(y))
        work = y[:, None] + count
        ballot = y[:, None] / work * scipy.stats.poisson.pmf(count, load * second / first * work)
        weights = (np.diff(edges)[:, None] * _WEIGHTS / 2).ravel()
        return float(whole_tail(np.array(cleared)) + weights @ (density * (ballot * (work > cleared)).sum(1)))

    return np.array([tail(first * level / gap) for level in levels])
