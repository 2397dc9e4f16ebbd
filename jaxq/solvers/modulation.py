"""The one Markov chain that drives a sum of memoryless or phase-type streams."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxq.model import DBMAP, Bursts, Constant, Flows, MarkovFluid, OnOff, Registry, SemiMarkov, Traffic
from jaxq.solvers.effort import spend
from jaxq.solvers.phase_type import MOST_STATES, FluidChain, chances_after, check_states, flow_chain, source_chain

_MOST_MOVES = 2_000_000


class SlotChain(NamedTuple):
    """For each possible move in a slot: from which phase and to which, its work and its chance."""

    phases: int
    source: np.ndarray
    target: np.ndarray
    work: np.ndarray
    chance: np.ndarray


_NO_CHAIN = "traffic", "exact has no Markov chain for {}", "Use estimate"
# Each takes the probability below which a number of flows is cut off.
in_continuous_time, in_slots = Registry[FluidChain](*_NO_CHAIN), Registry[SlotChain](*_NO_CHAIN)


def fluid_chain(parts: Sequence[Traffic], negligible: float) -> FluidChain:
    """Numbers of flows whose probability is `negligible` are cut off."""

    def joined(first: FluidChain, second: FluidChain) -> FluidChain:
        check_states(len(first.rates) * len(second.rates))
        moves = np.kron(first.moves, np.eye(len(second.rates))) + np.kron(np.eye(len(first.rates)), second.moves)
        return FluidChain(moves, np.add.outer(first.rates, second.rates).ravel())

    return functools.reduce(joined, (in_continuous_time(part, negligible) for part in parts))


def slot_chain(parts: Sequence[Traffic], negligible: float) -> SlotChain:
    def joined(first: SlotChain, second: SlotChain) -> SlotChain:
        check_states(max(first.phases * second.phases, first.work.size * second.work.size * MOST_STATES / _MOST_MOVES))
        pairs = (
            np.add.outer(first.source * second.phases, second.source),
            np.add.outer(first.target * second.phases, second.target),
            np.add.outer(first.work, second.work),
            np.outer(first.chance, second.chance),
        )
        return SlotChain(first.phases * second.phases, *map(np.ravel, pairs))

    each = ((in_slots if part._is_memoryless(in_slots=True) else _observed)(part, negligible) for part in parts)
    return functools.reduce(joined, each, _steady(0.0))


def _observed(part: Traffic, negligible: float) -> SlotChain:
    """A slot gets the rate that holds at its start."""
    moves, rates = in_continuous_time(part, negligible)
    spend(60 * len(rates) ** 3)
    source, target = where = np.nonzero(chances := chances_after(moves, 1.0))
    return SlotChain(len(rates), source, target, rates[source], chances[where])


def _steady(work: float) -> SlotChain:
    return SlotChain(1, np.zeros(1, int), np.zeros(1, int), np.array([work]), np.ones(1))


in_continuous_time.register(Constant)(lambda part, _: FluidChain(np.zeros((1, 1)), np.array([part.rate])))
in_continuous_time.register(MarkovFluid)(lambda part, _: FluidChain(np.asarray(part._moves)[:, 0], part.rates))
in_slots.register(Constant)(lambda part, _: _steady(float(part.rate)))


@in_continuous_time.register(OnOff)
def _sources(part: OnOff, _: float) -> FluidChain:
    return source_chain([(0.0, part.off), (part.rate, part.on)], 1 - np.eye(2), int(part.count))


@in_continuous_time.register(SemiMarkov)
def _semi_markov(part: SemiMarkov, _: float) -> FluidChain:
    return source_chain(part.phases(), part._moves(backward=False), int(part.count))


@in_continuous_time.register(Flows)
def _flows(part: Flows, negligible: float) -> FluidChain:
    return flow_chain(float(part.arrival_rate), part.duration, float(part.rate), negligible)


@in_slots.register(DBMAP)
def _cells(part: DBMAP, _: float) -> SlotChain:
    source, cells, target = where = np.nonzero(moves := np.asarray(part._moves))
    return SlotChain(len(moves), source, target, cells.astype(float), moves[where])


@in_slots.register(OnOff)
def _slotted_sources(part: OnOff, _: float) -> SlotChain:
    on, off, count = float(part.on.mean), float(part.off.mean), _counts(part.count)
    mixing = -math.expm1(-1 / on - 1 / off) / (1 / on + 1 / off) if part.on._is_memoryless() else 1.0
    return _population(part, mixing / on, scipy.stats.binom.pmf(count[None], count[::-1, None], mixing / off))


@in_slots.register(Flows)
def _slotted_flows(part: Flows, negligible: float) -> SlotChain:
    mean, count = float(part.duration.mean), _flow_counts(part, negligible)
    ends = -math.expm1(-1 / mean) if part.duration._is_memoryless() else 1 / mean
    return _population(
        part, ends, np.tile(scipy.stats.poisson.pmf(count, float(part._mean_active) * ends), (len(count), 1))
    )


def _population(part: Bursts, ends: float, newcomers: np.ndarray) -> SlotChain:
    """From one slot to the next, each burst `ends` with one chance, and newcomers join the others."""
    count = np.arange(len(newcomers))
    stayers = scipy.stats.binom.pmf(count[:, None] - count[None], count[:, None], ends)
    moves = np.array([np.convolve(*pair)[: len(count)] for pair in zip(stayers, newcomers, strict=True)])
    moves[:, -1] += np.maximum(1 - moves.sum(1) - 1e-12, 0.0)
    source, target = where = np.nonzero(moves)
    return SlotChain(len(moves), source, target, source * float(part.rate), moves[where])


def _flow_counts(part: Flows, negligible: float) -> np.ndarray:
    counts = np.arange(MOST_STATES + 1) + math.ceil(mean := float(part._mean_active))
    return _counts(
        counts[np.argmax(np.append(scipy.stats.poisson.logpmf(counts[:-1], mean) < math.log(negligible), True))]
    )


def _counts(most: int) -> np.ndarray:
    check_states(most + 1)
    return np.arange(int(most) + 1)
