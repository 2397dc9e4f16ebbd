"""How Poisson jumps and Brownian noise are twisted."""

import abc
import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxq.estimation import tilting
from jaxq.estimation.dials import PSEUDO_PATHS, Dials, fitted_rates
from jaxq.estimation.problem import Row
from jaxq.estimation.streams import Long, Stream, later_then_first
from jaxq.estimation.twists import long_with_chance
from jaxq.kernels.poisson import Jumps, PoissonWalk
from jaxq.kernels.sampler import Knots, knots_of
from jaxq.kernels.twist import BINS

Twist = tuple[np.ndarray, np.ndarray]


class LevyStream(Stream):
    """It stays at its mean while bursts overflow, and has ways of its own."""

    def starting_high(self, tilts: np.ndarray) -> Twist:
        return np.tile(self.nominal, (len(tilts), 1)), 0 * tilts

    def overflowing(self, long: Sequence[Long], theta: float) -> Twist:
        return np.ones((self.walk.rows if self.walk else 0, BINS)), self.nominal

    @abc.abstractmethod
    def growth(self, theta: float, cap: float) -> float:
        """log E e^(θ · work in a unit of time), with jumps held to `cap`."""

    @abc.abstractmethod
    def tilted(self, theta: float, cap: float) -> Twist: ...

    def jumping(self, rise: float, time: float, headroom: float) -> list[Twist]:
        """Twists for the fewest jumps that make up `rise`, at once or within `time`."""
        return []


@dataclasses.dataclass(frozen=True)
class NoiseStream(LevyStream):
    """Its dial is on the `Course`, so it has no walk."""

    variance: float
    walk: None = None

    @property
    def nominal(self) -> np.ndarray:
        return np.zeros(1)

    def coefficients(self, settings: np.ndarray) -> Twist:
        return np.hstack([settings, -(settings**2) / 2]) / self.variance, np.zeros(len(settings))

    def fit(self, totals: np.ndarray, paths: float) -> np.ndarray:
        return totals[:1] / max(totals[1], 1e-300) * paths / (paths + PSEUDO_PATHS)

    def growth(self, theta: float, cap: float) -> float:
        return self.variance * theta**2 / 2

    def tilted(self, theta: float, cap: float) -> Twist:
        return np.ones((0, BINS)), np.array([theta * self.variance])


@dataclasses.dataclass(frozen=True)
class PoissonStream(LevyStream):
    walk: PoissonWalk
    jumps: Sequence[Jumps]

    @property
    def rows(self) -> list[Row]:
        return later_then_first([own.size for own in self.jumps])

    @property
    def nominal(self) -> np.ndarray:
        return np.asarray(self.walk.settings)

    def coefficients(self, settings: np.ndarray) -> Twist:
        rates = slice(len(self.jumps))
        per_time = (self.nominal - settings)[:, rates].sum(1)
        return np.insert(np.log(settings / self.nominal), rates.stop, per_time, axis=1), np.zeros(len(settings))

    def imitating(self, other: Dials) -> np.ndarray:
        """A loss that begins with a jump scores in proportion to the work that its class brings."""
        assert isinstance(other, PoissonStream)
        settings, own = other.nominal.copy(), np.asarray(self.walk.overflows)
        if self.walk.is_loss:
            settings[len(own) : -1] *= np.divide(other.walk.overflows, own, out=np.ones_like(own), where=own > 0)
        return settings

    def fit(self, totals: np.ndarray, paths: float) -> np.ndarray:
        counts, time, causes = np.split(totals, [len(self.jumps), len(self.jumps) + 1])
        rates, chances = np.split(self.nominal, [len(self.jumps)])
        return np.append(fitted_rates(counts, time, rates), (causes + PSEUDO_PATHS * chances) / (paths + PSEUDO_PATHS))

    def growth(self, theta: float, cap: float) -> float:
        logs = [tilting.log_mgf(_capped(own, cap), own.sign * theta) for own in self.jumps]
        return float(self.nominal[: len(logs)] @ np.expm1(np.minimum(logs, 300.0)))

    def tilted(self, theta: float, cap: float) -> Twist:
        factors, settings = self.overflowing([], 0.0)[0], self.nominal.copy()
        for i, own in enumerate(self.jumps):
            knots = _capped(own, cap)
            factors[i :: len(self.jumps)] = tilting.tilt_factors(knots, own.sign * theta)
            settings[i] *= np.exp(np.clip(tilting.log_mgf(knots, own.sign * theta), -30.0, 100.0))
        return factors, settings

    def jumping(self, rise: float, time: float, headroom: float) -> list[Twist]:
        twists = []
        for i, own in enumerate(self.jumps):
            cap = knots_of(own.size).values[-1]
            if own.sign < 0 or (fewest := rise // cap + 1) > 100:
                continue
            twists += self._large(i, fewest, rise, time)
            if fewest * cap < 2 * rise and headroom > 0:
                # Where the fewest capped jumps barely do, one more has much longer in which to come.
                twists += self._large(i, fewest + 1, rise, max(time, cap / headroom))
        return twists

    def _large(self, i: int, count: float, rise: float, time: float) -> list[Twist]:
        """Twists for `count` jumps of class i. A loss may also begin with one."""
        own, factors, settings = self.jumps[i], self.overflowing([], 0.0)[0], self.nominal.copy()
        settings[i] += 1.5 * count / time
        factors[i] = long_with_chance(
            1 - own.rate / settings[i], tilting.hazard_below(knots_of(own.size), rise / count)
        )
        if not self.walk.is_loss:
            return [(factors, settings)]
        at_once, excess = factors.copy(), knots_of(own.size, True)
        at_once[len(self.jumps) + i] = long_with_chance(0.8, tilting.hazard_below(excess, rise / count))
        return [(factors, settings), (at_once, settings)]


def _capped(jumps: Jumps, cap: float) -> Knots:
    return tilting.capped(knots_of(jumps.size), cap if jumps.sign > 0 else np.inf)
