"""Pools with Poisson arrivals and phase-type service, as a quasi-birth-and-death process (Neuts, 1981).

A level is the number of jobs, and its states are the numbers in each phase of service.
"""

import collections
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxq.errors import InputError
from jaxq.model import ServerPool
from jaxq.solvers import effort

_MOST_STATES = 1000
ROUNDING = 1e-7


class _Service(NamedTuple):
    """The chance of beginning in each phase, the rates between phases, and the rate of finishing from each."""

    first: np.ndarray
    moves: np.ndarray
    exits: np.ndarray


class _Level(NamedTuple):
    """At a speed of 1: the rates within it and to the level below, and the chances of coming from that."""

    within: np.ndarray
    down: np.ndarray
    up: np.ndarray


def solve(pool: ServerPool, measure: Any) -> np.ndarray:
    """For a loss with a finite room, or a time with an infinite one."""
    service, rate, servers = _service_of(pool.service._erlangs()), float(pool._arrival_rate), pool.servers
    sizes = [math.comb(busy + len(service.first) - 1, busy) for busy in range(servers + 1)]
    if sizes[-1] > _MOST_STATES:
        cause = f"the phases of its servers make {sizes[-1]:,} states, and exact takes {_MOST_STATES:,}"
        raise InputError("servers", cause, "Use estimate")
    queued = pool.waiting_room if measure._is_loss else 0
    effort.spend(
        sum(6 * own**3 + effort.TURN * own for own in sizes)
        + (300 + 6 * queued) * sizes[-1] ** 3
        + effort.TURN * queued
    )
    levels = [_scaled(_level(service, busy), speed) for busy, speed in enumerate(pool._speeds, start=1)]
    full = _Level(levels[-1].within, levels[-1].down @ levels[-1].up, np.eye(sizes[-1]))
    if measure._is_loss:
        masses = _masses([*levels, *[full] * queued], rate, np.zeros_like(full.within))[0]
        return masses[-1:] / masses.sum()
    returns = rate * _first_passage(full, rate)
    (masses, law), ratio = _masses(levels, rate, returns), rate * _staying(full, returns)
    # The wait so far of the first in line has the density λ · law · e^(ageing · x) (Sengupta, 1989).
    ageing = full.within - np.diag(full.within.sum(1) + full.down.sum(1)) + ratio @ full.down
    waits = masses[-1] * np.linalg.solve((np.eye(len(law)) - ratio).T, law).sum()
    total, ends = masses[:-1].sum() + waits, full.down.sum(1)
    first, last = masses[-1] * law, np.linalg.solve(-ageing, ends)
    if measure._counts_service:
        own = pool.speed * (service.moves - np.diag(service.moves.sum(1) + service.exits))
        ageing = np.block([[ageing, np.outer(ends, service.first)], [np.zeros((len(own), len(ageing))), own]])
        first, last = np.append(first, masses[:-1].sum() * service.first), np.append(last, np.ones(len(own)))
    return np.array([first @ scipy.linalg.expm(ageing * time) @ last for time in np.atleast_1d(measure.time)]) / total


def _service_of(erlangs: list[tuple[float, int, float]]) -> _Service:
    stages = [
        (weight * (not stage), 1 / mean, stage == count - 1)
        for weight, count, mean in erlangs
        for stage in range(count)
    ]
    first, rates, is_last = map(np.array, zip(*stages, strict=True))
    return _Service(first / first.sum(), np.diag((rates * ~is_last)[:-1], 1), rates * is_last)


def _states(phases: int, busy: int) -> dict[tuple[int, ...], int]:
    """Each lists the phases of the jobs in order."""
    return {own: place for place, own in enumerate(itertools.combinations_with_replacement(range(phases), busy))}


def _level(service: _Service, busy: int) -> _Level:
    states, below = (_states(len(service.first), count) for count in (busy, busy - 1))
    level = _Level(*(np.zeros((len(a), len(b))) for a, b in ((states, states), (states, below), (below, states))))
    for state, place in states.items():
        for phase, count in collections.Counter(state).items():
            (others := list(state)).remove(phase)
            level.down[place, below[tuple(others)]] = count * service.exits[phase]
            level.up[below[tuple(others)], place] = service.first[phase]
            for target in np.flatnonzero(service.moves[phase]).tolist():
                level.within[place, states[tuple(sorted([*others, target]))]] = count * service.moves[phase, target]
    return level


def _scaled(level: _Level, speed: float) -> _Level:
    return _Level(speed * level.within, speed * level.down, level.up)


def _staying(level: _Level, returns: np.ndarray) -> np.ndarray:
    """The mean time in each state before the level below. The diagonal comes from sums, so nothing cancels."""
    moves = level.within + returns
    np.fill_diagonal(moves, 0.0)
    return np.linalg.inv(np.diag(moves.sum(1) + level.down.sum(1)) - moves)


def _first_passage(full: _Level, rate: float) -> np.ndarray:
    """The state in which the queue is first one shorter, by logarithmic reduction (Latouche and Ramaswami, 1993)."""
    staying = np.linalg.inv(np.diag(full.within.sum(1) + full.down.sum(1) + rate) - full.within)
    up, down = rate * staying, staying @ full.down
    passage, reach = down, up
    while reach.sum(1).max() > 1e-16:
        twice = up @ up, down @ down
        again = up @ down + down @ up
        np.fill_diagonal(again, 0.0)
        staying = np.linalg.inv(np.diag(again.sum(1) + sum(own.sum(1) for own in twice)) - again)
        up, down = (staying @ own for own in twice)
        passage, reach = passage + reach @ down, reach @ up
    return passage


def _masses(levels: list[_Level], rate: float, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In proportion to the chance of each level from 0, and the law within the top one, to which it `returns`."""
    ratios = []
    for level in reversed(levels):
        ratios.append(rate * level.up @ _staying(level, returns))
        returns = ratios[-1] @ level.down
    law, logs = np.ones(1), [0.0]
    for ratio in reversed(ratios):
        law = law @ ratio
        logs.append(logs[-1] + math.log(law.sum()))
        law /= law.sum()
    return np.exp(np.array(logs) - max(logs)), law
