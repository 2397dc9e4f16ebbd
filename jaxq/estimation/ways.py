"""The ways for a link to overflow that its defensive twists aim at."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxq.asymptotics.guide import is_crowded, ways_of
from jaxq.kernels.sampler import hazard_of
from jaxq.model.bursts import burst_classes
from jaxq.model.queues import Link

_MOST_WAYS = 6
# A way whose formula is this much below the best, in logs, is left out.
_HOPELESS = 25


class Way(NamedTuple):
    """The extra long bursts of each class, how long they must last, and the tilt of the Markov sources.

    `merit` is the log of a formula for its part in the answer.
    """

    long: np.ndarray
    time: float
    theta: float
    merit: float


def likeliest_ways(queue: Link, level: float, horizon: float) -> list[Way]:
    """The best few, and for each class the best in which it does most of the work. The best comes first."""
    ways = ways_of(queue, level)
    long, time, theta, merit = _crowds(queue, level) if is_crowded(queue, level, ways) else _terms(ways, level)
    merit = np.where(time <= horizon, merit, -np.inf)
    order = np.argsort(-merit, kind="stable")
    work = long[order] * [float(bursts.rate) for bursts in burst_classes(queue.traffic)]
    leaders = np.argmax(np.column_stack([np.zeros(len(order)), work]), axis=-1)
    # Beyond the first three, tilts that share their long bursts count as one way.
    distinct = np.sort(np.unique(np.column_stack([leaders, work])[:1000], axis=0, return_index=True)[1])
    ranks = np.concatenate([distinct[:_MOST_WAYS], np.arange(len(order))[:3], np.unique(leaders, return_index=True)[1]])
    chosen = [i for i in order[np.unique(ranks)] if merit[i] > max(merit.max() - _HOPELESS, -1e20)]
    return [Way(long[i], time[i], theta[i], merit[i]) for i in chosen]


def _terms(ways: Any, level: float) -> tuple[np.ndarray, ...]:
    return ways.long, level / ways.excess, ways.theta, ways.log_probability + np.log(ways.excess)


def _crowds(queue: Link, level: float) -> tuple[np.ndarray, ...]:
    """On each time scale, Chernoff's way to have more long bursts than usual: in all the classes, or in one."""
    classes, headroom = burst_classes(queue.traffic), float(queue.capacity - queue.mean_rate)
    lift, most, active = np.array([(bursts._lift, bursts._most_active, bursts._mean_active) for bursts in classes]).T
    spread = np.sqrt(active @ lift**2)
    chosen = np.vstack([np.ones(len(classes)), np.eye(len(classes))])
    time = np.repeat(level / np.geomspace(spread / 30, 3 * spread, 5), len(chosen))
    chosen = np.tile(chosen, (5, 1))
    hazards = np.column_stack([hazard_of(bursts._duration, True, time) for bursts in classes])
    usual, needed = active * np.exp(-np.minimum(hazards, 100.0)), max(headroom, 0.0) + level / time

    low, high = np.zeros(len(time)), np.full(len(time), 150 / lift.min())
    for _ in range(60):
        tilt = (low + high) / 2
        growth = np.exp(np.minimum(tilt[:, None] * chosen * lift, 200.0))
        extra = usual * growth / (1 + usual / most * (growth - 1)) - usual
        low, high = np.where(extra @ lift > needed, (low, tilt), (tilt, high))
    merit = np.where(extra @ lift > 0.99 * needed, -special.kl_div(usual + extra, usual).sum(-1), -np.inf)
    return extra, time, tilt / time, merit + np.log(level / time)
