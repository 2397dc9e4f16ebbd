"""The capacity that a loss needs, by replay of a trace and of paths drawn from a model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxq.fitting.scales import Bins
from jaxq.kernels.queues.replay import replay
from jaxq.model import Pieces

_BUFFERS, _CANDIDATES, _PASSES = 4, 4, 4
_LOSSES = (1e-2, 1e-3, 1e-4)
_LANES = _BUFFERS * len(_LOSSES)


class Questions(NamedTuple):
    """Pairs of a buffer and a loss, and capacities between which the answers lie."""

    buffers: np.ndarray
    losses: np.ndarray
    least: float
    most: float


def questions_for(bins: Bins, largest_jump: float, resolution: float) -> Questions:
    """From buffers that hold a busy bin, to those that the trace fills only a few times."""
    smallest = max(2 * largest_jump, float(np.quantile(bins.work, 0.999)), 2 * bins.work.mean())
    buffers = np.geomspace(smallest, max(min(bins.work.sum() / 30, 1000 * smallest), 3 * smallest), _BUFFERS)
    losses = [loss for loss in _LOSSES if loss >= resolution]
    losses = [0.1] * (len(losses) < 2) + losses
    rounded = np.array([float(f"{buffer:.2g}") for buffer in buffers])
    rates = bins.work / bins.step
    return Questions(np.repeat(rounded, len(losses)), np.tile(losses, _BUFFERS), rates.mean() / 10, 4 * rates.max())


def capacities(pieces: Pieces, questions: Questions, check_time: Callable[[], object]) -> np.ndarray:
    """To within 1%. One that is beyond the range is given as its end."""
    total, count = pieces.jumps.sum() + np.einsum("i,i", pieces.gaps, pieces.rates), len(questions.losses)
    low, width = np.full(_LANES, np.log(questions.least)), np.log(questions.most / questions.least)
    buffers, losses = (np.resize(part, _LANES).repeat(_CANDIDATES) for part in questions[:2])
    for _ in range(_PASSES):
        check_time()
        width /= _CANDIDATES + 1
        tried = low[:, None] + width * np.arange(1, _CANDIDATES + 1)
        lost = replay(pieces, np.exp(tried).ravel(), buffers, None).lost
        low += width * (lost > losses * total).reshape(_LANES, -1).sum(1)
    return np.exp(low + width / 2)[:count]


def joined(paths: Sequence[Bins]) -> Pieces:
    """One after another, with time between them for the queue to empty."""
    pause = np.array([[1e30], [0.0], [0.0]])
    return Pieces(*np.hstack([part for path in paths for part in (np.array(path.pieces()), pause)]))


def share_needing_more(paths: Sequence[Bins], questions: Questions, found: np.ndarray) -> np.ndarray:
    """For each question, the share of the `paths` that need more than the capacity `found`."""
    capacity, buffers = (np.resize(part, _LANES * _CANDIDATES) for part in (found, questions.buffers))
    lost = [
        replay(path.pieces(), capacity, buffers, None).lost[: len(found)] / (path.work.sum() or 1) for path in paths
    ]
    return np.mean(lost > questions.losses, axis=0)
