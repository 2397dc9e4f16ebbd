"""How Poisson jumps and Brownian noise are twisted."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxq.estimation.modes.laws import factors_for, table_of
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, SourceRegime, Window
from jaxq.estimation.proposals.family import PSEUDO_PATHS, ProposalFamily, fitted_rates
from jaxq.estimation.queues.problem import Row
from jaxq.estimation.sources.base import Component, Setting, SourceSpec, later_then_first, traced_samplers
from jaxq.estimation.sources.jump_diffusion import as_jump_diffusion
from jaxq.estimation.sources.regimes.arrivals import Sizes
from jaxq.kernels.sources.poisson import PoissonWalk, poisson_walk
from jaxq.kernels.twist import BINS
from jaxq.model import Jumps, Traffic
from jaxq.numerics.tracing import numbers_for


class LevySpec(SourceSpec):
    """It has no rate, so it cannot start high."""

    def starting_high(self, tilts: np.ndarray) -> Component:
        return np.tile(self.nominal, (len(tilts), 1)), 0 * tilts

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        """A large jump lifts S off its floor at any rate."""
        return math.inf if any(own.is_under_way for own in allocations) else 0.0


@dataclasses.dataclass(frozen=True)
class NoiseSpec(LevySpec):
    """Its parameter is on the `AugmentedWalk`, so it has no walk."""

    variance: float
    parts: Sequence[Traffic]
    walk: None = None

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        rough = [part for part in parts if part._levy.is_rough]
        return [cls(as_jump_diffusion(parts, setting.cutoff).variance, rough)] if rough else []

    def traced(self, counterpart: Callable[[Any], Any]) -> SourceSpec:
        return NoiseSpec(sum(counterpart(part)._levy.variance for part in self.parts), self.parts)

    @property
    def nominal(self) -> np.ndarray:
        return np.zeros(1)

    def log_ratio(self, params: np.ndarray) -> Component:
        return np.hstack([params, -(params**2) / 2]) / self.variance, np.zeros(len(params))

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        return stats[:1] / max(stats[1], 1e-300) * paths / (paths + PSEUDO_PATHS)

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        tilted = SourceRegime(("tilted",), self.variance * grid.theta**2 / 2 * grid.time)
        return [Regimes(self.parts[0], 1, [tilted], [])]

    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        return np.ones((0, BINS)), np.array([window.theta * self.variance])


@dataclasses.dataclass(frozen=True)
class PoissonSpec(LevySpec):
    walk: PoissonWalk
    jumps: Sequence[Jumps]
    parts: Sequence[Traffic]

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        ordered = sorted(parts, key=lambda part: part._levy.is_rough)
        owners = [part for part in ordered for _ in as_jump_diffusion([part], setting.cutoff).jumps]
        jumps = as_jump_diffusion(parts, setting.cutoff).jumps
        return [cls(poisson_walk(jumps, is_loss=setting.is_loss), jumps, owners)] if jumps else []

    @property
    def rows(self) -> list[Row]:
        return later_then_first([own.size for own in self.jumps])

    @property
    def class_count(self) -> int:
        return len(self.jumps)

    @property
    def nominal(self) -> np.ndarray:
        return numbers_for(self.walk).asarray(self.walk.params)

    def traced(self, counterpart: Callable[[Any], Any]) -> SourceSpec:
        jumps = [own for part in self.parts for own in counterpart(part)._levy.jumps]
        walk = dataclasses.replace(
            self.walk,
            sizes=traced_samplers([own.size for own in jumps]),
            excesses=traced_samplers([own.size for own in jumps], excess=True),
            overflows=jnp.array([own.mean_rate for own in jumps]),
            params=jnp.array([*(own.rate for own in jumps), *self.nominal[len(jumps) :]]),
        )
        return PoissonSpec(walk, jumps, self.parts)

    def log_ratio(self, params: np.ndarray) -> Component:
        numbers, nominal, classes = numbers_for(self.walk), self.nominal[None], len(self.jumps)
        logs, per_time = numbers.log(params / nominal), (nominal - params)[:, :classes].sum(1)
        return numbers.column_stack([logs[:, :classes], per_time, logs[:, classes:]]), np.zeros(len(params))

    def imitating(self, other: ProposalFamily) -> np.ndarray:
        """A loss that begins with a jump scores in proportion to the work that its class brings."""
        assert isinstance(other, PoissonSpec)
        params, own = other.nominal.copy(), np.asarray(self.walk.overflows)
        if self.walk.is_loss:
            params[len(own) : -1] *= np.divide(other.walk.overflows, own, out=np.ones_like(own), where=own > 0)
        return params

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        counts, time, causes = np.split(stats, [len(self.jumps), len(self.jumps) + 1])
        rates, chances = np.split(self.nominal, [len(self.jumps)])
        return np.append(fitted_rates(counts, time, rates), (causes + PSEUDO_PATHS * chances) / (paths + PSEUDO_PATHS))

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [own.regimes(grid) for own in self._sizes]

    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        pairs, is_loss = zip(self._sizes, allocations, strict=True), bool(self.walk.is_loss)
        rates, later, at_once, first = zip(
            *(own.expected(allocation, window, may_begin=is_loss) for own, allocation in pairs), strict=True
        )
        causes = self.nominal[len(rates) :] + 4 * np.append(at_once, 0.0)
        return np.array([factors_for(draws) for draws in later + first]), np.append(rates, causes / causes.sum())

    @property
    def _sizes(self) -> list[Sizes]:
        return [Sizes(part, own, table_of(own.size, True)) for part, own in zip(self.parts, self.jumps, strict=True)]
