"""A law for measured sizes: an empirical body, and a generalised Pareto tail."""

import dataclasses
import math

import numpy as np

from jaxq.errors import InputError
from jaxq.fitting.results import Interval, interval
from jaxq.fitting.tails import LEAST_POINTS, Tail, chosen_tail, rivals, tail_above
from jaxq.model import Distribution, Empirical, GeneralizedPareto, Mixture
from jaxq.units import Dimension, shown

_ATOMS = 64


@dataclasses.dataclass
class SizeFit:
    """`law` is None if the mean is infinite. `tail` is None if the sizes have a clear end."""

    values: np.ndarray
    tail: Tail | None
    law: Distribution | None
    parameters: dict[str, Interval] = dataclasses.field(default_factory=dict)
    rivals: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def described(self, dimension: Dimension) -> str:
        if not self.tail:
            return "the measured values, which have a clear upper end"
        count, threshold = len(self.tail.points), self.tail.threshold
        most = shown(threshold, dimension)
        return f"the measured values up to {most}, and a generalised Pareto tail for the {count:,} above"

    def shaken(self, rng: np.random.Generator) -> Distribution | None:
        """The law with its tail fitted again to a resample."""
        if not self.tail:
            return self.law
        tail = tail_above(np.sort(rng.choice(self.tail.points, len(self.tail.points))), self.tail.threshold)
        return _spliced(self.values, tail)


def fit_sizes(sizes: np.ndarray, threshold: float | None, z: float) -> SizeFit:
    """`z` is the half-width of an interval in standard errors."""
    if len(values := np.sort(sizes)) < 2 * LEAST_POINTS:
        raise InputError("data", f"it has only {len(values)} values", f"Give at least {2 * LEAST_POINTS}")
    # Whole numbers are spread over their cells, or ties would fail every test.
    is_whole = not np.any(values % 1)
    smooth = np.sort(values + (np.arange(len(values)) * 0.6180339887 + 0.3) % 1 - 0.5) if is_whole else values
    if threshold is None and values[-max(len(values) // 2000, 5)] == values[-1]:
        return SizeFit(values, None, _body(values))
    if threshold is not None and (above := np.sum(values > threshold)) < LEAST_POINTS // 2:
        raise InputError("threshold", f"only {above} values are above it", "Lower it, or leave it to be chosen")
    tail = chosen_tail(smooth, is_whole) if threshold is None else tail_above(values, threshold)
    if tail is None or tail.shape < -0.5:
        return SizeFit(values, None, _body(values))
    found = SizeFit(values, tail, _spliced(values, tail), rivals=rivals(tail))
    shape = interval(tail.shape, tail.shape_error, z)
    if threshold is None and len(tail.points) >= 4 * LEAST_POINTS:
        # The lowest threshold that passes the tests may still bias the shape. A higher one has less bias.
        higher = tail_above(smooth, float(tail.points[-max(len(tail.points) // 6, LEAST_POINTS)]))
        shape = Interval(
            shape.value,
            min(shape.low, higher.shape - z * higher.shape_error),
            max(shape.high, higher.shape + z * higher.shape_error),
        )
    found.parameters = {
        "threshold": interval(tail.threshold, 0.0, z),
        "shape": shape,
        "scale": Interval(*map(math.exp, interval(math.log(tail.scale), tail.log_scale_error, z))),
    }
    if shape.value > 0:
        found.parameters["exponent"] = Interval(
            1 / shape.value, 1 / shape.high, 1 / shape.low if shape.low > 0 else math.inf
        )
    found.notes = _doubts(found, shape, tail.distance < 1.5 or (is_whole and threshold is not None))
    return found


def _doubts(found: SizeFit, shape: Interval, fits: bool) -> list[str]:
    notes = []
    if shape.value >= 1:
        notes.append(
            f"The mean is infinite: the tail exponent of the sizes is {1 / shape.value:.2f}, which is not above 1. No "
            "queue has a steady state under it, so there is no model. If the sizes have a limit, state it with Capped."
        )
    elif shape.high >= 1:
        notes.append("The mean may be infinite: the interval of the tail exponent reaches 1.")
    if not fits:
        notes.append("The model does not fit: the largest sizes do not follow a generalised Pareto law.")
    for name, (gain, p_value) in found.rivals.items():
        if gain > 2 and p_value < 0.05:
            notes.append(f"A {name} tail fits the sizes better (p = {p_value:.2g}), so the model's tail is in doubt.")
    return notes


def _spliced(values: np.ndarray, tail: Tail) -> Distribution | None:
    if tail.shape >= 1:
        return None
    law = GeneralizedPareto(shape=tail.shape, scale=tail.scale, threshold=tail.threshold)
    if (share := len(tail.points) / len(values)) == 1:
        return law
    return Mixture(weights=[1 - share, share], components=[_body(values[: -len(tail.points)]), law])


def _body(values: np.ndarray) -> Empirical:
    """Many values are merged into the means of groups, which are smaller towards the top."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _ATOMS:
        return Empirical(values=distinct, weights=counts)
    firsts = np.unique((len(values) * (1 - np.linspace(1, 0, _ATOMS, endpoint=False) ** 2)).astype(int))
    counts = np.diff(firsts, append=len(values))
    return Empirical(values=np.add.reduceat(values, firsts) / counts, weights=counts)
