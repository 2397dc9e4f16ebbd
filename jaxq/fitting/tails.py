"""The generalised Pareto tail of a sample: its threshold, its parameters and its rivals."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

LEAST_POINTS, _MOST_POINTS = 25, 20_000
# About the upper tenth of the Anderson–Darling statistic when both parameters are estimated.
_MOST_DISTANCE = 0.85


class Tail(NamedTuple):
    """`points` are the values above the threshold, in order. `distance` is Anderson and Darling's."""

    threshold: float
    shape: float
    scale: float
    points: np.ndarray
    distance: float

    @property
    def shape_error(self) -> float:
        return (1 + self.shape) / math.sqrt(len(self.points))

    @property
    def log_scale_error(self) -> float:
        return math.sqrt(2 * (1 + self.shape) / len(self.points))

    def log_survival(self, x: np.ndarray) -> np.ndarray:
        return stats.genpareto.logsf(x, self.shape, self.threshold, self.scale)


def tail_above(values: np.ndarray, threshold: float) -> Tail:
    """By maximum likelihood, for sorted `values`. Given shape over scale, the best shape has a closed form."""
    points = values[np.searchsorted(values, threshold, side="right") :]
    excess = points - threshold

    def shape_and_scale(log_step: float) -> tuple[float, float]:
        ratio = math.expm1(log_step or 1e-9) / excess[-1]
        return (shape := float(np.log1p(ratio * excess).mean())), shape / ratio

    def cost(log_step: float) -> float:
        shape, scale = shape_and_scale(log_step)
        return math.log(scale) + shape if shape > -0.95 else 1e3 - log_step

    start = min(np.arange(-14.0, 60.0), key=cost)
    shape, scale = shape_and_scale(optimize.minimize_scalar(cost, bounds=(start - 1, start + 1)).x)
    hazards = np.log1p(shape * excess / scale) / shape
    weights = (2 * np.arange(len(points)) + 1) / len(points)
    return Tail(threshold, shape, scale, points, weights @ (hazards[::-1] - np.log(-np.expm1(-hazards))) - len(points))


def chosen_tail(values: np.ndarray, is_whole: bool) -> Tail | None:
    """From the lowest threshold that fits, as most higher ones do, and whose shape holds on a quarter of its points."""
    counts = min(len(values) // 2, _MOST_POINTS) / 2 ** np.arange(0, 10, 0.25)
    thresholds = values[-1 - counts[counts >= LEAST_POINTS].astype(int)]
    thresholds = np.unique(np.floor(thresholds) + 0.5 if is_whole else thresholds).tolist()
    tails = [tail_above(values, own) for own in thresholds if np.sum(values > own) >= LEAST_POINTS // 2]
    fits = np.array([tail.distance < _MOST_DISTANCE for tail in tails])
    for place in np.flatnonzero(fits).tolist():
        tail, higher = tails[place], tails[min(place + 8, len(tails) - 1)]
        noise = tail.shape_error * math.sqrt(len(tail.points) / len(higher.points) - 1)
        if fits[place:].mean() >= 0.6 and abs(higher.shape - tail.shape) <= 1.3 * noise:
            return tail
    return min(tails[len(tails) // 2 :], key=lambda tail: tail.distance, default=None)


def rivals(tail: Tail) -> dict[str, tuple[float, float]]:
    """For each rival, cut off at the threshold: its log-likelihood less the tail's, and Vuong's p-value for that."""
    logs = np.log(tail.points / (unit := tail.threshold or float(np.median(tail.points))))
    edge = 0.0 if tail.threshold else -np.inf

    def lognormal(place: np.ndarray) -> np.ndarray:
        width = np.exp(place[1])
        return stats.norm.logpdf(logs, place[0] * width, width) - special.log_ndtr(place[0] - edge / width)

    def weibull(place: np.ndarray) -> np.ndarray:
        power = np.exp(place[1])
        return place[0] + power * logs - np.exp(place[0]) / power * (np.exp(power * logs) - np.exp(power * edge))

    own = stats.genpareto.logpdf(tail.points, tail.shape, tail.threshold, tail.scale) + np.log(unit) + logs
    found = {}
    for name, density in (("lognormal", lognormal), ("weibull", weibull)):
        with np.errstate(all="ignore"):
            best = optimize.minimize(
                lambda place, density=density: -np.nan_to_num(density(place).sum(), nan=-1e300),
                [0.0, 0.0],
                method="Nelder-Mead",
                bounds=[(-30, 30), (-7, 5)],
            )
        gains = density(best.x) - own
        found[name] = (
            float(gains.sum()),
            float(2 * special.ndtr(-abs(gains.sum()) / (gains.std() * len(gains) ** 0.5 + 1e-9))),
        )
    return found
