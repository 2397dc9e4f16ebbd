"""Pools with exponential service, or with no room to wait. The Erlang formulas are special cases."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import special

from jaxq.kernels.sampler import hazard_of
from jaxq.model import Measure, ServerPool
from jaxq.solvers import effort
from jaxq.solvers.pools.quadrature import log_integral

LogFunction = Callable[[np.ndarray], np.ndarray]


def with_poisson_arrivals(pool: ServerPool, measure: Measure, order: int) -> np.ndarray:
    """M/M/c with any room, patience and speeds (Movaghar, 1998). With no room, only the mean of the service counts.

    A job would have to wait x with a density that goes as e^(−cμx) Σ (λH(x))ⁿ / n!, over the n who may be ahead of it
    in the room. H(x) is the mean of min(patience, x).
    """
    rate, room, patience = float(pool._arrival_rate), pool.waiting_room, pool.patience
    leaving = np.arange(1, pool.servers + 1) * pool._speeds / float(pool.service.mean)
    logs = np.append(0.0, np.cumsum(np.log(rate / leaving[:-1])))
    corners = [float(own) for own in patience.breakpoints()] if patience else []
    integral = functools.partial(log_integral, scale=1 / leaving[-1], order=order)

    def ahead(x: np.ndarray) -> np.ndarray:
        return rate * (float(patience.mean) * -np.expm1(-hazard_of(patience, True, x)) if patience else x)

    def log_waiting(x: np.ndarray) -> np.ndarray:
        return ahead(x) - leaving[-1] * x + _log_fewer(room, ahead(x))

    def log_served(x: np.ndarray) -> np.ndarray:
        return log_waiting(x) - (hazard_of(patience, False, x) if patience else 0.0)

    def log_lost(x: np.ndarray) -> np.ndarray:
        lost = np.full(len(x), -np.inf)
        if room < math.inf:
            lost = special.xlogy(room, ahead(x)) - special.gammaln(room + 1) - leaving[-1] * x
        if patience:
            lost = np.logaddexp(lost, log_waiting(x) + np.log(-np.expm1(-hazard_of(patience, False, x))))
        return lost

    with np.errstate(divide="ignore"):
        log_at_once = special.logsumexp(logs - logs[-1]) - math.log(rate)
        log_all_served = np.logaddexp(log_at_once, integral(log_served, corners=corners))
        if measure._is_loss:
            return special.expit([integral(log_lost, corners=corners) - log_all_served])
        found = [
            _log_longer(pool, measure, time, log_at_once, log_served, integral, corners) for time in _times(measure)
        ]
    return np.exp(np.array(found) - log_all_served)


def with_renewal_arrivals(pool: ServerPool, measure: Measure, order: int) -> np.ndarray:
    """GI/M/c (Takács, 1957). A job that has to wait does so for an exponential time."""
    gaps, servers, rate = pool._gaps, pool.servers, 1 / float(pool._service_time)
    corners, counts = [float(own) for own in gaps.breakpoints()], np.arange(1.0, servers + 1)
    effort.spend(20 * effort.TURN * (servers + 60))

    def log_transforms(s: float) -> tuple[float, ...]:
        """E e^(−s · gap) and 1 less that, each with a small relative error."""
        parts = (lambda x: np.log(-np.expm1(-hazard_of(gaps, False, x)))), (lambda x: -hazard_of(gaps, False, x))
        with np.errstate(divide="ignore"):
            return tuple(
                math.log(s)
                + log_integral(lambda x, part=part: part(x) - s * x, min(1 / s, float(gaps.mean)), corners, order)  # type: ignore[misc]
                for part in parts
            )

    def surplus(log_odds: float) -> float:
        kept, gone = log_transforms(servers * rate * special.expit(log_odds))
        return gone - kept - log_odds

    free = special.expit(scipy.optimize.brentq(surplus, -28, 700, xtol=1e-13))
    kept, gone = np.array([log_transforms(count * rate) for count in counts]).T
    above, below = servers * np.exp(gone) - counts, servers * free - counts
    above[-1] = -servers * math.exp(kept[-1])
    # Where both vanish, their ratio is that of their slopes.
    for place in np.flatnonzero(np.abs(below) < 1e-4):
        ends = np.array([math.exp(log_transforms((counts[place] + side) * rate)[1]) for side in (-1e-3, 1e-3)])
        above[place], below[place] = servers * np.diff(ends)[0] / 2e-3 - 1, -1.0
    log_ways = special.gammaln(servers + 1) - special.gammaln(counts + 1) - special.gammaln(servers - counts + 1)
    terms = log_ways - np.cumsum(kept - gone) - gone + np.log(above / below)
    log_waits = -np.logaddexp(0.0, math.log(free) + special.logsumexp(terms))

    def log_served(x: np.ndarray) -> np.ndarray:
        return log_waits + math.log(servers * rate * free) - servers * rate * free * x

    integral = functools.partial(log_integral, scale=1 / (servers * rate), order=order)
    log_at_once = math.log(-math.expm1(log_waits))
    return np.exp([_log_longer(pool, measure, time, log_at_once, log_served, integral, []) for time in _times(measure)])


def _log_longer(
    pool: ServerPool,
    measure: Measure,
    time: float,
    log_at_once: float,
    log_served: LogFunction,
    integral: Any,
    corners: list[float],
) -> float:
    if not measure._counts_service:
        return integral(log_served, corners=corners, start=time)

    def log_beyond(x: np.ndarray) -> np.ndarray:
        return -hazard_of(pool.service, False, (time - x) * pool.speed)

    later = integral(lambda x: log_served(x) + log_beyond(x), corners=[*corners, time])
    return np.logaddexp(log_at_once + log_beyond(np.zeros(1))[0], later)


def _times(measure: Any) -> list[float]:
    return np.atleast_1d(measure.time).tolist()


def _log_fewer(count: float, mean: np.ndarray) -> np.ndarray:
    """log P(Poisson < count). Where that underflows, it is its last term times a geometric series."""
    if count in (0, math.inf):
        return np.full(len(mean), 0.0 if count else -np.inf)
    chance, far = special.gammaincc(count, mean), np.maximum(mean, count + 1)
    series = 1.0
    for back in range(min(int(count) - 1, 400), 0, -1):
        series = 1 + series * (count - back) / far
    return np.where(
        chance > 1e-280, np.log(chance), (count - 1) * np.log(far) - far - special.gammaln(count) + np.log(series)
    )
