"""Conditional Monte Carlo for a geometric sum (Asmussen and Kroese, 2006). Its cost does not depend on the level.

Any of the N terms may be the largest, so P(sum > x) = E N · P(last term > max(largest other, x − sum of the others)).
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxq.estimation.methods.base import FixedProposal, Plan, Task
from jaxq.estimation.modes.search import Candidate
from jaxq.estimation.proposals import tilting
from jaxq.estimation.proposals.family import NO_PARAMS
from jaxq.estimation.proposals.mixture import MixtureProposal, mix, single
from jaxq.estimation.queues.problem import Ties, WalkProblem
from jaxq.kernels.accumulators import Hits, picked
from jaxq.kernels.devices import local_numbers
from jaxq.kernels.passages import Ends
from jaxq.kernels.queues.jumps import SumWalk
from jaxq.kernels.sampler import hazard_of, knots_of, sampler, traced_sampler
from jaxq.kernels.twist import BINS
from jaxq.model import Cause, GeometricSum, as_geometric_sum, needs_headroom

_MOST_TILTS = 12
# The score is proportional to the number of terms, so more terms than usual are drawn.
_NUMBER_FACTOR = 0.6


@dataclasses.dataclass(kw_only=True)
class ConditionalProblem(WalkProblem):
    stored_as = "ConditionalProblem"

    total: GeometricSum

    def stop(self, level: float) -> float:
        return 1e300

    def log_score(self, level: float, paths: Ends) -> np.ndarray:
        numbers, log_chance = local_numbers(paths), -hazard_of(self.total.law, True, self._last_term(level, paths))
        return numbers.log(self.total.busy * (paths.time + 1)) + log_chance

    def traced(self, queue: Any, measure: Any) -> "ConditionalProblem":
        total = as_geometric_sum(queue)
        assert total is not None
        walk = SumWalk(traced_sampler(total.law, excess=True), -jnp.log(total.load))
        busy = jnp.where(queue.buffer == math.inf, total.busy, jnp.nan)
        return dataclasses.replace(self, walk=walk, total=total._replace(busy=busy))  # type: ignore[arg-type]

    def traits(self, level: float, paths: Ends, hits: Hits, examples: Any) -> np.ndarray:
        """Whether the largest term makes up half the level, and whether it does not."""
        terms = np.asarray(self._last_term(level, paths)).reshape(hits.log_values.shape)
        chosen = np.array([own[picked(logs)] for own, logs in zip(terms, np.asarray(hits.log_values), strict=True)])
        return np.eye(2)[1 * (2 * chosen < level / self.total.unit)]

    def classifier(self, labels: MixtureProposal) -> Callable[[np.ndarray], np.ndarray]:
        return np.asarray

    def _last_term(self, level: float, paths: Ends) -> np.ndarray:
        """The least that it may be."""
        return local_numbers(paths).maximum(paths.largest_jump, level / self.total.unit - paths.height)

    def proposal(self) -> MixtureProposal:
        """Half the paths are tilted. The others see only one huge term, and would miss many middling ones."""
        levels = np.array([barriers.level for barriers in self.all_barriers]) / self.total.unit
        octaves = np.unique(np.ceil(np.log2(np.maximum(levels, float(self.total.law.mean)) / max(levels[-1], 1e-300))))
        chosen = np.unique(octaves[np.linspace(0, len(octaves) - 1, _MOST_TILTS).round().astype(int)])
        tilts = [self._tilt(max(levels[-1], 1e-300) * 2**octave) for octave in chosen]
        return mix((len(tilts), _twist(np.ones(BINS), _NUMBER_FACTOR)), *((1.0, tilt) for tilt in tilts))

    def _tilt(self, level: float) -> MixtureProposal:
        knots, rate = tilting.capped(knots_of(self.total.law, True), level / 2), -math.log(self.total.load)
        theta = tilting.root(lambda theta: tilting.log_mgf(knots, theta) - rate, float(self.total.law.mean))
        # Terms beyond this many are too unlikely to matter at any probability that can be asked about.
        terms = min(level / tilting.tilted_mean(knots, theta), 100 / rate)
        return _twist(tilting.tilt_factors(knots, theta), min(_NUMBER_FACTOR, 1 / (terms * rate)))


class ConditionalMonteCarlo(FixedProposal):
    name = "conditional_monte_carlo"
    needs = "a steady infinite buffer, and Poisson arrivals or one source with exponential off periods"

    @classmethod
    def applies(cls, task: Task) -> bool:
        return _as_sum(task) is not None

    @classmethod
    def is_preferred(cls, task: Task) -> bool:
        """Conditioning on the largest term helps when one large term is how the sum gets large."""
        return (total := _as_sum(task)) is not None and bool(total.law._is_heavy())

    @classmethod
    def planned(cls, task: Task, like: Plan | None = None) -> Plan | None:
        if not (total := _as_sum(task)):
            return None
        walk, ties = SumWalk(sampler(total.law, excess=True), np.float64(-math.log(total.load))), Ties(True, 0.0)
        problem = ConditionalProblem(
            walk=walk, family=NO_PARAMS, all_barriers=task.all_barriers, ties=ties, total=total
        )
        return Plan(cls, task, problem, like.proposal if like else problem.proposal())

    def _labels(self, plan: Plan, modes: list[Candidate]) -> MixtureProposal:
        """One large term, and many small ones."""
        if not modes:
            return super()._labels(plan, modes)
        crowd = dataclasses.replace(modes[0], allocations=(), causes=(Cause(kind="high"),))
        both = [next((own for own in modes if own.has_rare_regime == is_rare), crowd) for is_rare in (True, False)]
        return dataclasses.replace(mix(*[(1.0, plan.problem.nominal())] * 2), modes=tuple(both))


def _as_sum(task: Task) -> GeometricSum | None:
    return as_geometric_sum(task.spec.queue) if needs_headroom(task.spec.queue, task.spec.measure) else None


def _twist(term_factors: np.ndarray, number_factor: float) -> MixtureProposal:
    return single(np.stack([term_factors, np.full(BINS, number_factor)]))
