"""The parts that a fitted model is a sum of, in NumPy: their cumulants, sample paths and public form.

Time is in bins here, and work in units of a bin's mean.
"""

import abc
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxq.kernels.sampler import knots_of
from jaxq.model import CompoundPoisson, Constant, Distribution, Exponential, Flows, OnOff, Pareto, Traffic, scaled

WAVELET, WINDOW = (-1.0, 2.0, -1.0), (1.0,)
_ORDERS = np.array([[2], [3], [4]])
_LENGTHS = np.append(0.0, np.geomspace(1e-6, 1e5, 200))


class Units(NamedTuple):
    work: float
    time: float


@dataclasses.dataclass(frozen=True)
class Lengths:
    """A Pareto law, or for an infinite `alpha` an exponential one."""

    mean: float
    alpha: float = math.inf

    @property
    def minimum(self) -> float:
        return self.mean * (1 - 1 / self.alpha)

    def excess_survival(self, x: np.ndarray) -> np.ndarray:
        if self.alpha == math.inf:
            return np.exp(-x / self.mean)
        return np.where(
            x < self.minimum, 1 - x / self.mean, (x / self.minimum).clip(1.0) ** (1 - self.alpha) / self.alpha
        )

    def draw(self, rng: np.random.Generator, shape: int | tuple[int, ...], *, is_excess: bool = False) -> np.ndarray:
        hazards = rng.standard_exponential(shape)
        if self.alpha == math.inf:
            return self.mean * hazards
        if not is_excess:
            return self.minimum * np.exp(hazards / self.alpha)
        beyond = ((hazards - math.log(self.alpha)) / (self.alpha - 1)).clip(None, 60.0)
        return np.where(beyond > 0, self.minimum * np.exp(beyond), -self.mean * np.expm1(-hazards))

    def figures(self, name: str, unit: float) -> dict[str, float]:
        if self.alpha == math.inf:
            return {f"{name}.mean": self.mean * unit}
        return {f"{name}.alpha": self.alpha, f"{name}.minimum": self.minimum * unit}

    def law(self, unit: float) -> Distribution:
        if self.alpha == math.inf:
            return Exponential(mean=self.mean * unit)
        return Pareto(alpha=self.alpha, minimum=self.minimum * unit)


@dataclasses.dataclass(frozen=True)
class Measured:
    """A fitted `law` in the trace's own units, of which `unit` is 1 here. `moments` are the sample's, from 1 to 4."""

    fitted: Distribution
    unit: float
    moments: tuple[float, ...]

    @property
    def mean(self) -> float:
        return float(self.fitted.mean) / self.unit

    def draw(self, rng: np.random.Generator, shape: int | tuple[int, ...], *, is_excess: bool = False) -> np.ndarray:
        return np.interp(rng.standard_exponential(shape), *knots_of(self.fitted, is_excess)) / self.unit

    def excess_survival(self, x: np.ndarray) -> np.ndarray:
        hazards, values = knots_of(self.fitted, True)
        return np.exp(-np.interp(x * self.unit, values, hazards))

    def figures(self, name: str, unit: float) -> dict[str, float]:
        return {}

    def law(self, unit: float) -> Distribution:
        return self.fitted if math.isclose(unit, self.unit) else scaled(self.fitted, unit / self.unit)


@dataclasses.dataclass(frozen=True)
class Part(abc.ABC):
    """`share` is its mean rate."""

    share: float

    def cumulants(self, windows: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
        """The second to the fourth, of the work in windows in a row times `weights`. Shape (3, windows)."""
        return np.zeros((3, len(windows)))

    def figures(self, units: Units) -> dict[str, float]:
        """The parameters that were fitted, named as in `traffic`."""
        return {}

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, bins: int) -> np.ndarray:
        """The work in each bin, from a stationary start."""

    def path(self, rng: np.random.Generator, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """The work in each bin, and the part of it that enters at once."""
        return self.draw(rng, bins), np.zeros(bins)

    @abc.abstractmethod
    def traffic(self, units: Units) -> Traffic: ...


class Steady(Part):
    def draw(self, rng: np.random.Generator, bins: int) -> np.ndarray:
        return np.full(bins, self.share)

    def traffic(self, units: Units) -> Traffic:
        return Constant(self.share * units.work / units.time)


@dataclasses.dataclass(frozen=True)
class Jumps(Part):
    """Poisson arrivals of `stretch` times the `sizes`, which are exponential with a mean of 1 if there are none."""

    sizes: Measured | None
    stretch: float

    @property
    def frequency(self) -> float:
        return self.share / self.stretch / (self.sizes.mean if self.sizes else 1.0)

    def cumulants(self, windows: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
        moments = np.array(self.sizes.moments if self.sizes else (1.0, 2.0, 6.0, 24.0))[1:, None]
        return (
            self.frequency * windows * moments * ((self.stretch * np.array(weights)) ** _ORDERS).sum(1, keepdims=True)
        )

    def draw(self, rng: np.random.Generator, bins: int) -> np.ndarray:
        return self.path(rng, bins)[0]

    def path(self, rng: np.random.Generator, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """One arrival's share of a bin enters at once. The others are as good as spread over it."""
        counts = rng.poisson(self.frequency, bins)
        if self.sizes:
            sizes = self.sizes.draw(rng, counts.sum())
            work = self.stretch * np.bincount(np.repeat(np.arange(bins), counts), sizes, bins)
        else:
            work = rng.gamma(counts, self.stretch)
        return work, work / counts.clip(1)

    def traffic(self, units: Units) -> Traffic:
        size = (self.sizes or Lengths(1.0)).law(self.stretch * units.work)
        return CompoundPoisson(self.frequency / units.time, size)

    def figures(self, units: Units) -> dict[str, float]:
        sizes = (self.sizes or Lengths(1.0)).figures("size", self.stretch * units.work)
        return {"arrival_rate": self.frequency / units.time} | sizes


@dataclasses.dataclass(frozen=True)
class Bursts(Part):
    """Poisson flows."""

    rate: float
    lengths: Lengths | Measured

    @property
    def frequency(self) -> float:
        return self.share / self.rate / self.lengths.mean

    def cumulants(self, windows: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
        areas = -np.diff(self.lengths.excess_survival(_LENGTHS[:, None] * windows), axis=0)
        return self.share / self.rate * (self.rate * windows) ** _ORDERS * (_growths(weights) @ areas)

    def draw(self, rng: np.random.Generator, bins: int) -> np.ndarray:
        first = self.lengths.draw(rng, rng.poisson(self.share / self.rate), is_excess=True)
        starts = rng.uniform(0, bins, rng.poisson(self.frequency * bins))
        ends = starts + self.lengths.draw(rng, len(starts))
        return self.rate * _busy(np.append(0 * first, starts), np.append(first, ends), bins)

    def traffic(self, units: Units) -> Traffic:
        return Flows(self.frequency / units.time, self.lengths.law(units.time), self.rate * units.work / units.time)

    def figures(self, units: Units) -> dict[str, float]:
        rates = {"arrival_rate": self.frequency / units.time, "rate": self.rate * units.work / units.time}
        return rates | self.lengths.figures("duration", units.time)


@dataclasses.dataclass(frozen=True)
class Sources(Bursts):
    """On/off sources with exponential off periods, each on for about `activity` of the time."""

    activity: float

    @property
    def count(self) -> int:
        return max(round(self.share / self.rate / self.activity), math.ceil(self.share / self.rate / 0.97))

    @property
    def rests(self) -> Lengths:
        return Lengths(self.lengths.mean * (self.count * self.rate / self.share - 1))

    def cumulants(self, windows: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
        """Those of flows, damped because a source that is on starts nothing. Simulation corrects what this misses."""
        chance, lengths = self.activity, self.lengths.mean
        memory = windows / (windows + lengths * (1 - chance))
        lift, seen = 1 - chance * memory, chance * memory
        damping = lift**2 * np.array([np.ones_like(lift), 1 - 2 * seen, 1 - 6 * seen * (1 - seen)])
        return super().cumulants(windows, weights) * damping

    def draw(self, rng: np.random.Generator, bins: int) -> np.ndarray:
        is_on = rng.random(self.count) < self.share / self.rate / self.count
        now = is_on * self.lengths.draw(rng, self.count, is_excess=True)
        work, cycles = _busy(0 * now, now, bins), int(0.6 * bins / (self.lengths.mean + self.rests.mean)) + 2
        while (now := now[now < bins]).size:
            periods = self.lengths.draw(rng, (len(now), cycles))
            ends = now[:, None] + np.cumsum(periods + self.rests.draw(rng, periods.shape), axis=1)
            work, now = work + _busy((ends - periods).ravel(), ends.ravel(), bins), ends[:, -1]
        return self.rate * work

    def traffic(self, units: Units) -> Traffic:
        on, off = self.lengths.law(units.time), self.rests.law(units.time)
        return OnOff(on, off, self.rate * units.work / units.time, self.count)

    def figures(self, units: Units) -> dict[str, float]:
        periods = self.lengths.figures("on", units.time) | self.rests.figures("off", units.time)
        return {"count": self.count, "rate": self.rate * units.work / units.time} | periods


def _busy(starts: np.ndarray, ends: np.ndarray, bins: int) -> np.ndarray:
    """The time that the periods spend in each bin."""
    changes = np.zeros(bins + 2)
    for sign, times in ((1, starts), (-1, ends)):
        places = (times := times.clip(0, bins)).astype(np.int64)
        late = np.bincount(places, times - places, bins + 2)
        changes += sign * (np.bincount(places, minlength=bins + 2) - late + np.roll(late, 1))
    return np.cumsum(changes)[:bins].clip(0.0)


@functools.cache
def _growths(weights: tuple[float, ...]) -> np.ndarray:
    """The slope in a burst's length of ∫ (its weighted work)^k over where it starts, with windows of length 1."""
    edges, total = np.arange(len(weights) + 1.0), np.append(0.0, np.cumsum(weights))
    corners = np.sort(np.hstack([np.tile(edges, (len(_LENGTHS), 1)), edges - _LENGTHS[:, None]]))
    nodes, shares = np.polynomial.legendre.leggauss(3)
    widths = np.diff(corners)[..., None] / 2
    starts = corners[:, :-1, None] + widths * (1 + nodes)
    work = np.interp(starts + _LENGTHS[:, None, None], edges, total) - np.interp(starts, edges, total)
    return np.diff([(widths * shares * work**order).sum((1, 2)) for order in (2, 3, 4)]) / np.diff(_LENGTHS)
