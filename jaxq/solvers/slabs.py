"""Markov fluid queues, as the exit problem of the reversed chain.

A slab of heights is described by where a path that enters it leaves it. Two slabs add up by products of
probabilities, and a thick one is a thin one doubled many times. Unlike eigenvectors, this keeps the digits of 1e-100.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxq.model import Link, Measure
from jaxq.solvers.banded import banded_stationary
from jaxq.solvers.effort import TURN, spend
from jaxq.solvers.phase_type import FluidChain

# The first slab is so thin that the chain moves this often on the way through. The error goes with its square.
_THIN = 2.0**-15
_FLUSHED = 1e-150
_USUAL_DOUBLINGS = 30
ROUNDING = 1e-7


class _Slab(NamedTuple):
    """For a path that enters rising at the bottom or falling at the top: where it comes out, and in which state."""

    up_through: np.ndarray
    up_back: np.ndarray
    down_back: np.ndarray
    down_through: np.ndarray


def solve(queue: Link, measure: Measure, chain: FluidChain) -> np.ndarray:
    """The measure at each level."""
    size = len(chain.rates)
    spend((np.size(measure._level(queue)) + 1) * _USUAL_DOUBLINGS * (3 * size**3 + 15 * TURN))
    law, slope = banded_stationary(chain.moves), chain.rates - queue.capacity
    slope[np.abs(slope) <= 1e-12 * queue.capacity] = 0.0
    levels = np.clip(np.atleast_1d(measure._level(queue)), 0.0, queue.buffer)
    if not law[slope > 0].any():
        return np.zeros(len(levels))
    start = law * np.maximum(slope, 0.0) / float(measure._unit(queue)) if measure._is_loss else law
    order = np.argsort(np.where(slope == 0, 2, slope < 0), kind="stable")
    order = order[law[order] > 0]
    backward = (chain.moves.T * law)[np.ix_(order, order)] / law[order, None]
    slope, rising = slope[order], int((slope[order] > 0).sum())
    moves, start = _without_level_states(backward, start[order], int(np.count_nonzero(slope)))
    moves = moves / np.abs(slope[: len(moves), None])

    bottomless = _slab(moves, rising, math.inf) if queue.buffer == math.inf else None
    values = []
    for level in levels:
        below, above = bottomless or _slab(moves, rising, queue.buffer - level), _slab(moves, rising, level)
        succeeds = _visits(below, above) @ above.up_through.sum(1)
        values.append(start @ np.append(succeeds, below.down_back @ succeeds))
    return np.array(values)


def _without_level_states(moves: np.ndarray, start: np.ndarray, moving: int) -> tuple[np.ndarray, np.ndarray]:
    """States of slope 0, which come last, only pass a path on."""
    exits = _inverse(moves[moving:, moving:], moves[moving:, :moving].sum(1)) @ moves[moving:, :moving]
    return moves[:moving, :moving] + moves[:moving, moving:] @ exits, start[:moving] + start[moving:] @ exits


def _slab(moves: np.ndarray, rising: int, height: float) -> _Slab:
    """`moves` are per unit height. The thin slab is by the trapezoid rule."""
    moves = moves - np.diag(np.diag(moves))
    thin = _THIN / moves.sum(1).max()
    doublings = math.ceil(math.log2(max(height / thin, 1.0))) if height < math.inf else 200
    half = (height / 2**doublings if height < math.inf else thin) / 2 * moves
    exits = _inverse(half, np.ones(len(half))) @ (half + np.diag(1 - half.sum(1)))
    slab = _split(exits, rising)
    for _ in range(doublings):
        if not (slab.up_through.any() and slab.down_through.any()):
            break
        slab = _doubled(slab)
    return slab


def _doubled(slab: _Slab) -> _Slab:
    visits = _visits(slab, slab)
    from_below, from_above = slab.up_through @ visits, slab.down_through @ slab.down_back @ visits
    out_below = slab.up_back @ slab.down_through
    up = np.hstack([from_below @ slab.up_through, slab.up_back + from_below @ out_below])
    down = np.hstack(
        [slab.down_back + from_above @ slab.up_through, slab.down_through @ slab.down_through + from_above @ out_below]
    )
    exits = np.concatenate([up, down])
    exits /= exits.sum(1, keepdims=True)
    exits[exits < _FLUSHED] = 0.0
    return _split(exits, len(up))


def _split(exits: np.ndarray, rising: int) -> _Slab:
    return _Slab(exits[:rising, :rising], exits[:rising, rising:], exits[rising:, :rising], exits[rising:, rising:])


def _visits(below: _Slab, above: _Slab) -> np.ndarray:
    """How often a path rises through the height between two slabs in each state, before it leaves both."""
    return _inverse(
        above.up_back @ below.down_back, above.up_through.sum(1) + above.up_back @ below.down_through.sum(1)
    )


def _inverse(moves: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """The time in each state before leaving. The diagonal comes from sums, and the transpose needs no pivoting."""
    generator = -moves.T
    np.fill_diagonal(generator, 0.0)
    np.fill_diagonal(generator, leaving - generator.sum(0))
    return np.linalg.inv(generator).T
