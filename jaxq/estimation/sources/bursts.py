"""How on/off sources and flows are twisted."""

import dataclasses
import functools
import math
import typing
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxq.estimation.modes.laws import factors_for
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.proposals.counts import Enough, log_if_short, mean_given, tail
from jaxq.estimation.proposals.family import PSEUDO_PATHS, fitted_rates
from jaxq.estimation.queues.problem import Row
from jaxq.estimation.sources.arrivals import Durations
from jaxq.estimation.sources.base import SURE, Component, Setting, SourceSpec, later_then_first, traced_samplers
from jaxq.estimation.sources.phases import Group, Phases, pooled
from jaxq.kernels.sources.flows import FlowWalk, flow_walk
from jaxq.kernels.sources.on_off import OnOffWalk, on_off_walk
from jaxq.kernels.walk import Walk
from jaxq.model import Flows, OnOff
from jaxq.numerics.tracing import numbers_for

# A chance is kept as the fraction of a number, which holds no smaller one.
_LEAST_CHANCE = 1e-14


@dataclasses.dataclass(frozen=True)
class OnOffSpec(SourceSpec):
    """A loss needs some number of sources on at time 0, and a binomial start often falls short of it.

    So a twist draws that number given that it is as large as is `needed`. The rates decide how large, and never a
    sample, which may lack starts that matter.
    """

    walk: OnOffWalk
    classes: Sequence[OnOff]

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        return [cls(on_off_walk(parts, [setting.needed([own]) for own in parts]), parts)]

    @property
    def needed(self) -> np.ndarray:
        return np.asarray(self.walk.needed)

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
        return OnOffSpec(walk, classes)

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers, nominal, counts = numbers_for(self.nominal), self.nominal[None], np.asarray(self.walk.counts)
        least, chances = np.divmod(params, 1)
        per_off = np.log1p(-chances) - numbers.log1p(-nominal)
        constant = per_off * counts[None] - np.log(tail(least, counts, counts * chances))
        per_on = numbers.log(chances / nominal) - per_off
        return numbers.hstack([per_on, log_if_short(least, self.needed)]), constant.sum(1)

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        on, counts, needed = stats[: self.class_count], np.asarray(self.walk.counts), self.needed
        free = (on + PSEUDO_PATHS * self.nominal) / (paths * counts + PSEUDO_PATHS)
        beyond = (on - paths * needed + PSEUDO_PATHS / 2) / (paths + PSEUDO_PATHS)
        return np.where(needed > 0, self._with_mean(beyond), free)

    def started_near_peak(self, params: np.ndarray) -> np.ndarray:
        counts, (least, chances) = np.asarray(self.walk.counts), np.divmod(params, 1)
        means = mean_given(np.minimum(least, counts), counts, counts * chances)
        return np.where(least == self.needed, params, self._with_mean(means - self.needed))

    def _with_mean(self, beyond: np.ndarray) -> np.ndarray:
        """The parameters under which the sources that are needed start on, and on average so many more."""
        means = [own.plain_mean(beyond[..., i]) / own.count for i, own in enumerate(self._enough)]
        return self.needed + np.stack(means, -1)

    @functools.cached_property
    def _enough(self) -> list[Enough]:
        """A loss is no likelier with fewer sources on, so they start on at least as often as usual."""
        return [
            Enough(needed, count, count * max(usual, _LEAST_CHANCE), count * max(usual, SURE))
            for needed, count, usual in zip(self.needed, self.walk.counts, self.nominal, strict=True)
        ]

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = special.expit(special.logit(self.nominal) + tilts[:, None] * self.walk.rates)
        return np.minimum(chances, np.maximum(self.nominal, SURE)), chances @ (self.walk.rates * self.walk.counts)

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [own.regimes(grid) for own in self._phases]

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        return sum(own.lead(allocation, window) for own, allocation in zip(self._phases, allocations, strict=True))

    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        found = [own.groups(allocation, window) for own, allocation in zip(self._phases, allocations, strict=True)]
        chances = np.array(list(map(_share_on, found, self.needed)))
        if high is not None:
            found = list(map(Phases.started_at, self._phases, found, np.column_stack([1 - high, high])))
            chances = np.maximum(chances, [_share_on(groups, 0) for groups in found])
        draws = [pooled(groups)[1] for groups in found]
        factors = factors_for(np.concatenate([own[row] for row in range(2) for own in draws]))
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
    if not needed or mean > needed + (spread := 4 * math.sqrt(needed) + 8):
        return float(mean / count)
    law = np.ones(1)
    for sources, (_, chance), *_ in groups:
        (whole, part), on = divmod(sources, 1), np.arange(min(int(sources), int(needed + 3 * spread)) + 1)
        logs = special.xlogy(on, chance) + special.xlog1py(whole - on, -chance) - special.betaln(on + 1, whole - on + 1)
        law = np.convolve(np.convolve(law, np.exp(logs) / (whole + 1)), [1 - part * chance, part * chance])
    enough = law[int(needed) :]
    return float(needed + enough @ np.arange(len(enough)) / max(enough.sum(), 1e-300)) / count


@dataclasses.dataclass(frozen=True)
class FlowSpec(SourceSpec):
    """The number of arrivals is Poisson. So is that at the start, given that it is as large as is `needed`."""

    walk: FlowWalk
    classes: Sequence[Flows]

    added_params = 2

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        return [cls(flow_walk(parts, setting.needed(parts)), parts)]

    @property
    def needed(self) -> int:
        return int(self.walk.needed)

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
            params=jnp.array([own._mean_active for own in classes] + [own.arrival_rate for own in classes] + [0, 0]),
        )
        return FlowSpec(walk, classes)

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers, nominal, means = numbers_for(self.walk), self.nominal[None, :-2], params[:, :-2]
        present, arriving = numbers.split(nominal - means, 2, axis=1)
        per_stat = [numbers.log(means / nominal), arriving.sum(1), log_if_short(params[:, -2], self.needed)]
        return numbers.column_stack(per_stat), present.sum(1) - params[:, -1]

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        means = fitted_rates(stats[:-2], np.repeat([paths, stats[-2]], self.class_count), self.nominal[:-2])
        if self.needed:
            beyond = (stats[: self.class_count].sum() - paths * self.needed + PSEUDO_PATHS / 2) / (paths + PSEUDO_PATHS)
            means[: self.class_count] *= self._enough.plain_mean(beyond) / means[: self.class_count].sum()
        return self.started_near_peak(np.append(means, [0.0, 0.0])[None])[0]

    def started_near_peak(self, params: np.ndarray) -> np.ndarray:
        present, others = params[:, : self.class_count], params[:, self.class_count : -2]
        if self.needed:
            present = present * np.maximum(self._enough.plain_mean(0.0) / present.sum(1, keepdims=True), 1.0)
        log_tail = np.log(tail(self.needed, math.inf, present.sum(1)))
        return np.column_stack([present, others, np.full(len(params), self.needed), log_tail])

    @functools.cached_property
    def _enough(self) -> Enough:
        usual = self.nominal[: self.class_count].sum()
        return Enough(self.needed, math.inf, usual, 1e3 * (usual + self.needed))

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, others = np.split(self.nominal, [self.class_count])
        present = present * np.exp(np.minimum(tilts[:, None] * self.walk.rates, 100.0))
        return np.hstack([present, np.tile(others, (len(tilts), 1))]), present @ self.walk.rates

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
        return np.array([factors_for(draws) for draws in later + first]), np.array([*present, *rates, 0.0, 0.0])

    def with_room_for(self, params: np.ndarray) -> Walk:
        return flow_walk(self.classes, self.needed, params[: len(self.classes)].sum())
