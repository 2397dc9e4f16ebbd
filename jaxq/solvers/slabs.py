"""Markov fluid queues, as the exit problem of the reversed chain.

A slab of heights is described by where a path that enters it leaves it. Two slabs add up by products of
probabilities, and a thick one is a thin one doubled many times. Unlike eigenvectors, this keeps the digits of 1e-100.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxq.model import Link, Measure
from jaxq.solvers.banded import banded_stationary
from jaxq.solvers.effort import TURN, spend
from jaxq.solvers.phase_type import FluidChain, chances_after

# The first slab is so thin that the chain moves this often on the way through. The error goes with its square.
_THIN = 2.0**-15
_FLUSHED = 1e-150
_USUAL_DOUBLINGS, _ENDLESS = 30, 200
ROUNDING = 1e-7


class _Slab(NamedTuple):
    """For a path that enters rising at the bottom or falling at the top: where it comes out, and in which state.

    Rising states come first. So each has the exits at the top, and then those at the bottom.
    """

    up: np.ndarray
    down: np.ndarray

    @property
    def up_through(self) -> np.ndarray:
        return self.up[:, : len(self.up)]

    @property
    def down_back(self) -> np.ndarray:
        return self.down[:, : len(self.up)]

    @property
    def down_through(self) -> np.ndarray:
        return self.down[:, len(self.up) :]


class _Passage(NamedTuple):
    """From height 0: the chance that a path in each rising state gets to the level, and where a falling one returns."""

    succeeds: np.ndarray
    returns: np.ndarray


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

    moves -= np.diag(np.diag(moves))
    buffer = float(queue.buffer)
    passages = _bottomless(moves, rising, levels) if buffer == math.inf else _between(moves, rising, levels, buffer)
    return np.array([start @ np.append(succeeds, returns @ succeeds) for succeeds, returns in passages])


def _between(moves: np.ndarray, rising: int, levels: np.ndarray, buffer: float) -> Iterator[_Passage]:
    slab = functools.partial(_slab, moves, rising, _THIN / moves.sum(1).max())
    for level in levels:
        below, above = slab(buffer - level), slab(level)
        yield _Passage(_passed(below, above)[0] @ above.up_through.sum(1), below.down_back)


def _bottomless(moves: np.ndarray, rising: int, levels: np.ndarray) -> Iterator[_Passage]:
    """The state at each new high is a Markov chain, which ends when the path falls for good (Asmussen, 1995).

    The trapezoid rule keeps the invariant subspaces, so for a slab with no bottom it is exact at any step.
    """
    step = 1 / moves.sum(1).max()
    below = _doubled(_slab(moves, rising, step, step), _ENDLESS)
    ladder, falling = np.zeros((rising + 1, rising + 1)), moves[:rising, rising:]
    ladder[:-1, :-1] = moves[:rising, :rising] + falling @ below.down_back
    ladder[:-1, -1] = falling @ below.down_through.sum(1)
    for level in levels:
        yield _Passage(chances_after(ladder, level)[:-1, :-1].sum(1), below.down_back)


def _without_level_states(moves: np.ndarray, start: np.ndarray, moving: int) -> tuple[np.ndarray, np.ndarray]:
    """States of slope 0, which come last, only pass a path on."""
    exits = _inverse(moves[moving:, moving:], moves[moving:, :moving].sum(1)) @ moves[moving:, :moving]
    return moves[:moving, :moving] + moves[:moving, moving:] @ exits, start[:moving] + start[moving:] @ exits


def _slab(moves: np.ndarray, rising: int, thin: float, height: float) -> _Slab:
    """`moves` are per unit height. The first slab is at most so `thin`, and is by the trapezoid rule."""
    doublings = math.ceil(math.log2(max(height / thin, 1.0)))
    half = height / 2**doublings / 2 * moves
    exits = _inverse(half, np.ones(len(half))) @ (half + np.diag(1 - half.sum(1)))
    return _doubled(_Slab(exits[:rising], exits[rising:]), doublings)


def _doubled(slab: _Slab, times: int) -> _Slab:
    rising = len(slab.up)
    for _ in range(times):
        if not (np.count_nonzero(slab.up_through) and np.count_nonzero(slab.down_through)):
            break
        visits, onward = _passed(slab, slab)
        # First the paths that rise through the middle, then those that never do.
        exits = np.concatenate([slab.up_through, slab.down_through @ slab.down_back]) @ visits @ onward
        exits[:rising, rising:] += slab.up[:, rising:]
        exits[rising:, :rising] += slab.down_back
        exits[rising:, rising:] += slab.down_through @ slab.down_through
        exits /= exits.sum(1, keepdims=True)
        exits[exits < _FLUSHED] = 0.0
        slab = _Slab(exits[:rising], exits[rising:])
    return slab


def _passed(below: _Slab, above: _Slab) -> tuple[np.ndarray, np.ndarray]:
    """How often a path rises between two slabs in each state, and where it leaves both if it does not rise again."""
    rising = len(above.up)
    onward = above.up[:, rising:] @ below.down
    returns, onward[:, :rising] = onward[:, :rising].copy(), above.up_through
    return _inverse(returns, onward.sum(1)), onward


def _inverse(moves: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """The time in each state before leaving. The diagonal comes from sums, and the transpose needs no pivoting."""
    generator = np.negative(moves, order="C")
    diagonal = generator.reshape(-1)[:: len(moves) + 1]
    diagonal[:] = 0.0
    diagonal[:] = leaving - generator.sum(1)
    return np.linalg.inv(generator.T).T
