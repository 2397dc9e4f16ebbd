"""The exit problem of a fluid queue with on/off sources."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxq.asymptotics.on_off import ways_to_fill
from jaxq.asymptotics.smooth import log_unbounded_tail
from jaxq.estimation.problem import Corridor, Ties, TunableProblem
from jaxq.estimation.twists import Coins, Twists, long_with_chance, mix, single
from jaxq.kernels.on_off import OnOffWalk, on_off_walk
from jaxq.kernels.passage import BATCH, Batch
from jaxq.kernels.sampler import hazard_of
from jaxq.kernels.twist import BINS
from jaxq.model.measures import Measure, is_loss, is_strict, loss_unit
from jaxq.model.queues import FluidQueue
from jaxq.model.traffic import OnOff, on_off_classes

_MOST_WAYS = 6
_MOST_LATE_WAYS = 2
_SURE = 0.98


class _Ways(NamedTuple):
    """For each way: its long periods by class, how long they must last, and the hazards that this takes."""

    long: np.ndarray
    time: np.ndarray
    merit: np.ndarray
    first_hazard: np.ndarray
    later_hazard: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnOffProblem(TunableProblem):
    """A loss is scored by the rate of overflow at time 0, times `per_overflow`. A probability has None there."""

    walk: OnOffWalk
    classes: tuple[OnOff, ...]
    headroom: float
    cycle_rates: np.ndarray
    per_overflow: float | None

    def log_score(self, level: float, paths: Batch) -> np.ndarray:
        if self.per_overflow is None:
            return np.zeros(BATCH)
        with np.errstate(divide="ignore"):
            return np.log(self.per_overflow * np.maximum(np.asarray(paths.first_slope), 0.0))

    def opening(self) -> Twists:
        """Tilts the chance of being on until the mean input exceeds the capacity."""
        rates, (chances, counts) = np.asarray(self.walk.rates), self.coins
        tilts = np.append(0.0, np.geomspace(1e-3 / rates.max(), 100 / rates.min(), 600))
        tilted = 1 / (1 + (1 / chances - 1) * np.exp(-tilts[:, None] * rates))
        enough = np.searchsorted((tilted * counts * rates).sum(-1), rates.min() / 2 - self.walk.idle_slope)
        chosen = np.minimum(tilted[min(int(enough), len(tilts) - 1)], np.maximum(chances, _SURE))
        return single(np.ones((self.walk.rows, BINS)), chosen)

    def defences(self, corridor: Corridor) -> Twists:
        """The likeliest combinations of long periods: running at time 0, or starting later if S has room to sink."""
        sunk = max(corridor.shallowest, 0.0)
        ways = _likeliest_ways(self.classes, self.headroom, max(corridor.level + sunk, 1e-6 * self.burst))
        if not ways.merit.size:
            return self.opening()
        # Formulas can misjudge a way by orders of magnitude, so the shares are much flatter than the terms.
        shares = np.exp(0.2 * (ways.merit - ways.merit[0]))
        wait = corridor.depth / self.headroom if self.headroom > 0 else 0.0
        parts = []
        for way, (long, time) in enumerate(zip(ways.long, ways.time, strict=True)):
            mixtures = [] if sunk else [(long, 0 * long)]
            if wait > time / 10:
                mixtures += [(0 * long, 1.5 * long), (long / 2, long)][: 1 + (way < _MOST_LATE_WAYS)]
            if way == 0:
                mixtures += [(long, np.full_like(long, 1 / len(long)))]
            for first, later in mixtures:
                twist = self._way(first, ways.first_hazard[way], later / (time + wait), ways.later_hazard[way])
                parts.append((shares[way], twist))
        return mix(*parts)

    def _way(self, first: np.ndarray, first_hazard: np.ndarray, rate: np.ndarray, later_hazard: np.ndarray) -> Twists:
        """About `first` sources of each class start in a long period, and more long ones begin at `rate`."""
        factors, share = np.ones((self.walk.rows, BINS)), np.minimum(first / self.coins.tosses, _SURE)
        chances = share + (1 - share) * self.coins.chances
        later_on, first_on = factors.reshape(2, -1, 2, BINS)[:, :, 1]
        for i in range(len(first)):
            first_on[i] = long_with_chance(share[i] / chances[i], first_hazard[i])
            later_on[i] = long_with_chance(min(rate[i] / self.cycle_rates[i], 0.5), later_hazard[i])
        return single(factors, chances)


def on_off_problem(queue: FluidQueue, measure: Measure, corridors: tuple[Corridor, ...]) -> OnOffProblem:
    classes, walk, burst = on_off_classes(queue.traffic), on_off_walk(queue), smallest_burst(queue)
    headroom = float(queue.capacity - queue.mean_rate)
    return OnOffProblem(
        walk=walk,
        coins=Coins(np.asarray(walk.on_probabilities), np.array(walk.counts, float)),
        corridors=corridors,
        ties=fluid_ties(queue, measure),
        burst=burst,
        dip=burst + 2 * abs(headroom) * max(float(sources.on.mean) for sources in classes),
        log_shape=functools.partial(log_unbounded_tail, queue),
        restarts=walk.clocks == 1,
        classes=classes,
        headroom=headroom,
        cycle_rates=np.array([sources.count / (sources.on.mean + sources.off.mean) for sources in classes]),
        per_overflow=1 / float(loss_unit(queue, measure)) if is_loss(measure) else None,
    )


def fluid_ties(queue: FluidQueue, measure: Measure) -> Ties:
    """A slope that is 0 but for rounding must not take S off a boundary."""
    return Ties(is_strict(measure), 1e-9 * min(smallest_burst(queue), float(queue.buffer) or math.inf))


def smallest_burst(queue: FluidQueue) -> float:
    """The mean work of one on period, in the class where that is least."""
    return min((float(sources.rate * sources.on.mean) for sources in on_off_classes(queue.traffic)), default=1.0)


def _likeliest_ways(classes: tuple[OnOff, ...], headroom: float, level: float) -> _Ways:
    """The largest terms of the smooth formula, and for each class the largest in which it does most of the work."""
    ways = jax.device_get(ways_to_fill(classes, np.float64(headroom), np.float64(level), minimal=False))
    merit = ways.log_probability + np.log(ways.excess)
    order = np.argsort(-merit, kind="stable")
    leaders = np.argmax(ways.long[order] * [sources.rate for sources in classes], axis=-1)
    ranks = np.union1d(np.arange(min(_MOST_WAYS, len(order))), np.unique(leaders, return_index=True)[1])
    chosen = order[ranks][merit[order[ranks]] > max(merit.max() - 25, -1e20)]
    time = level / ways.excess[chosen]
    if not chosen.size:
        return _Ways(*[np.empty(0)] * 5)
    first = np.stack([hazard_of(sources.on, True, time) for sources in classes], axis=-1)
    later = np.stack([hazard_of(sources.on, False, 0.7 * time) for sources in classes], axis=-1)
    return _Ways(ways.long[chosen], time, merit[chosen], first, later)
