"""Slotted queues on a lattice, by the Markov chain of the backlog and the phase of the traffic."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxq.errors import InputError
from jaxq.kernels.sampler import hazard_of
from jaxq.model import Distribution, Link, Measure, OnOff, span_of
from jaxq.solvers.banded import banded_stationary
from jaxq.solvers.effort import TURN, spend
from jaxq.solvers.lattice import check_size, first_counted
from jaxq.solvers.modulation import SlotChain

_MOST_STATES = 300_000
_MOST_DENSE_STATES = 1_200
_MOST_SLOTS = 2**16
_POWERS = 32
_SETTLED = 1e-9
# A chance below this counts as having settled, so the answer has this much error besides.
UNSETTLED = 1e-40


class _Step(NamedTuple):
    """One slot, over the states (backlog, phase): where each leads, and the mean number of cells that it loses."""

    moves: scipy.sparse.csr_array
    lost: np.ndarray


def solve(queue: Link, measure: Measure, chain: SlotChain, source: OnOff | None) -> np.ndarray:
    """The measure at each level. `chain` drives all the traffic but one `source` with any periods of whole slots."""
    is_infinite, rate = queue.buffer == math.inf, float(source.rate) if source else 0.0
    net = np.abs(np.unique(chain.work) - queue.capacity)
    span = span_of([*net[net > 1e-12 * queue.capacity], rate, 0.0 if is_infinite else queue.buffer])
    if span is None:
        raise InputError("queue", "its arrivals, capacity and buffer are not multiples of one amount", "Use estimate")

    def up_to(top: int) -> np.ndarray:
        check_size("buffer", top, (_MOST_DENSE_STATES if source else _MOST_STATES) // chain.phases, span)
        check_size("buffer", top, 30_000_000 // len(chain.work), span)
        spend(1e3 * top * len(chain.work))
        steps = [
            _step(chain, np.round((chain.work + extra - queue.capacity) / span), top)
            for extra in np.unique([0.0, rate])
        ]
        laws = _alternating(steps, [source.off, source.on]) if source else [banded_stationary(steps[0].moves)]
        if measure._is_loss:
            lost = sum(law @ step.lost for law, step in zip(laws, steps, strict=True))
            return np.array([span * lost / float(measure._unit(queue))])
        at_least = np.append(np.cumsum(np.reshape(laws, (-1, top + 1, chain.phases)).sum((0, 2))[::-1])[::-1], 0.0)
        return at_least[np.clip(first_counted(queue, measure, span), 0, top + 1)]

    if not is_infinite:
        return up_to(round(float(queue.buffer) / span))
    # The tail is exponential, so a buffer far enough above the level changes nothing.
    level, depth = int(np.max(measure._level(queue)) / span) + 1, 16 * int(net.max() / span + 1)
    previous, values = np.array(np.inf), up_to(level + depth)
    while np.any(np.abs(values - previous) > 100 * _SETTLED * values):
        previous, values = values, up_to(level + (depth := 2 * depth))
    return values


def _step(chain: SlotChain, net: np.ndarray, top: int) -> _Step:
    backlog, size = np.arange(top + 1)[:, None], (top + 1) * chain.phases
    offered, source = backlog + net.astype(int), (backlog * chain.phases + chain.source).ravel()
    target = (np.clip(offered, 0, top) * chain.phases + chain.target).ravel()
    moves = scipy.sparse.csr_array((np.tile(chain.chance, top + 1), (source, target)), (size, size))
    return _Step(moves, np.bincount(source, (chain.chance * np.maximum(offered - top, 0)).ravel(), size))


def _alternating(steps: list[_Step], periods: list[Distribution]) -> list[np.ndarray]:
    """The stationary chance of each state together with off, and together with on."""
    slots = [np.arange(_slots_to_settle(step.moves, period) + 1.0) for step, period in zip(steps, periods, strict=True)]
    longer = [np.exp(-hazard_of(period, False, own + 0.5)) for period, own in zip(periods, slots, strict=True)]
    # The last term of each series stands for all the rest.
    off, on = (
        _power_series(step.moves, -np.diff(own[:-1], prepend=1.0, append=0.0))
        for step, own in zip(steps, longer, strict=True)
    )
    first, cycle, laws = banded_stationary(off @ on), float(periods[0].mean + periods[1].mean), []
    for state, step, period, own in zip((first, first @ off), steps, periods, longer, strict=True):
        own[-1] = float(period.mean) * np.exp(-hazard_of(period, True, np.array([len(own) - 1.0]))[0])
        law, backward = np.zeros(len(state)), step.moves.T.tocsr()
        for weight in own / cycle:
            law, state = law + weight * state, backward @ state
        laws.append(law)
    return laws


def _slots_to_settle(moves: scipy.sparse.csr_array, period: Distribution) -> int:
    """After how many slots either the chain no longer changes, or the period is over."""
    slots, power = 1, moves.toarray()
    while np.exp(-hazard_of(period, True, np.array([float(slots)]))[0]) > UNSETTLED / float(period.mean):
        if np.all(np.abs(power @ moves - power) <= (_SETTLED / slots + 1e-13) * power + UNSETTLED):
            break
        if slots >= _MOST_SLOTS:
            raise InputError("queue", f"its backlog does not settle within {slots:,} slots of a period", "Use estimate")
        spend(4 * len(power) ** 3 + 4 * slots * TURN)
        slots, power = 2 * slots, _flushed(power @ power)
    return slots


def _power_series(moves: scipy.sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Σ weights[n] · moves^n, by Paterson and Stockmeyer's method."""
    powers = [np.eye(moves.shape[0])]
    for _ in range(_POWERS):
        powers.append(_flushed(moves @ powers[-1]))
    stride, stacked, total = powers[-1], np.array(powers[:-1]), 0 * powers[0]
    for block in np.pad(weights, (0, -len(weights) % _POWERS)).reshape(-1, _POWERS)[::-1]:
        total = _flushed(stride @ total + np.tensordot(block, stacked, 1))
    return total


def _flushed(matrix: np.ndarray) -> np.ndarray:
    """Products of smaller numbers would be slow subnormals."""
    return np.where(matrix < 1e-150, 0.0, matrix)
