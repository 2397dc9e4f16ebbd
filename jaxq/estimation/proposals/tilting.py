"""Exponential tilts of a tabulated law: its density times e^(θx), rescaled."""

from collections.abc import Callable

import numpy as np

from jaxq.estimation.proposals.mixture import factors_with, log_sum
from jaxq.kernels.sampler import Knots
from jaxq.kernels.twist import EDGES


def capped(knots: Knots, cap: float) -> Knots:
    """The knots of min(X, cap), with one at each edge of the twist's bins as well."""
    hazards, values = _from_zero(knots)
    added = np.append(EDGES, np.interp(cap, values, hazards))
    at = np.searchsorted(hazards, added := np.sort(added[added < hazards[-1]]))
    return Knots(
        np.insert(hazards, at, added), np.minimum(np.insert(values, at, np.interp(added, hazards, values)), cap)
    )


def log_mgf(knots: Knots, theta: float) -> float:
    """log E e^(θX)."""
    return float(log_sum(log_masses(_from_zero(knots), theta)))


def tilted_mean(knots: Knots, theta: float, power: int = 1) -> float:
    """E X^power under the tilt."""
    knots = _from_zero(knots)
    masses = np.exp(log_masses(knots, theta) - log_mgf(knots, theta))
    return float((masses * ((knots.values[:-1] + knots.values[1:]) / 2) ** power).sum())


def tilted_hazard(knots: Knots, theta: float) -> Callable[[np.ndarray], np.ndarray]:
    """The cumulative hazard of the tilted law."""
    hazards, values = knots = _from_zero(knots)
    log_tails = _log_tails(knots, theta)

    def hazard(x: np.ndarray) -> np.ndarray:
        x = np.minimum(x, values[-1])
        after = np.minimum(np.searchsorted(values, x, side="right"), len(values) - 1)
        here = np.interp(x, values, hazards)
        rest_of_cell = _log_cell(here, x, hazards[after] - here, values[after] - x, theta)
        return log_tails[0] - np.logaddexp(rest_of_cell, log_tails[after])

    return hazard


def tilt_factors(knots: Knots, theta: float) -> np.ndarray:
    """The row of a twist that comes close to the tilt. `knots` are from `capped`."""
    log_tails = np.maximum(_log_tails(knots, theta), -1e6)
    return factors_with(np.interp(EDGES, knots.hazards, log_tails))


def root(function: Callable[[float], float], scale: float, halvings: int = 45) -> float:
    """Where a convex function that is negative just above 0 turns positive, within 1e-40 to 1e4 over `scale`."""
    low, high = 1e-40 / scale, 1e4 / scale
    while high > 1e-30 / scale and function(high / 4) > 0:
        high /= 4
    low = max(low, high / 4)
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if function(middle) > 0 else (middle, high)
    return low


def _from_zero(knots: Knots) -> Knots:
    """An atom at 0 becomes a cell like any other."""
    return knots if knots.hazards[0] == 0 else Knots(np.append(0.0, knots.hazards), np.append(0.0, knots.values))


def _log_tails(knots: Knots, theta: float) -> np.ndarray:
    return np.append(np.logaddexp.accumulate(log_masses(knots, theta)[::-1])[::-1], -np.inf)


def log_total(knots: Knots, thetas: np.ndarray) -> np.ndarray:
    """The log of the sum of the cells' masses at each tilt, with one logarithm for them all. The hazards must rise."""
    logs = knots.values[:, None] * thetas - knots.hazards[:, None]
    rise, largest = np.diff(knots.hazards)[:, None], logs.max(0)
    size = np.maximum(np.abs(np.diff(knots.values)[:, None] * thetas - rise), 1e-100)
    # An exponential that underflows is many times slower.
    peaks = np.exp(np.maximum(np.maximum(logs[:-1], logs[1:]) - largest, -400.0))
    return largest + np.log((peaks * (np.expm1(np.maximum(-size, -40.0)) / size * -rise)).sum(0))


def log_masses(knots: Knots, theta: float) -> np.ndarray:
    return _log_cell(knots.hazards[:-1], knots.values[:-1], np.diff(knots.hazards), np.diff(knots.values), theta)


def _log_cell(hazard: np.ndarray, value: np.ndarray, rise: np.ndarray, width: np.ndarray, theta: float) -> np.ndarray:
    """log ∫ e^(θx) dF over a cell in which the hazard rises linearly."""
    growth = theta * width - rise
    size = np.maximum(np.abs(growth), 1e-300)
    with np.errstate(divide="ignore"):
        log_rise = np.log(np.maximum(rise, 0.0))
    return theta * value - hazard + log_rise + np.maximum(growth, 0.0) + np.log(-np.expm1(-size) / size)
