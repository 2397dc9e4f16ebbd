"""The one Markov chain that drives a sum of memoryless streams."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxq.errors import InputError
from jaxq.model.bursts import Flows, OnOff
from jaxq.model.continuous import is_exponential
from jaxq.model.discrete import Geometric
from jaxq.model.distribution import Distribution
from jaxq.model.markov import DBMAP, MarkovFluid
from jaxq.model.traffic import Constant, Traffic

MOST_STATES = 1_000
_MOST_MOVES = 2_000_000


class FluidChain(NamedTuple):
    """The rates of moving between states, and the input rate in each."""

    moves: np.ndarray
    rates: np.ndarray


class SlotChain(NamedTuple):
    """For each possible move in a slot: from which phase and to which, its work and its chance."""

    phases: int
    source: np.ndarray
    target: np.ndarray
    work: np.ndarray
    chance: np.ndarray


def is_memoryless(part: Traffic, *, in_slots: bool) -> bool:
    if isinstance(part, OnOff):
        is_geometric = in_slots and isinstance(part.on, Geometric) and isinstance(part.off, Geometric)
        return is_geometric or (is_exponential(part.on) and is_exponential(part.off))
    if isinstance(part, Flows):
        return is_exponential(part.duration) or (in_slots and isinstance(part.duration, Geometric))
    return isinstance(part, Constant | (DBMAP if in_slots else MarkovFluid))


def fluid_chain(parts: Sequence[Traffic], negligible: float) -> FluidChain:
    """Numbers of flows whose probability is `negligible` are cut off."""

    def own(part: Traffic) -> FluidChain:
        if isinstance(part, MarkovFluid):
            return FluidChain(np.asarray(part._moves)[:, 0], part.rates)
        if not isinstance(part, OnOff | Flows):
            return FluidChain(np.zeros((1, 1)), np.array([part.mean_rate]))
        count = _counts(part, negligible)
        births = count[:0:-1] / float(part.off.mean) if isinstance(part, OnOff) else 0 * count[1:] + part.arrival_rate
        return FluidChain(
            np.diag(births, 1) + np.diag(count[1:] / float(part._duration.mean), -1), float(part.rate) * count
        )

    def joined(first: FluidChain, second: FluidChain) -> FluidChain:
        _check_states(len(first.rates) * len(second.rates))
        moves = np.kron(first.moves, np.eye(len(second.rates))) + np.kron(np.eye(len(first.rates)), second.moves)
        return FluidChain(moves, np.add.outer(first.rates, second.rates).ravel())

    return functools.reduce(joined, map(own, parts))


def slot_chain(parts: Sequence[Traffic], negligible: float) -> SlotChain:
    def own(part: Traffic) -> SlotChain:
        if isinstance(part, DBMAP):
            source, cells, target = where = np.nonzero(moves := np.asarray(part._moves))
            return SlotChain(len(moves), source, target, cells.astype(float), moves[where])
        if not isinstance(part, OnOff | Flows):
            return _steady(float(part.mean_rate))
        source, target = where = np.nonzero(moves := _population_moves(part, _counts(part, negligible)))
        return SlotChain(len(moves), source, target, source * float(part.rate), moves[where])

    def joined(first: SlotChain, second: SlotChain) -> SlotChain:
        _check_states(max(first.phases * second.phases, first.work.size * second.work.size * MOST_STATES / _MOST_MOVES))
        pairs = (
            np.add.outer(first.source * second.phases, second.source),
            np.add.outer(first.target * second.phases, second.target),
            np.add.outer(first.work, second.work),
            np.outer(first.chance, second.chance),
        )
        return SlotChain(first.phases * second.phases, *map(np.ravel, pairs))

    return functools.reduce(joined, map(own, parts), _steady(0.0))


def _steady(work: float) -> SlotChain:
    return SlotChain(1, np.zeros(1, int), np.zeros(1, int), np.array([work]), np.ones(1))


def _population_moves(part: OnOff | Flows, count: np.ndarray) -> np.ndarray:
    """From one slot to the next, each burst goes on with one chance, and newcomers join them."""
    if isinstance(part, OnOff):
        on, off = float(part.on.mean), float(part.off.mean)
        mixing = 1.0 if isinstance(part.on, Geometric) else -math.expm1(-1 / on - 1 / off) / (1 / on + 1 / off)
        ends, newcomers = mixing / on, stats.binom.pmf(count[None], count[::-1, None], mixing / off)
    else:
        ends = _chance_to_end(part.duration)
        newcomers = np.tile(stats.poisson.pmf(count, float(part._mean_active) * ends), (len(count), 1))
    stayers = stats.binom.pmf(count[:, None] - count[None], count[:, None], ends)
    moves = np.array([np.convolve(*pair)[: len(count)] for pair in zip(stayers, newcomers, strict=True)])
    moves[:, -1] += np.maximum(1 - moves.sum(1) - 1e-12, 0.0)
    return moves


def _chance_to_end(duration: Distribution) -> float:
    return 1 / float(duration.mean) if isinstance(duration, Geometric) else -math.expm1(-1 / float(duration.mean))


def _counts(part: OnOff | Flows, negligible: float) -> np.ndarray:
    if isinstance(part, OnOff):
        most = part.count
    else:
        counts = np.arange(MOST_STATES + 1) + math.ceil(mean := float(part._mean_active))
        most = int(counts[np.argmax(np.append(stats.poisson.logpmf(counts[:-1], mean) < math.log(negligible), True))])
    _check_states(most + 1)
    return np.arange(most + 1)


def _check_states(states: float) -> None:
    if states > MOST_STATES:
        raise InputError("traffic", f"its Markov chain has more than {MOST_STATES:,} states", "Use estimate")
