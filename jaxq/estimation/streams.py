"""How each kind of traffic with a rate is twisted. A link's problem combines them without knowing the kinds."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxq.estimation.burst_tilts import BurstTilts, burst_tilts
from jaxq.estimation.dials import PSEUDO_PATHS, Dials, fitted_rates
from jaxq.estimation.problem import Row
from jaxq.estimation.twists import long_with_chance
from jaxq.kernels.flows import FlowWalk, flow_walk
from jaxq.kernels.markov import Ladder, MarkovWalk, markov_walk
from jaxq.kernels.on_off import OnOffWalk, on_off_walk
from jaxq.kernels.twist import BINS
from jaxq.kernels.walk import Walk
from jaxq.model.bursts import Bursts, Flows, OnOff
from jaxq.model.distribution import Distribution
from jaxq.model.markov import Markov, markov_sources
from jaxq.model.traffic import Traffic, parts_of

_SURE, _MOSTLY = 0.98, 0.8
_ORDINARY = 0.25
# A difference in log likelihood, per path, that costs next to no variance.
_AS_GOOD = 0.05
_TILTS = 224


class Long(NamedTuple):
    """For one class: `first` long bursts are in progress at time 0, and more begin at `later_rate`.

    A burst is long if it outlives the hazard given for it.
    """

    first: float
    first_hazard: float
    later_rate: float
    later_hazard: float


class Stream(Dials):
    """One walk of a link, and its twists. It may hold some `classes` of bursts."""

    walk: Walk | None
    classes: Sequence[Bursts] = ()

    @property
    def rows(self) -> list[Row]:
        return []

    @functools.cached_property
    def tilts(self) -> list[BurstTilts | None]:
        """For each class."""
        return [burst_tilts(bursts) for bursts in self.classes]

    @abc.abstractmethod
    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each tilt, settings that favour a start by e^(tilt · rate), and the mean rate at such a start."""

    @abc.abstractmethod
    def overflowing(self, long: Sequence[Long], theta: float) -> tuple[np.ndarray, np.ndarray]:
        """The factors and the settings for a way to overflow: each class's `long` bursts, or else a tilt."""

    def started_at(self, settings: np.ndarray, high: np.ndarray) -> np.ndarray:
        """`settings` with a start at least as high as in `high`, which is from `starting_high`."""
        return np.maximum(settings, high)

    def _tilted(self, long: Sequence[Long], theta: float) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The twists of the classes that can be tilted and have no long bursts."""
        return {
            i: tilts.twist(theta)
            for i, own in enumerate(long)
            if theta and not (own.first or own.later_rate) and (tilts := self.tilts[i])
        }

    def with_room_for(self, settings: np.ndarray) -> Walk | None:
        return self.walk


@dataclasses.dataclass(frozen=True)
class OnOffStream(Stream):
    walk: OnOffWalk
    classes: Sequence[OnOff] = ()

    @property
    def rows(self) -> list[Row]:
        return later_then_first([law for sources in self.classes for law in (sources.off, sources.on)])

    @property
    def nominal(self) -> np.ndarray:
        return np.asarray(self.walk.on_probabilities)

    def coefficients(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        per_off = np.log1p(-settings) - np.log1p(-self.nominal)
        return np.log(settings / self.nominal) - per_off, per_off @ self.walk.counts

    def fit(self, totals: np.ndarray, paths: float) -> np.ndarray:
        return (totals + PSEUDO_PATHS * self.nominal) / (paths * self.walk.counts + PSEUDO_PATHS)

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = special.expit(special.logit(self.nominal) + tilts[:, None] * self.walk.rates)
        return np.minimum(chances, np.maximum(self.nominal, _SURE)), chances @ (self.walk.rates * self.walk.counts)

    def overflowing(self, long: Sequence[Long], theta: float) -> tuple[np.ndarray, np.ndarray]:
        factors, chances = np.ones((2, len(long), 2, BINS)), self.nominal.copy()
        for i, (own, sources) in enumerate(zip(long, self.classes, strict=True)):
            share, cycle = min(own.first / sources.count, _SURE), float(sources.on.mean + sources.off.mean)
            chances[i] += share * (1 - chances[i])
            per_cycle = own.later_rate * cycle / max(float(sources.count) - own.first, 1.0)
            factors[0, i, 1] = long_with_chance(min(per_cycle, _MOSTLY), own.later_hazard)
            # Sources that are seldom on must also be woken early.
            factors[1, i, 0, 0] = max(per_cycle / _MOSTLY, 1.0)
            factors[1, i, 1] = long_with_chance(share / chances[i], own.first_hazard)
        for i, twist in self._tilted(long, theta).items():
            factors[:, i], chances[i : i + 1] = twist
        return factors.reshape(-1, BINS), chances


@dataclasses.dataclass(frozen=True)
class FlowStream(Stream):
    """Both the number at the start and the number of arrivals are Poisson."""

    walk: FlowWalk
    classes: Sequence[Flows] = ()

    @property
    def rows(self) -> list[Row]:
        return later_then_first([flows.duration for flows in self.classes])

    @property
    def nominal(self) -> np.ndarray:
        return np.asarray(self.walk.settings)

    def coefficients(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, arriving = np.split(self.nominal - settings, 2, axis=1)
        return np.column_stack([np.log(settings / self.nominal), arriving.sum(1)]), present.sum(1)

    def fit(self, totals: np.ndarray, paths: float) -> np.ndarray:
        return fitted_rates(totals[:-1], np.repeat([paths, totals[-1]], len(self.classes)), self.nominal)

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, arriving = np.split(self.nominal, 2)
        present = present * np.exp(np.minimum(tilts[:, None] * self.walk.rates, 100.0))
        return np.hstack([present, np.tile(arriving, (len(tilts), 1))]), present @ self.walk.rates

    def overflowing(self, long: Sequence[Long], theta: float) -> tuple[np.ndarray, np.ndarray]:
        first, first_hazard, later_rate, later_hazard = np.array(long).T
        settings = self.nominal + (added := np.append(first, later_rate))
        pairs = zip(np.roll(added / settings, len(long)), np.append(later_hazard, first_hazard), strict=True)
        factors = np.array([long_with_chance(*pair) for pair in pairs])
        for i, twist in self._tilted(long, theta).items():
            factors[i :: len(long), None], settings[i :: len(long)] = twist
        return factors, settings

    def with_room_for(self, settings: np.ndarray) -> Walk:
        return flow_walk(self.classes, settings[: len(self.classes)].sum())


@dataclasses.dataclass(frozen=True)
class MarkovStream(Stream):
    walk: MarkovWalk
    ladder: Ladder

    @property
    def nominal(self) -> np.ndarray:
        return np.append(0.0, self.walk.first_chances)

    def coefficients(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, per_work, per_stay, log_promise = (part[settings[:, 0].astype(int)] for part in self.ladder)
        first = np.log(settings[:, 1:] / self.nominal[1:]) - log_promise[:, self.walk.targets]
        return np.column_stack([first, log_promise, per_stay, per_work]), np.zeros(len(settings))

    def hedged(self, settings: np.ndarray) -> np.ndarray:
        """The other rung with the same tilt, and some ordinary starts, from which a rare phase may be entered late."""
        return np.append(int(settings[0]) ^ 1, (1 - _ORDINARY) * settings[1:] + _ORDINARY * self.nominal[1:])

    def fit(self, totals: np.ndarray, paths: float) -> np.ndarray:
        chances = (totals[: len(self.walk.rates)] + PSEUDO_PATHS * self.nominal[1:]) / (paths + PSEUDO_PATHS)
        rungs = np.column_stack([np.arange(2 * _TILTS), np.tile(chances, (2 * _TILTS, 1))])
        # If the paths all keep to one phase, any high tilt fits. The mildest still draws those that leave it early.
        likelihoods = np.einsum("rf,f->r", self.coefficients(rungs)[0], totals)
        return rungs[np.argmax(likelihoods >= likelihoods.max() - _AS_GOOD * paths)]

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = special.softmax(np.log(self.nominal[1:]) + tilts[:, None] * self.walk.rates, axis=1)
        mixed = _SURE * chances + (1 - _SURE) * self.nominal[1:]
        return np.column_stack([np.zeros(len(tilts)), mixed]), chances @ self.walk.rates

    def overflowing(self, long: Sequence[Long], theta: float) -> tuple[np.ndarray, np.ndarray]:
        rung = int(np.argmin(np.abs(self.ladder.theta - theta)))
        return np.ones((0, BINS)), np.append(rung, np.maximum(special.softmax(self.log_shares(rung)), 1e-100))

    def started_at(self, settings: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.append(settings[0], max(settings[1:], high[1:], key=lambda chances: chances @ self.walk.rates))

    def log_shares(self, rung: int) -> np.ndarray:
        """Each first outcome's part in E e^(θ · work)."""
        first_work = self.ladder.per_work[rung] * self.walk.rates
        return np.log(self.nominal[1:]) + self.ladder.log_promise[rung, self.walk.targets] + first_work


def later_then_first(laws: Sequence[Distribution]) -> list[Row]:
    return [Row(law, is_excess) for is_excess in (False, True) for law in laws]


def fluid_streams(traffic: Traffic, *, backward: bool, theta: float | None = None) -> list[Stream]:
    """The random parts of `traffic` that have a rate. With `theta`, that is the only tilt of its Markov sources."""
    streams: list[Stream] = [
        _markov_stream(source._reversed() if backward else source, theta) for source in markov_sources(traffic)
    ]
    if sources := parts_of(traffic, OnOff):
        streams.append(OnOffStream(on_off_walk(sources), sources))
    if flows := parts_of(traffic, Flows):
        streams.append(FlowStream(flow_walk(flows), flows))
    return streams


def _markov_stream(source: Markov, theta: float | None) -> MarkovStream:
    """Tilts are 9% apart, which costs under a fifth in variance even at 1e-15."""
    tilts = (
        float(source._most_tilt) * np.geomspace(1e-8, 1, _TILTS - 1) if theta is None else np.full(_TILTS - 1, theta)
    )
    return MarkovStream(*markov_walk(source, np.append(0.0, tilts)))
