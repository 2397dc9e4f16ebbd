"""The exit problem of a fluid queue with on/off sources."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.asymptotics.on_off import ways_to_fill
from jaxq.estimation.problem import Corridor, Problem
from jaxq.estimation.twists import Coins, Twists, long_with_chance, mix, single
from jaxq.kernels.on_off import OnOffWalk, on_off_walk
from jaxq.kernels.twist import BINS
from jaxq.model.measures import Full, Loss, Measure
from jaxq.model.queues import FluidQueue
from jaxq.model.traffic import OnOff, on_off_classes

_MOST_WAYS = 6
_SURE = 0.98


@dataclasses.dataclass(frozen=True)
class OnOffProblem(Problem):
    """A loss is scored by the rate of overflow at time 0, times `per_overflow`. A probability has None there."""

    walk: OnOffWalk
    classes: tuple[OnOff, ...]
    headroom: float
    per_overflow: float | None

    def score(self, first_slope: np.ndarray) -> np.ndarray:
        if self.per_overflow is None:
            return np.ones_like(first_slope)
        return self.per_overflow * np.maximum(first_slope, 0.0)

    def opening(self) -> Twists:
        """Tilts the chance of being on until the mean input exceeds the capacity."""
        rates, (chances, counts) = np.asarray(self.walk.rates), self.coins
        tilts = np.append(0.0, np.geomspace(1e-3 / rates.max(), 100 / rates.min(), 600))
        tilted = 1 / (1 + (1 / chances - 1) * np.exp(-tilts[:, None] * rates))
        enough = np.searchsorted((tilted * counts * rates).sum(-1), rates.min() / 2 - self.walk.idle_slope)
        chosen = np.minimum(tilted[min(int(enough), len(tilts) - 1)], np.maximum(chances, _SURE))
        return single(np.ones((self.walk.rows, BINS)), chosen)

    def defences(self, corridor: Corridor) -> Twists:
        """The likeliest combinations of long periods, and the likeliest again with one more that starts later."""
        found = _likeliest_ways(self.classes, self.headroom, max(corridor.level, 1e-6 * self.burst))
        long, time, log_probability, first_hazard, later_hazard = map(np.asarray, found)
        possible = np.flatnonzero(log_probability > max(log_probability[0] - 25, -1e20))
        chosen = list({long[way].tobytes(): way for way in possible}.values())
        if not chosen:
            return self.opening()
        # Formulas can misjudge a way by orders of magnitude, so the shares are much flatter than the terms.
        shares = np.exp(0.2 * (log_probability - log_probability[0]))
        parts = [(shares[way], self._way(long[way], first_hazard[way])) for way in chosen]
        cycles = np.array([sources.count / (sources.on.mean + sources.off.mean) for sources in self.classes]) * time[0]
        later = np.minimum(1 / (len(self.classes) * cycles), 0.5)
        return mix(*parts, (0.5, self._way(long[0], first_hazard[0], later, later_hazard[0])))

    def _way(
        self,
        long: np.ndarray,
        hazard: np.ndarray,
        later: np.ndarray | None = None,
        later_hazard: np.ndarray | None = None,
    ) -> Twists:
        """About `long` sources start in a period that outlasts `hazard`. A share `later` of later ones is long."""
        factors, share = np.ones((self.walk.rows, BINS)), np.minimum(long / self.coins.tosses, _SURE)
        chances = share + (1 - share) * self.coins.chances
        later_on, first_on = factors.reshape(2, -1, 2, BINS)[:, :, 1]
        for i in range(len(self.classes)):
            first_on[i] = long_with_chance(share[i] / chances[i], hazard[i])
            if later is not None and later_hazard is not None:
                later_on[i] = long_with_chance(later[i], later_hazard[i])
        return single(factors, chances)


def on_off_problem(queue: FluidQueue, measure: Measure) -> OnOffProblem:
    classes, walk, mean_rate = on_off_classes(queue.traffic), on_off_walk(queue), float(queue.mean_rate)
    within = float(measure.within) if isinstance(measure, Full) else 0.0
    is_fraction = isinstance(measure, Full | Loss)
    return OnOffProblem(
        walk=walk,
        coins=Coins(np.asarray(walk.on_probabilities), np.array(walk.counts, float)),
        corridor=Corridor(float(queue.buffer) - within, within),
        burst=smallest_burst(queue),
        ceiling=1.0 if is_fraction else mean_rate,
        classes=classes,
        headroom=float(queue.capacity) - mean_rate,
        per_overflow=None if isinstance(measure, Full) else 1 / mean_rate if is_fraction else 1.0,
    )


def smallest_burst(queue: FluidQueue) -> float:
    """The mean work of one on period, in the class where that is least."""
    return min((float(sources.rate * sources.on.mean) for sources in on_off_classes(queue.traffic)), default=1.0)


@jax.jit
def _likeliest_ways(classes: tuple[OnOff, ...], headroom: float, level: float) -> tuple[Array, ...]:
    """The largest terms of the smooth formula, and for each class the largest in which it does most of the work."""
    ways = ways_to_fill(classes, headroom, level, minimal=False)
    merit = ways.log_probability + jnp.log(ways.excess)
    leader = jnp.argmax(ways.long * jnp.asarray([sources.rate for sources in classes])[None], axis=-1)
    best_led = [jnp.argmax(jnp.where(leader == i, merit, -jnp.inf)) for i in range(len(classes))]
    chosen = jnp.concatenate([jax.lax.top_k(merit, min(_MOST_WAYS, len(merit)))[1], jnp.stack(best_led)])
    time = level / ways.excess[chosen]
    stack = functools.partial(jnp.stack, axis=-1)
    first = stack([-sources.on.log_excess_survival(time) for sources in classes])
    later = stack([-sources.on.log_survival(time / 2) for sources in classes])
    return ways.long[chosen], time, merit[chosen], first, later
