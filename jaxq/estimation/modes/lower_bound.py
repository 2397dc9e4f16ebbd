"""A proven lower bound, from the one rare regime that gives the most. It needs no paths.

Let some sources hold their rates throughout the last T units of time. The others are independent of that, so the work
in T has a known mean m. Then at least m − capacity · T − buffer is lost on average, by Jensen's inequality. And work
that is at most M passes y < m with a chance of at least (m − y) / (M − y), by Markov's.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxq.estimation.modes.laws import table_of
from jaxq.model import Distribution, LindleyQueue, Link, Measure, Queue, Registry, ServerPool, TandemQueue

_MOST_LONG = 64
# The laws are interpolated.
_SLACK, _PAST = 0.99, 1.0001


class _Held(NamedTuple):
    """Disjoint events by row, and windows by column: the chance of each, and the part's mean and least rate in it."""

    chance: np.ndarray
    mean: Any
    least: Any


lower_bound = Registry[float]("queue", "no bound covers {}", "Use one of jaxq's queues")
lower_bound.register(TandemQueue, ServerPool)(lambda *_: 0.0)


@lower_bound.register(LindleyQueue)
def _lindley(queue: LindleyQueue, measure: Measure, level: float) -> float:
    return _one_jump(queue, measure, _stop_loss(queue.work, level + float(queue.capacity)))


@lower_bound.register(Link)
def _link(queue: Link, measure: Measure, level: float) -> float:
    traffic, capacity = queue.traffic, float(queue.capacity)
    if measure._has_horizon or traffic._levy.is_rough:
        return 0.0
    time = max(level, float(queue._typical_work)) / capacity * np.geomspace(1e-2, 1e4, 120)
    time = np.ceil(time) if queue._in_steps else time
    beyond = sum(
        float(own.rate) * _stop_loss(own.size, level + capacity * queue._in_steps) for own in traffic._levy.jumps
    )
    found, needed = [_one_jump(queue, measure, beyond)], capacity + level / time
    for part in traffic._modulated:
        for chance, mean, least in _held(part, time):
            mean, least = mean + float(traffic.mean_rate - part.mean_rate), least + float(traffic._steady_rate)
            if measure._is_loss:
                given = np.maximum(mean - needed, 0.0) / float(measure._unit(queue))
            else:
                # A finite buffer may have cut the backlog short, unless the rate never falls below the capacity.
                likely = np.maximum(mean - needed, 0.0) / np.maximum(float(traffic.peak_rate) - needed, 1e-300)
                given = np.maximum(least > needed, likely.clip(max=1.0) * (queue.buffer == math.inf))
            found.append(_SLACK * float((chance * given).sum(0).max()))
    return max(found)


def _held(part: Any, time: np.ndarray) -> Iterator[_Held]:
    """The number of bursts that last throughout, or the state that the chain stays in."""
    for bursts in part._bursts:
        most, rate = float(bursts._most_active), float(bursts.rate)
        number = np.arange(1.0, min(most, _MOST_LONG) + 1)[:, None]
        long = float(bursts._mean_active) * np.exp(-table_of(bursts._duration, True).hazard(time * _PAST))
        logs, others = special.xlogy(number, long) - special.gammaln(number + 1), float(part.mean_rate) - long * rate
        if most == math.inf:
            yield _Held(np.exp(logs - long), number * rate + others, number * rate)
            continue
        share = np.minimum(long / most, 1 - 1e-12)
        logs += np.cumsum(np.log1p((1 - number) / most), axis=0) + (most - number) * np.log1p(-share)
        yield _Held(np.exp(logs), number * rate + (1 - number / most) * others / (1 - share), number * rate)
    for chain in (own for own in part._chains if not own._in_slots):
        moves, rates = np.asarray(chain._moves)[:, 0], np.asarray(chain._rates).T
        leaving = (moves * (1 - np.eye(len(moves)))).sum(1, keepdims=True)
        yield _Held(np.asarray(chain._phase_law)[:, None] * np.exp(-leaving * time), rates, rates)


def _one_jump(queue: Queue, measure: Measure, beyond: float) -> float:
    """Jumps put work above the level at a rate of at least `beyond`. It is lost, or drains no faster than capacity."""
    if measure._is_loss:
        return beyond / float(measure._unit(queue))
    return beyond / (float(queue.capacity) + beyond) if queue.buffer == math.inf and not measure._has_horizon else 0.0


def _stop_loss(law: Distribution, level: float) -> float:
    """E(X − level)⁺."""
    return _SLACK * float(law.mean) * math.exp(-table_of(law, True).hazard(level * _PAST))
