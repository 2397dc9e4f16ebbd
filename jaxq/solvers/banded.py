"""The stationary law of a large chain that moves only a short way at a time."""

from __future__ import annotations

import numpy as np
import scipy

from jaxq.errors import InputError
from jaxq.solvers.effort import TURN, spend

_MOST_STORED = 5e7
_MOST_OPERATIONS = 2e10


def banded_stationary(moves: scipy.sparse.sparray | np.ndarray) -> np.ndarray:
    """By Grassmann, Taksar and Heyman's method, which never subtracts. Transient states get 0."""
    if isinstance(moves, np.ndarray) and _is_birth_and_death(moves):
        logs = np.append(0.0, np.cumsum(np.log(moves.diagonal(1)) - np.log(moves.diagonal(-1))))
        return (law := np.exp(logs - logs.max())) / law.sum()
    moves = scipy.sparse.csr_array(moves)
    moves.eliminate_zeros()
    kept = _closed_class(moves)
    if (size := len(kept)) < (states := moves.shape[0]):
        moves = moves[kept][:, kept]
    source, target = _ends(moves)
    rise, fall = (int(np.max(distance, initial=1)) for distance in (target - source, source - target))
    if size * (rise + fall) > _MOST_STORED or size * rise * fall > _MOST_OPERATIONS:
        raise InputError("queue", f"its chain of {size:,} states is too large to solve", "Use estimate")
    spend(size * (10 * rise * fall + 2 * TURN))
    # Rows overlap in memory everywhere but on the band, which is all that is read or written.
    storage = np.zeros((size + 1) * (rise + fall + 1))
    band = np.lib.stride_tricks.as_strided(storage, (size, size), ((rise + fall) * storage.itemsize, storage.itemsize))
    band[source, target] = moves.data
    for last in range(size - 1, 0, -1):
        sources, targets = slice(max(last - rise, 0), last), slice(max(last - fall, 0), last)
        band[sources, last] /= max(band[last, targets].sum(), 1e-200)
        band[sources, targets] += band[sources, last, None] * band[last, targets]

    law = np.ones(size)
    for state in range(1, size):
        sources = slice(max(state - rise, 0), state)
        law[state] = law[sources] @ band[sources, state]
        if law[state] > 1e50:
            law[: state + 1] /= law[state]
    return np.bincount(kept, law / law.sum(), states)


def _is_birth_and_death(moves: np.ndarray) -> bool:
    """Whether each state moves to both of its neighbours, and to no other."""
    below, staying, above = (np.count_nonzero(moves.diagonal(offset)) for offset in (-1, 0, 1))
    return below == above == len(moves) - 1 and np.count_nonzero(moves) == below + staying + above


def _ends(moves: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each stored entry."""
    return np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr)), moves.indices


def _closed_class(moves: scipy.sparse.csr_array) -> np.ndarray:
    classes, label = scipy.sparse.csgraph.connected_components(moves, connection="strong")
    if classes == 1:
        return np.arange(len(label))
    source, target = (label[states] for states in _ends(moves))
    if len(closed := np.setdiff1d(label, source[source != target])) > 1:
        raise InputError(
            "traffic", "its chain has several closed classes, as periodic streams in step do", "Use estimate"
        )
    return np.flatnonzero(label == closed[0])
