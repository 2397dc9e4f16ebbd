"""How on/off sources and flows are twisted."""

import dataclasses
import functools
import typing
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxq.estimation.modes.laws import factors_for
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.proposals.family import PSEUDO_PATHS, fitted_rates
from jaxq.estimation.queues.problem import Row
from jaxq.estimation.sources.arrivals import Durations
from jaxq.estimation.sources.base import SURE, Component, Setting, SourceSpec, later_then_first, traced_samplers
from jaxq.estimation.sources.phases import Group, Phases, pooled
from jaxq.kernels.sources.flows import FlowWalk, flow_walk
from jaxq.kernels.sources.on_off import MOST_SURE, OnOffWalk, on_off_walk
from jaxq.kernels.walk import Walk
from jaxq.model import Flows, OnOff
from jaxq.numerics.tracing import numbers_for

# A chance is kept as the fraction of a number, which holds no smaller one.
_LEAST_CHANCE = 1e-14


@dataclasses.dataclass(frozen=True)
class OnOffSpec(SourceSpec):
    """A loss needs some number of sources on at time 0, and a binomial start often falls short of it.

    So a twist makes the m of n sources that are `needed` sure to start on. The rates decide m, and never a sample,
    which may lack starts that matter. The sources of a class are exchangeable, so a path is weighed as if any m had
    been picked: N are on, with a chance C(N, m) / C(n, m) that those are among them.
    """

    walk: OnOffWalk
    classes: Sequence[OnOff]
    needed: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        needed = [own.count - setting.slack / max(float(own.rate), 1e-300) for own in parts]
        return [cls(on_off_walk(parts), parts, np.ceil(np.array(needed) - 1e-9).clip(0, MOST_SURE))]

    @property
    def rows(self) -> list[Row]:
        return later_then_first([law for sources in self.classes for law in (sources.off, sources.on)])

    @property
    def class_count(self) -> int:
        return len(self.classes)

    @property
    def nominal(self) -> np.ndarray:
        return typing.cast(np.ndarray, self.walk.on_probabilities)

    def traced(self, counterpart: Callable[[Any], Any]) -> SourceSpec:
        classes = list(map(counterpart, self.classes))
        laws = [law for own in classes for law in (own.off, own.on)]
        walk = dataclasses.replace(
            self.walk,
            later=traced_samplers(laws),
            first=traced_samplers(laws, excess=True),
            rates=jnp.array([own.rate for own in classes]),
            on_probabilities=jnp.array([own.on_probability for own in classes]),
        )
        return OnOffSpec(walk, classes, self.needed)

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        per_on, is_sure, constant = self._by_class(params)
        return numbers_for(per_on).hstack([per_on, 1.0 * is_sure.reshape(len(params), -1)]), constant.sum(1)

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        on, others = stats[: self.class_count] - paths * self.needed, np.asarray(self.walk.counts) - self.needed
        return self._params((on + PSEUDO_PATHS * self.nominal) / (paths * others + PSEUDO_PATHS))

    def started_near_peak(self, params: np.ndarray) -> np.ndarray:
        counts, (sure, chances) = np.asarray(self.walk.counts), np.divmod(params, 1)
        others = (sure + chances * (counts - sure) - self.needed) / np.maximum(counts - self.needed, 1)
        return np.where(sure == self.needed, params, self._params(np.minimum(others, SURE)))

    def _params(self, chances: np.ndarray) -> np.ndarray:
        """Beside sure sources, the others are on at least as often as usual."""
        beside = chances.clip(np.maximum(self.nominal, _LEAST_CHANCE), SURE)
        return np.where(self.needed > 0, self.needed + beside, chances)

    def _by_class(self, params: np.ndarray) -> tuple[Any, np.ndarray, Any]:
        """The log ratio for each source that is on, for each of the other statistics, and besides."""
        numbers, nominal, counts = numbers_for(self.nominal), self.nominal[None], np.asarray(self.walk.counts)
        chances, sure = params % 1, np.minimum(params // 1, counts)
        per_off, is_sure = np.log1p(-chances) - numbers.log1p(-nominal), np.arange(MOST_SURE) < sure[..., None]
        picks = special.gammaln(counts + 1) - special.gammaln(counts - sure + 1) + sure * np.log(chances)
        return numbers.log(chances / nominal) - per_off, is_sure, per_off * counts[None] - picks

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = special.expit(special.logit(self.nominal) + tilts[:, None] * self.walk.rates)
        return np.minimum(chances, np.maximum(self.nominal, SURE)), chances @ (self.walk.rates * self.walk.counts)

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [own.regimes(grid) for own in self._phases]

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        return sum(own.lead(allocation, window) for own, allocation in zip(self._phases, allocations, strict=True))

    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        found = [own.groups(allocation, window) for own, allocation in zip(self._phases, allocations, strict=True)]
        if high is not None:
            found = list(map(Phases.started_at, self._phases, found, np.column_stack([1 - high, high])))
        draws = [pooled(groups)[1] for groups in found]
        factors = factors_for(np.concatenate([own[row] for row in range(2) for own in draws]))
        chances = np.array(list(map(_share_on, found, self.needed)))
        return factors, chances.clip(self.nominal / 2, np.maximum(self.nominal, SURE))

    @functools.cached_property
    def _phases(self) -> list[Phases]:
        return [
            Phases(
                own,
                float(own.count),
                np.array([0, own.rate], float),
                (own.off, own.on),
                1 - np.eye(2),
                np.array([1 - on, on]),
            )
            for own, on in zip(self.classes, self.nominal, strict=True)
        ]


def _share_on(groups: Sequence[Group], needed: float) -> float:
    """The mean share of the sources that start on, given that so many do.

    Sources in a train are on only part of the time, so their plain mean may leave no room for more than are needed.
    """
    count, mean = sum(own.sources for own in groups), sum(own.sources * own.starts[1] for own in groups)
    if not needed or mean > needed + MOST_SURE:
        return float(mean / count)
    law = np.ones(1)
    for sources, (_, chance), *_ in groups:
        (whole, part), on = divmod(sources, 1), np.arange(min(int(sources), 4 * MOST_SURE) + 1)
        binomial = special.binom(whole, on) * chance**on * (1 - chance) ** (whole - on)
        law = np.convolve(np.convolve(law, binomial), [1 - part * chance, part * chance])
    enough = law[int(needed) :]
    return float(needed + enough @ np.arange(len(enough)) / max(enough.sum(), 1e-300)) / count


@dataclasses.dataclass(frozen=True)
class FlowSpec(SourceSpec):
    """Both the number at the start and the number of arrivals are Poisson."""

    walk: FlowWalk
    classes: Sequence[Flows]

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        return [cls(flow_walk(parts), parts)]

    @property
    def rows(self) -> list[Row]:
        return later_then_first([flows.duration for flows in self.classes])

    @property
    def class_count(self) -> int:
        return len(self.classes)

    @property
    def nominal(self) -> np.ndarray:
        return numbers_for(self.walk).asarray(self.walk.params)

    def traced(self, counterpart: Callable[[Any], Any]) -> SourceSpec:
        classes = list(map(counterpart, self.classes))
        walk = dataclasses.replace(
            self.walk,
            later=traced_samplers([own.duration for own in classes]),
            first=traced_samplers([own.duration for own in classes], excess=True),
            rates=jnp.array([own.rate for own in classes]),
            params=jnp.array([own._mean_active for own in classes] + [own.arrival_rate for own in classes]),
        )
        return FlowSpec(walk, classes)

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers, nominal = numbers_for(self.walk), self.nominal[None]
        present, arriving = numbers.split(nominal - params, 2, axis=1)
        return numbers.column_stack([numbers.log(params / nominal), arriving.sum(1)]), present.sum(1)

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        return fitted_rates(stats[:-1], np.repeat([paths, stats[-1]], len(self.classes)), self.nominal)

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, arriving = np.split(self.nominal, 2)
        present = present * np.exp(np.minimum(tilts[:, None] * self.walk.rates, 100.0))
        return np.hstack([present, np.tile(arriving, (len(tilts), 1))]), present @ self.walk.rates

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [Durations(flows).regimes(grid) for flows in self.classes]

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        pairs = zip(self.classes, allocations, strict=True)
        return sum(float(flows.rate) * Durations(flows).lead(own, window) for flows, own in pairs)

    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        least = np.zeros(self.class_count) if high is None else high[: self.class_count]
        found = (
            Durations(flows).expected(own, window, number)
            for flows, own, number in zip(self.classes, allocations, least, strict=True)
        )
        rates, later, present, first = zip(*found, strict=True)
        return np.array([factors_for(draws) for draws in later + first]), np.array(present + rates)

    def with_room_for(self, params: np.ndarray) -> Walk:
        return flow_walk(self.classes, params[: len(self.classes)].sum())
