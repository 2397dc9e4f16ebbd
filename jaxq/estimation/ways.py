"""The ways for a link to overflow that its defensive twists aim at."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxq.asymptotics.guide import is_crowded, ways_of
from jaxq.estimation.burst_tilts import BurstTilts
from jaxq.kernels.sampler import hazard_of
from jaxq.model.bursts import burst_classes
from jaxq.model.queues import Link

_MOST_WAYS, _MOST_TILTED_WAYS = 6, 4
_NEARLY_AS_LIKELY = 3.0
# A way whose formula is this much below the best, in logs, is left out.
_HOPELESS = 25


class Way(NamedTuple):
    """The extra long bursts of each class, how long they must last, and the tilt of the other traffic.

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


def tilted_ways(
    queue: Link, tilts: list[BurstTilts | None], ways: list[Way], level: float, least_time: float, horizon: float
) -> list[Way]:
    """Ways in which the classes that have `tilts` run high, alone or beside some of the long bursts of `ways`.

    Their times and tilts are those of Chernoff's bound. The best comes first.
    """
    if not (ladders := {i: own for i, own in enumerate(tilts) if own}):
        return []
    classes, headroom = burst_classes(queue.traffic), float(queue.capacity - queue.mean_rate)
    lift, active = np.array([(bursts._lift, bursts._mean_active) for bursts in classes]).T
    ends = np.array([own.theta[[0, -1]] for own in ladders.values()])
    theta = np.geomspace(ends.min(), ends.max(), 256)
    surplus = np.zeros((len(classes), len(theta)))
    for i, own in ladders.items():
        # Beyond its last rung a class is tilted no further.
        within = np.exp(np.interp(np.log(theta), np.log(own.theta), np.log(np.maximum(own.surplus, 1e-300))))
        last_rate = np.diff(own.surplus[-2:]) / np.diff(own.theta[-2:])
        surplus[i] = within * np.minimum(theta / own.theta[0], 1) ** 2 + last_rate * (theta - own.theta[-1]).clip(0)
    time = np.clip(level / (abs(headroom) + lift.max()) * np.geomspace(0.03, 1e3, 128), least_time, horizon)
    hazards = np.array([hazard_of(bursts._duration, True, time) for bursts in classes]).clip(max=1e30)

    found = []
    for long in _beside_a_tilt(ways, lift):
        needed = level + time * (headroom - long @ lift)
        bounds = time[:, None] * surplus[long == 0].sum(0) - needed[:, None] * theta
        merits = bounds.min(1).clip(max=0) - long @ hazards + np.log(level / time)
        merits += np.sum(long * np.log(active) - special.gammaln(long + 1))
        # The bound lets the others run high from the first instant, so it underrates the slower times.
        best, slowest = np.argmax(merits), np.flatnonzero(merits >= merits.max() - _NEARLY_AS_LIKELY)[-1]
        found += [
            Way(long, time[at], theta[rung], merits[at])
            for at in sorted({best, slowest if long.any() else best})
            if 0 < (rung := np.argmin(bounds[at])) < len(theta) - 1
        ]
    return sorted(found, key=lambda way: -way.merit)[:_MOST_TILTED_WAYS]


def _beside_a_tilt(ways: list[Way], lift: np.ndarray) -> np.ndarray:
    """No long bursts, one of any class, or those of a way's leading class, in full or but for one."""
    one, leading = np.eye(len(lift)), [(way.long, np.argmax(way.long * lift)) for way in ways]
    own = [max(np.round(long[i]) - fewer, 0) * one[i] for long, i in leading for fewer in (0, 1)]
    return np.unique([0 * lift, *one, *own], axis=0)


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
