"""How flows are twisted."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxq.estimation.modes.laws import factors_for
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.proposals.counts import BiasedCount
from jaxq.estimation.proposals.family import fitted_rates
from jaxq.estimation.queues.problem import Row
from jaxq.estimation.sources.base import Component, Setting, SourceSpec, later_then_first, traced_samplers
from jaxq.estimation.sources.regimes.arrivals import Durations
from jaxq.kernels.sources.flows import FlowWalk, flow_walk
from jaxq.kernels.walk import Walk
from jaxq.model import Flows
from jaxq.numerics.tracing import numbers_for


@dataclasses.dataclass(frozen=True)
class FlowSpec(SourceSpec):
    """The number of arrivals is Poisson. So is that at the start, which is `biased` as for on/off sources."""

    walk: FlowWalk
    classes: Sequence[Flows]
    biased: BiasedCount | None
    slot: float

    added_params = 2

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        threshold, usual = setting.threshold(parts), sum(float(own._mean_active) for own in parts)
        biased = BiasedCount(threshold, math.inf, usual, 1e3 * (usual + threshold + 1)) if threshold >= 0 else None
        return [cls(flow_walk(parts, threshold), parts, biased, setting.slot)]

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
        return dataclasses.replace(self, walk=walk, classes=classes)

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers, nominal, means = numbers_for(self.walk), self.nominal[None, :-2], params[:, :-2]
        present, arriving = numbers.split(nominal - means, 2, axis=1)
        per_stat = [numbers.log(means / nominal), arriving.sum(1), params[:, -2]]
        return numbers.column_stack(per_stat), present.sum(1) - params[:, -1]

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        # Paths that overflow in their first slot have seen no time at all, and would set no bound on a rate.
        exposure = np.repeat([paths, max(stats[-2], self.slot)], self.class_count)
        means = fitted_rates(stats[:-2], exposure, self.nominal[:-2])
        if self.biased:
            present = means[: self.class_count]
            present *= self.biased.fit(stats[: self.class_count].sum(), paths) / present.sum()
        return self.started_near_peak(np.append(means, [0.0, 0.0])[None])[0]

    def started_near_peak(self, params: np.ndarray) -> np.ndarray:
        present, arriving, bias = np.split(params, [self.class_count, -2], axis=1)
        if not self.biased:
            return np.hstack([present, arriving, 0 * bias])
        present = present * np.maximum(self.biased.plain_mean(0.0) / present.sum(1, keepdims=True), 1.0)
        return np.column_stack([present, arriving, np.ones(len(params)), self.biased.log_total(present.sum(1))])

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
        return flow_walk(self.classes, float(self.walk.threshold), params[: len(self.classes)].sum())
