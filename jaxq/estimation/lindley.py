"""The exit problem of a Lindley queue, for the general twist and for the exponential tilt.

The loss rate is E[work] · P(Q + workᵉ − drain > buffer), so there the first step's work follows the excess law.
"""

import dataclasses
import functools
import math

import numpy as np

from jaxq.asymptotics.guide import tail_shape
from jaxq.estimation import tilting
from jaxq.estimation.dials import NO_DIALS
from jaxq.estimation.problem import Corridor, Problem, Row, Ties, Tilt, TunableProblem
from jaxq.estimation.twists import Twists, long_with_chance, longer_waits, mix, single
from jaxq.kernels.course import on_course
from jaxq.kernels.jumps import LindleyWalk
from jaxq.kernels.passage import Batch
from jaxq.kernels.sampler import Knots, knots_of, sampler, tabulate
from jaxq.kernels.twist import BINS
from jaxq.kernels.walk import Walk
from jaxq.model.distribution import TailKind
from jaxq.model.lattice import common_span
from jaxq.model.measures import Measure, horizon_of, is_loss, is_strict, loss_unit
from jaxq.model.queues import LindleyQueue

# The most that θ times a typical overshoot may be. Beyond it a few paths with a small overshoot carry the estimate.
_MOST_OVERSHOOT = {TailKind.LIGHT: 100.0, TailKind.CAPPED: 4.0}


@dataclasses.dataclass(kw_only=True)
class LindleyProblem(TunableProblem):
    queue: LindleyQueue
    first_work: Knots

    def walk_for(self, walk: Walk, corridor: Corridor) -> Walk:
        return _within(walk, self.horizon_for(corridor))

    def log_score(self, level: float, paths: Batch) -> np.ndarray:
        return np.full(len(paths.twist), self.log_factor)

    def opening(self) -> Twists:
        return self.nominal()

    def defences(self, corridor: Corridor) -> Twists:
        """One large arrival at once; the fewest large ones that will do, at any time; and many middling ones."""
        queue, work = self.queue, knots_of(self.queue.work)
        rise = max(corridor.level + max(corridor.shallowest, 0.0), 1e-6 * self.burst)
        cap = work.values[-1]
        fewest = math.floor(rise / cap) + 1

        def steps_for(arrivals: int) -> float:
            spare = max(corridor.depth if arrivals == 1 else arrivals * cap - rise, self.burst)
            return min(spare / max(self.sinking, self.burst**2 / min(spare, 1e100)), self.horizon_for(corridor))

        def large(arrivals: int, chance: float, *, at_once: bool = False) -> np.ndarray:
            factors = np.ones((self.walk.rows, BINS))
            if at_once:
                factors[2] = long_with_chance(0.7, tilting.hazard_below(self.first_work, rise / arrivals))
            if arrivals > 1 or not at_once:
                factors[0] = long_with_chance(min(0.3, chance), tilting.hazard_below(work, rise / arrivals))
            return factors

        # Where the fewest capped arrivals barely do, one more has much longer in which to come.
        counts = [fewest, fewest + 1] if fewest * cap < 2 * rise else [fewest]
        twists = [large(own, 1.5 * own / steps_for(own), at_once=now) for own in counts for now in (True, False)]
        middling = np.ones((self.walk.rows, BINS))
        if queue.utilisation < 1:
            laws = tilting.capped(work, rise / 2), tilting.capped(knots_of(queue.drain), math.inf)
            theta = _cramer_root(*laws, self.burst)
            middling[0::2], middling[1::2] = tilting.tilt_factors(laws[0], theta), tilting.tilt_factors(laws[1], -theta)
        if fewest == 1 and queue.work._is_heavy():
            twists += [large(1, 1 / wait) for wait in longer_waits(steps_for(1) + 2, 4 * self.burst**2, self.sinking)]
        return mix(*((1.0, single(factors)) for factors in (*twists, middling)))

    def exact_tilt(self) -> Tilt | None:
        """If the work is light-tailed enough, and the queue is stable or there is a horizon."""
        queue, most_overshoot = self.queue, _MOST_OVERSHOOT.get(self.queue.work._tail_kind())
        if (queue.utilisation >= 1 and self.horizon == math.inf) or most_overshoot is None:
            return None
        work, drain = knots_of(queue.work), knots_of(queue.drain)
        theta, growth = _cramer_root(work, drain, self.burst), 0.0
        if self.horizon < math.inf:
            pace = self.corridors[-1].level / self.horizon
            theta = max(
                theta,
                tilting.root(
                    lambda at: (_growth(work, drain, 1.001 * at) - _growth(work, drain, at)) / (0.001 * at) - pace,
                    100 * self.burst,
                ),
            )
            growth = _growth(work, drain, theta)
        if theta * tilting.tilted_mean(work, theta, 2) > most_overshoot * tilting.tilted_mean(work, theta):
            return None
        tilted = [(work, theta, queue.work), (drain, -theta, queue.drain), (self.first_work, theta, queue.work)]
        problem = TiltProblem(
            walk=LindleyWalk(
                *(tabulate(tilting.tilted_hazard(knots, tilt), law).table() for knots, tilt, law in tilted)
            ),
            dials=NO_DIALS,
            corridors=self.corridors,
            ties=self.ties,
            theta=theta,
            growth=growth,
            horizon=self.horizon,
            log_factor=self.log_factor + tilting.log_mgf(self.first_work, theta) + tilting.log_mgf(drain, -theta),
        )
        return Tilt(
            problem, self.opening(), theta, problem.log_factor + (growth and max(growth, 0.0) * (self.horizon - 1))
        )


@dataclasses.dataclass(kw_only=True)
class TiltProblem(Problem):
    """Siegmund's estimator: the walk's own laws are tilted by the root θ of `growth`, log E e^(θ(work − drain)).

    To reach the level before a `horizon`, θ may have to be larger.
    """

    theta: float
    growth: float
    horizon: float
    log_factor: float

    def walk_for(self, walk: Walk, corridor: Corridor) -> Walk:
        return _within(walk, self.horizon)

    def log_score(self, level: float, paths: Batch) -> np.ndarray:
        height, later_steps = np.asarray(paths.position.height), np.asarray(paths.position.time)
        return self.log_factor - self.theta * height + self.growth * later_steps


def lindley_problem(queue: LindleyQueue, measure: Measure, corridors: tuple[Corridor, ...]) -> LindleyProblem:
    burst = float(queue.mean_rate)
    return LindleyProblem(
        walk=LindleyWalk(sampler(queue.work), sampler(queue.drain), sampler(queue.work, is_loss(measure))),
        dials=NO_DIALS,
        corridors=corridors,
        ties=Ties(True, 0.0) if is_loss(measure) else lindley_ties(queue, measure),
        burst=burst,
        dip=4 * float(queue.capacity),
        log_shape=tail_shape(queue, corridors[-1].level),
        restarts=True,
        horizon=float(horizon_of(measure)),
        sinking=float(queue.capacity - queue.mean_rate),
        rows=(Row(queue.work), Row(queue.drain), Row(queue.work, is_loss(measure)), Row(queue.drain)),
        queue=queue,
        first_work=knots_of(queue.work, is_loss(measure)),
        log_factor=math.log(burst / float(loss_unit(queue, measure))) if is_loss(measure) else 0.0,
    )


def lindley_ties(queue: LindleyQueue, measure: Measure) -> Ties:
    """Atoms are drawn in float32, so sums of them miss their exact values by much more than float64 would."""
    return Ties(is_strict(measure), 1e-5 * float(queue.mean_rate), common_span(queue.work, queue.drain))


def _within(walk: Walk, horizon: float) -> Walk:
    # The first step is at time 0.
    return on_course(walk, horizon=np.ceil(horizon) - 0.5 if horizon < math.inf else None)


def _growth(work: Knots, drain: Knots, theta: float) -> float:
    return tilting.log_mgf(work, theta) + tilting.log_mgf(drain, -theta)


def _cramer_root(work: Knots, drain: Knots, scale: float) -> float:
    return tilting.root(functools.partial(_growth, work, drain), scale)
