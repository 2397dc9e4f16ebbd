"""How semi-Markov sources are twisted."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxq.estimation.modes.laws import draws_between, factors_for
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.proposals.family import PSEUDO_PATHS
from jaxq.estimation.queues.problem import Row
from jaxq.estimation.sources.base import SURE, Component, Setting, SourceSpec, later_then_first, traced_samplers
from jaxq.estimation.sources.regimes.phases import Phases, pooled
from jaxq.kernels.sampler import choice_knots
from jaxq.kernels.sources.semi_markov import SemiMarkovWalk, semi_markov_walk
from jaxq.model import Exponential
from jaxq.numerics.tracing import numbers_for


@dataclasses.dataclass(frozen=True)
class SemiMarkovSpec(SourceSpec):
    walk: SemiMarkovWalk
    phases: Phases

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        specs: list[SourceSpec] = []
        for part in parts:
            walk, laws = semi_markov_walk(part, backward=setting.backward), [law for _, law in part.phases()]
            moves = part._moves(backward=setting.backward)
            specs.append(
                cls(walk, Phases(part, part.count, np.asarray(walk.rates), laws, moves, np.asarray(walk.shares)))
            )
        return specs

    @property
    def rows(self) -> list[Row]:
        return later_then_first(self.phases.laws) + [Row(Exponential(mean=1))] * len(self.phases.laws)

    @property
    def nominal(self) -> np.ndarray:
        return numbers_for(self.walk).asarray(self.walk.shares)

    def traced(self, counterpart: Callable[[Any], Any]) -> SourceSpec:
        part = counterpart(self.phases.part)
        laws, moves = [law for _, law in part.phases()], part._moves(backward=True)
        thresholds, targets = (np.reshape(own, (len(laws), -1)) for own in (self.walk.thresholds, self.walk.targets))
        walk = dataclasses.replace(
            self.walk,
            later=traced_samplers(laws),
            first=traced_samplers(laws, excess=True),
            rates=part._rates,
            shares=jnp.where(jnp.all((moves > 0) <= (self.phases.moves > 0)), part._shares, jnp.nan),
            thresholds=choice_knots(jnp.take_along_axis(moves, targets, 1) * (thresholds < math.inf))[0],
        )
        return SemiMarkovSpec(walk, self.phases)

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return numbers_for(self.walk).log(params / self.nominal[None]), np.zeros(len(params))

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        return (stats + PSEUDO_PATHS * self.nominal) / (paths * self.walk.count + PSEUDO_PATHS)

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = special.softmax(np.log(self.nominal) + tilts[:, None] * self.walk.rates, axis=1)
        return SURE * chances + (1 - SURE) * self.nominal, self.walk.count * chances @ self.walk.rates

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [self.phases.regimes(grid)]

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        return self.phases.lead(allocations[0], window)

    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        groups = self.phases.groups(allocations[0], window)
        starts, draws, moves = pooled(groups if high is None else self.phases.started_at(groups, high))
        thresholds, targets = (np.reshape(own, (len(starts), -1)) for own in (self.walk.thresholds, self.walk.targets))
        choices: list[Any] = [
            sum(
                counts[target] * draws_between(*ends)
                for target, ends in zip(own_targets, itertools.pairwise([*own.tolist(), math.inf]), strict=True)
                if ends[0] < math.inf
            )
            for counts, own, own_targets in zip(moves, thresholds, targets, strict=True)
        ]
        return np.array([factors_for(own) for own in (*draws[0], *draws[1], *choices)]), SURE * starts + (
            1 - SURE
        ) * self.nominal
