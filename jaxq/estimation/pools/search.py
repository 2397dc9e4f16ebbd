"""Which tilts make up the proposal for a pool, and how far back its window must reach."""

import itertools
import math
from typing import Any

import numpy as np

from jaxq.estimation.pools.tilts import Goal, History, PoolTilt, usual_speed
from jaxq.kernels.pools.twisted import SPANS, TWISTS
from jaxq.kernels.sampler import hazard_of, knots_of
from jaxq.model import ServerPool, TailKind

# In logs: stretches this much less likely than the likeliest need no room in the window, and these no tilt.
_NEGLIGIBLE, _HOPELESS = 4.0, 14.0
_SHARES, _CAPS = (0.0, 0.35, 0.7, 1.0), (1.0, 0.5, 0.2)
_SURGE_CAP = 5.0
# Under a power tail the window starts at this many times the likeliest stretch, and a remainder does the rest.
_POWER_REACH = 16


def longest_stretch(pool: ServerPool, measure: Any) -> float:
    """For how long before an overflow the servers may well all have been busy."""
    service, gap, headroom = float(pool._service_time), 1 / float(pool._arrival_rate), _headroom(pool)
    goals = _goals(pool, measure)
    end = max(own.end for own in goals)
    ages = ages_up_to(pool, 1e5 * (end / headroom + service / headroom**2 + gap))
    history = _coarse(pool, ages)
    found = [
        own
        for goal, start in itertools.product(goals, history.ages.tolist())
        for own in history.tilts(
            goal, start, list(itertools.product((start + goal.end, _SURGE_CAP * service), (0.0, 1.0)))
        )
    ]
    best = max([*(own.log_rough for own in found), _log_at_once(pool, measure)])
    starts = [own.shape.start for own in found if own.log_rough > best - _NEGLIGIBLE]
    stretch = 2 * max([*starts, service + gap])
    if pool._is_limited:
        return min(stretch, 8 * _relaxation(pool) + 2 * (service + gap))
    if pool.service.tail_kind() == TailKind.POWER and found:
        likeliest = max(found, key=lambda own: own.log_rough).shape.start
        return min(
            stretch,
            _POWER_REACH * max(min(likeliest, stretch), end / headroom if starts else 0, service / headroom, gap),
        )
    return stretch


def warm_up(pool: ServerPool) -> float:
    """The jobs that begin a window have their true law only with Poisson arrivals, one speed and no loss."""
    if pool._gaps._is_memoryless() and not (pool._has_speeds or pool._is_limited):
        return 0.0
    most_end = float(np.interp(3.5, *knots_of(pool.service, True))) / float(pool._speeds.min())
    return min(most_end, 30 * float(pool._service_time)) + 5 / float(pool._arrival_rate)


def ages_up_to(pool: ServerPool, window: float) -> np.ndarray:
    youngest = min(float(pool._service_time) / 8, max(1 / float(pool._arrival_rate), window / 1e4), window / 100)
    return np.append(0.0, np.geomspace(youngest, window, SPANS - 1)).astype(np.float32).astype(float)


def chosen_tilts(fine: History, measure: Any, stretch: float) -> list[PoolTilt]:
    """The likeliest that are not much alike. They leave room for the true law."""
    pool, service = fine.pool, float(fine.pool._service_time)
    coarse, found = _coarse(pool, fine.ages), []
    for goal, start in itertools.product(_goals(pool, measure), coarse.ages[coarse.ages <= stretch].tolist()):
        whole = start + goal.end
        caps = {*(share * whole for share in _CAPS), math.sqrt(whole * _SURGE_CAP * service), _SURGE_CAP * service}
        kinds = itertools.product(sorted(own for own in caps if own == whole or service < own < whole), _SHARES)
        tilts = coarse.tilts(goal, start, [*kinds, (whole, None)])
        # To ask less is cheaper, but it is no likelier to overflow.
        best = max((own.log_rough for own in tilts if own.shape.share is not None), default=-math.inf)
        found += [own._replace(log_rough=min(own.log_rough, best)) for own in tilts]
    # Each speed is a different guess at the truth, so none may crowd the others out.
    tops = {own.shape.goal.speed: own.log_rough for own in sorted(found, key=lambda own: own.log_rough)}
    ranked = sorted(((tops[own.shape.goal.speed] - own.log_rough, own) for own in found), key=lambda pair: pair[0])
    ranked = [pair for pair in ranked if pair[0] < _HOPELESS]
    roots = np.sqrt([coarse.counts(own.log_factors).ravel() for _, own in ranked])
    for apart in 0.3 * 1.5 ** np.arange(100):
        kept = _unlike(roots, apart * (1 + np.array([deficit for deficit, _ in ranked]) / 3))
        if len(kept) < TWISTS:
            break
    chosen = (ranked[place][1] for place in kept)
    return [
        own._replace(log_rough=rough) if share is None else own
        for (goal, start, cap, share), _, rough in chosen
        for own in fine.tilts(goal, start, [(cap, share)])
    ]


def _coarse(pool: ServerPool, ages: np.ndarray) -> History:
    """The search needs only half the spans, and a quarter of the cells."""
    return History(pool, np.append(0.0, ages[3::2]), stride=4)


def _unlike(roots: np.ndarray, apart: np.ndarray) -> list[int]:
    """Greedily, by the squared Hellinger distance between Poisson processes. It stops once there are too many."""
    kept: list[int] = []
    nearest = np.full(len(roots), np.inf)
    while len(kept) < TWISTS and (is_open := nearest > apart).any():
        kept.append(int(np.argmax(is_open)))
        nearest = np.minimum(nearest, np.square(roots - roots[kept[-1]]).sum(1))
    return kept


def _goals(pool: ServerPool, measure: Any) -> list[Goal]:
    servers, room, patience, full = pool.servers, pool.waiting_room, pool.patience, float(pool._full_speed)
    if not measure._is_loss:
        ends = float(measure.time) * np.array(
            [0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.82, 0.92, 1] if measure._counts_service else [1.0]
        )
        logs = -hazard_of(pool.service, False, (ends[-1] - ends) * full * (1 - 1e-9)) * measure._counts_service
        logs = logs - (hazard_of(patience, False, ends * (1 - 1e-9)) if patience else 0.0)
        goals = [
            Goal(end, servers, log, full)
            for end, log in zip(ends, logs, strict=True)
            if log > -np.inf and (room or not end)
        ]
    else:
        goals = [
            Goal(0.0, servers + room, 0.0, full, rise)
            for rise in (0, 0.15, 0.4, 1, 3, 10)
            if room < math.inf and (room or not rise)
        ]
    if measure._is_loss and patience and room:
        ends = np.unique(np.append(np.interp([0.003, 0.05, 0.7], *knots_of(patience)), pool._service_time / servers))
        logs = np.log(-np.expm1(-hazard_of(patience, False, ends * 1.01)) + 1e-300)
        goals += [Goal(end, servers, log, full) for end, log in zip(ends, logs, strict=True)]
    if pool._is_limited and room:
        goals += [goal._replace(same_number=True) for goal in goals if goal.end and not measure._is_loss]
    speeds = {full, usual_speed(pool), math.sqrt(full * usual_speed(pool))} if pool._has_speeds else {full}
    return [goal._replace(speed=speed) for goal in goals for speed in sorted(speeds)]


def _log_at_once(pool: ServerPool, measure: Any) -> float:
    """The log of the score of a job that need not wait."""
    if not measure._counts_service:
        return -math.inf
    return -float(hazard_of(pool.service, False, np.array([measure.time * pool._speeds.max()]))[0])


def _headroom(pool: ServerPool) -> float:
    return max(abs(1 - float(pool.utilisation)), 0.01)


def _relaxation(pool: ServerPool) -> float:
    """About how long the wait takes to cross its range, by its drift or by chance."""
    between = float(pool._service_time) / pool.servers
    longest = min(pool.waiting_room * between, np.interp(3, *knots_of(pool.patience)) if pool.patience else math.inf)
    return float(min(longest / _headroom(pool), longest**2 / between) + longest)
