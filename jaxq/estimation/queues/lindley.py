"""The exit problem of a Lindley queue, for the general twist and for the exponential tilt.

The loss rate is E[work] · P(Q + workᵉ − drain > buffer), so there the first step's work follows the excess law.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxq.asymptotics.surrogate import tail_shape
from jaxq.estimation.modes.laws import Draws, factors_for, table_of
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.modes.search import Scales
from jaxq.estimation.proposals import tilting
from jaxq.estimation.proposals.family import NO_PARAMS
from jaxq.estimation.proposals.mixture import MixtureProposal, single
from jaxq.estimation.queues.base import QueueSpec
from jaxq.estimation.queues.lindley_runner import LindleyRunner, lindley_ties
from jaxq.estimation.queues.link import LinkSpec
from jaxq.estimation.queues.problem import Barriers, Row, Ties, Tilt, TunableProblem, WalkProblem
from jaxq.estimation.queues.runner import Runner
from jaxq.estimation.sources.regimes.arrivals import Sizes
from jaxq.estimation.sources.small_jumps import Steps, with_noise
from jaxq.kernels.passages import Ends
from jaxq.kernels.queues.augmented import augmented
from jaxq.kernels.queues.jumps import LindleyWalk
from jaxq.kernels.sampler import Knots, knots_of, sampler, tabulate, traced_sampler
from jaxq.kernels.walk import Walk
from jaxq.model import FluidQueue, Jumps, LindleyQueue, TailKind

# The most that θ times a typical overshoot may be. Beyond it a few paths with a small overshoot carry the estimate.
_MOST_OVERSHOOT = {TailKind.LIGHT: 100.0, TailKind.CAPPED: 4.0}
# After a climb of so many overshoots, the law of the next no longer depends on the level.
_SETTLED = 20
# Those of equally likely drains.
_DRAIN_HAZARDS = -np.log1p(-(np.arange(16) + 0.5) / 16)


@dataclasses.dataclass(kw_only=True)
class LindleyProblem(TunableProblem):
    stored_as = "LindleyProblem"

    queue: LindleyQueue
    first_work: Knots

    def walk_for(self, walk: Walk, barriers: Barriers) -> Walk:
        return _within(walk, self.horizon_for(barriers))

    def log_score(self, level: float, paths: Ends) -> np.ndarray:
        return np.zeros(len(paths.time)) + self.log_factor

    def traced(self, queue: Any, measure: Any) -> "LindleyProblem":
        work = traced_sampler(queue.work)
        walk = LindleyWalk(
            work, traced_sampler(queue.drain), traced_sampler(queue.work, True) if measure._is_loss else work
        )
        return dataclasses.replace(
            self,
            walk=augmented(walk, horizon=jnp.ceil(measure._horizon) - 0.5 if measure._has_horizon else None),
            log_factor=jnp.log(queue.mean_rate / measure._unit(queue)) if measure._is_loss else 0.0,
        )

    def initial(self) -> MixtureProposal:
        return self.nominal()

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [own.regimes(grid) for own in self._steps]

    def component(self, allocations: Sequence[Allocation], window: Window, *, must_start_high: bool) -> MixtureProposal:
        steps, opening = self._steps, self._opening if must_start_high else None
        work = steps[0].expected(allocations[0], window, may_begin=True, opening=opening)
        drain = steps[1].expected(allocations[1], window, may_begin=True)
        return single(np.array([factors_for(draws) for draws in (work.later, drain.later, work.first, drain.first)]))

    @functools.cached_property
    def _opening(self) -> Draws:
        """Those of the first work, given that it is at least the drain."""
        work, drain = (table_of(*own) for own in self.rows[2:])
        hazards = work.hazard(np.interp(_DRAIN_HAZARDS, *drain.cells))
        return np.average([work.draws_between(own) for own in hazards], axis=0, weights=special.softmax(-hazards))

    @property
    def _steps(self) -> list[Sizes]:
        pairs = zip(self.rows[2:], (1, -1), strict=True)
        return [
            Sizes(None, Jumps(1.0, first.law, sign), table_of(*first), fall=max(self.sinking, 0.0))
            for first, sign in pairs
        ]

    @functools.cached_property
    def exact_tilt(self) -> Tilt | None:
        """If the work is light-tailed enough, and the queue is stable or there is a horizon."""
        queue, most_overshoot = self.queue, _MOST_OVERSHOOT.get(self.queue.work.tail_kind())
        if (queue.utilisation >= 1 and self.horizon == math.inf) or most_overshoot is None:
            return None
        work, drain = knots_of(queue.work), knots_of(queue.drain)
        theta, growth = _cramer_root(work, drain, self.burst), 0.0
        if self.horizon < math.inf:
            pace = self.all_barriers[-1].level / self.horizon
            theta = max(
                theta,
                tilting.root(
                    lambda at: (_growth(work, drain, 1.001 * at) - _growth(work, drain, at)) / (0.001 * at) - pace,
                    100 * self.burst,
                ),
            )
            growth = _growth(work, drain, theta)
        overshoot = tilting.tilted_mean(work, theta, 2) / tilting.tilted_mean(work, theta)
        if theta * overshoot > most_overshoot:
            return None
        settled, depth = _SETTLED * overshoot, min(own.depth for own in self.all_barriers)
        # From this high, S comes back to a floor less than once in e^10 times.
        settled = max(settled, 10 / theta - depth) if theta * overshoot < 1 and self.horizon == math.inf else math.inf
        tilted = [(work, theta, queue.work), (drain, -theta, queue.drain), (self.first_work, theta, queue.work)]
        problem = TiltProblem(
            walk=LindleyWalk(
                *(tabulate(tilting.tilted_hazard(knots, tilt), law).table() for knots, tilt, law in tilted)
            ),
            family=NO_PARAMS,
            all_barriers=self.all_barriers,
            ties=self.ties,
            theta=theta,
            growth=growth,
            horizon=self.horizon,
            settled=settled,
            log_factor=self.log_factor + tilting.log_mgf(self.first_work, theta) + tilting.log_mgf(drain, -theta),
        )
        return Tilt(
            problem, self.initial(), theta, problem.log_factor + (growth and max(growth, 0.0) * (self.horizon - 1))
        )


@dataclasses.dataclass(kw_only=True)
class TiltProblem(WalkProblem):
    """Siegmund's estimator: the walk's own laws are tilted by the root θ of `growth`, log E e^(θ(work − drain)).

    To reach the level before a `horizon`, θ may have to be larger. Past the height `settled` the overshoot has its
    limiting law, so the rest of the climb only multiplies the answer by e^(−θ · height) (Cramér).
    """

    stored_as = "TiltProblem"

    theta: float
    growth: float
    horizon: float
    log_factor: float
    settled: float

    def stop(self, level: float) -> float:
        return super().stop(min(level, self.settled))

    def walk_for(self, walk: Walk, barriers: Barriers) -> Walk:
        return _within(walk, self.horizon)

    def log_score(self, level: float, paths: Ends) -> np.ndarray:
        rest = float(self.ties.boundary(level)) - self.stop(level)
        return self.log_factor - self.theta * (paths.height + rest) + self.growth * paths.time


def _within(walk: Walk, horizon: float) -> Walk:
    # The first step is at time 0.
    return augmented(walk, horizon=np.ceil(horizon) - 0.5 if horizon < math.inf else None)


def _growth(work: Knots, drain: Knots, theta: float) -> float:
    return tilting.log_mgf(work, theta) + tilting.log_mgf(drain, -theta)


def _cramer_root(work: Knots, drain: Knots, scale: float) -> float:
    return tilting.root(functools.partial(_growth, work, drain), scale)


class LindleySpec(QueueSpec):
    is_random_walk = True

    @functools.cached_property
    def steps(self) -> tuple[Steps, ...]:
        """With no horizon, S passes through the same heights if its steps come at the times of a Poisson process."""
        both = Jumps(1.0, self.queue.work), Jumps(1.0, self.queue.drain, -1)
        return () if self.measure._has_horizon else tuple(Steps(own, float(self.queue.capacity)) for own in both)

    def exit_problem(self, all_barriers: tuple[Barriers, ...], cutoff: float) -> TunableProblem:
        queue, measure = self.queue, self.measure
        log_shape = tail_shape(queue, all_barriers[-1].level)
        if cutoff > 0:
            link = FluidQueue(with_noise(self.steps, float(queue.mean_rate), cutoff), queue.capacity, queue.buffer)
            return dataclasses.replace(
                LinkSpec(link, measure).exit_problem(all_barriers, math.nan), log_shape=log_shape
            )
        burst = float(queue.mean_rate)
        return LindleyProblem(
            walk=LindleyWalk(sampler(queue.work), sampler(queue.drain), sampler(queue.work, measure._is_loss)),
            family=NO_PARAMS,
            all_barriers=all_barriers,
            ties=Ties(True, 0.0) if measure._is_loss else lindley_ties(queue, measure),
            burst=burst,
            dip=4 * float(queue.capacity),
            log_shape=log_shape,
            is_regenerative=True,
            horizon=float(measure._horizon),
            sinking=float(queue.capacity - queue.mean_rate),
            rows=(Row(queue.work), Row(queue.drain), Row(queue.work, measure._is_loss), Row(queue.drain)),
            queue=queue,
            scales=Scales(0.0, float(queue.capacity - queue.mean_rate), burst, slot=1.0),
            variance=4 * burst**2,
            shortest_time=2.0,
            first_work=knots_of(queue.work, measure._is_loss),
            log_factor=math.log(burst / float(measure._unit(queue))) if measure._is_loss else 0.0,
        )

    def forward(self, key: np.ndarray, horizon: Any, middle: Any) -> Runner:
        return LindleyRunner(self.queue, key, horizon, middle, (sampler(self.queue.work), sampler(self.queue.drain)))
