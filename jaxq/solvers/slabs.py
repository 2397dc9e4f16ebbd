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
# With more moves than 2 in a step, the trapezoid rule would subtract.
_LONGEST_STEP = 1.9
_FLUSHED, _UNSEEN = 1e-150, 1e-18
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
    order = np.argsort(2 * (slope == 0) + (slope < 0), kind="stable")
    order = order[law[order] > 0]
    backward = (chain.moves.T * law)[order][:, order] / law[order, None]
    slope, rising = slope[order], int((slope[order] > 0).sum())
    moves, start = _without_level_states(backward, start[order], int(np.count_nonzero(slope)))
    moves = moves / np.abs(slope[: len(moves), None])

    np.fill_diagonal(moves, 0.0)
    buffer = float(queue.buffer)
    passages = _bottomless(moves, rising, levels) if buffer == math.inf else _between(moves, rising, levels, buffer)
    return np.array([start @ np.append(succeeds, returns @ succeeds) for succeeds, returns in passages])


def _between(moves: np.ndarray, rising: int, levels: np.ndarray, buffer: float) -> Iterator[_Passage]:
    slab = functools.partial(_slab, moves, rising, _THIN / moves.sum(1).max())
    for level in levels:
        below, above = slab(buffer - level), slab(level)
        yield _Passage(_passed(below, above)[:, :rising].sum(1), below.down_back)


def _bottomless(moves: np.ndarray, rising: int, levels: np.ndarray) -> Iterator[_Passage]:
    """The state at each new high is a Markov chain, which ends when the path falls for good (Asmussen, 1995).

    The trapezoid rule keeps the invariant subspaces, so for a slab with no bottom it is exact at any step.
    """
    step = _LONGEST_STEP / moves.sum(1).max()
    below = _slab(moves, rising, step, step)
    for _ in range(_ENDLESS):
        # Only paths that rise right through can still change what a falling one does.
        if (through := below.up_through.max()) <= _UNSEEN and through <= _UNSEEN * below.down_back.min():
            break
        below = _doubled(below)
    ladder, falling = np.zeros((rising + 1, rising + 1)), moves[:rising, rising:]
    ladder[:-1, :-1] = moves[:rising, :rising] + falling @ below.down_back
    ladder[:-1, -1] = falling @ below.down_through.sum(1)
    for level in levels:
        yield _Passage(chances_after(ladder, level)[:-1, :-1].sum(1), below.down_back)


def _without_level_states(moves: np.ndarray, start: np.ndarray, moving: int) -> tuple[np.ndarray, np.ndarray]:
    """States of slope 0, which come last, only pass a path on."""
    if moving == len(moves):
        return moves, start
    exits = _exits(moves[moving:, moving:], moves[moving:, :moving])
    return moves[:moving, :moving] + moves[:moving, moving:] @ exits, start[:moving] + start[moving:] @ exits


def _slab(moves: np.ndarray, rising: int, thin: float, height: float) -> _Slab:
    """`moves` are per unit height. The first slab is at most so `thin`, and is by the trapezoid rule."""
    doublings = math.ceil(math.log2(max(height / thin, 1.0)))
    half = height / 2**doublings / 2 * moves
    exits = _exits(half, half + np.diag(1 - half.sum(1)))
    slab = _Slab(exits[:rising], exits[rising:])
    for _ in range(doublings):
        if not (np.count_nonzero(slab.up_through) and np.count_nonzero(slab.down_through)):
            break
        slab = _doubled(slab)
    return slab


def _doubled(slab: _Slab) -> _Slab:
    rising, down_through = len(slab.up), slab.down_through
    # First the paths that rise through the middle, then those that never do.
    onward = down_through @ slab.down
    exits = np.concatenate([slab.up_through, onward[:, :rising]]) @ _passed(slab, slab)
    onward[:, :rising] = slab.down_back
    exits[:rising, rising:] += slab.up[:, rising:]
    exits[rising:] += onward
    exits /= exits.sum(1, keepdims=True)
    exits[exits < _FLUSHED] = 0.0
    return _Slab(exits[:rising], exits[rising:])


def _passed(below: _Slab, above: _Slab) -> np.ndarray:
    """Where a path that rises between two slabs leaves both."""
    rising = len(above.up)
    onward = above.up[:, rising:] @ below.down
    returns, onward[:, :rising] = onward[:, :rising].copy(), above.up_through
    return _exits(returns, onward)


def _exits(moves: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """By which way a path from each state leaves. The diagonal comes from sums, and the transpose needs no pivoting."""
    generator = np.negative(moves, order="C")
    diagonal = generator.reshape(-1)[:: len(moves) + 1]
    diagonal[:] = 0.0
    diagonal[:] = leaving.sum(1) - generator.sum(1)
    return np.linalg.inv(generator.T).T @ leaving
