"""Markov chains for traffic whose periods are phase-type. A state counts the sources in each stage."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxq.errors import InputError
from jaxq.model import Distribution
from jaxq.numerics.tracing import Real

MOST_STATES = 1_000
# The first terms of the exponential series, in rows.
_SERIES = 1 / special.factorial(np.arange(30).reshape(6, 5))


class FluidChain(NamedTuple):
    """The rates of moving between states, and the input rate in each."""

    moves: np.ndarray
    rates: np.ndarray


class _Stages(NamedTuple):
    """Of one law: the chance of entering at each stage, and the rates of moving on to the next and of ending."""

    entries: np.ndarray
    onward: np.ndarray
    exits: np.ndarray


def check_states(states: float) -> None:
    if states > MOST_STATES:
        raise InputError("traffic", f"its Markov chain has more than {MOST_STATES:,} states", "Use estimate")


def source_chain(phases: Sequence[tuple[Real, Distribution]], transitions: np.ndarray, count: int) -> FluidChain:
    """For `count` sources that go through `phases`, each with a rate and a law."""
    each = [_stages_of(law) for _, law in phases]
    entries, onward, exits = map(np.concatenate, zip(*each, strict=True))
    phase = np.repeat(np.arange(len(each)), [len(own.exits) for own in each])
    moves = exits[:, None] * transitions[phase][:, phase] * entries + np.diag(onward[:-1], 1)
    rates = np.array([float(rate) for rate, _ in phases])[phase]
    check_states(math.comb(min(count, MOST_STATES) + len(rates) - 1, len(rates) - 1))
    return _counted(np.eye(len(rates), dtype=int)[0] * count, moves, rates)


def flow_chain(arrival_rate: float, duration: Distribution, rate: float, negligible: float) -> FluidChain:
    """The numbers in the stages are independent and Poisson. Those whose probability is `negligible` are cut off."""
    entries, onward, exits = _stages_of(duration)
    between = np.diag(onward[:-1], 1)
    means = arrival_rate * np.linalg.solve(np.diag(onward + exits) - between.T, entries)

    def is_kept(state: np.ndarray) -> bool:
        numbers = np.maximum(state[1:], np.floor(means))
        return bool((special.xlogy(numbers, means) - means - special.gammaln(numbers + 1)).sum() > math.log(negligible))

    # Stage 0 is the outside, which always holds one flow.
    moves = np.block([[np.zeros((1, 1)), arrival_rate * entries[None]], [exits[:, None], between]])
    return _counted(np.eye(len(moves), dtype=int)[0], moves, np.append(0.0, np.full(len(means), rate)), is_kept)


def chances_after(moves: np.ndarray, time: float) -> np.ndarray:
    """Where the chain is after some `time`. Uniformisation never subtracts, so the smallest keep their digits."""
    leaving = moves.sum(1)
    doublings = math.ceil(math.log2(max(2 * time * leaving.max(), 1.0)))
    step = (moves + np.diag(leaving.max() - leaving)) * (time / 2**doublings)
    # Paterson and Stockmeyer's rule: the series is a polynomial in one power, whose coefficients are of the lower ones.
    *powers, highest = itertools.accumulate([step] * _SERIES.shape[1], np.matmul, initial=np.eye(len(moves)))
    parts = (_SERIES @ np.reshape(powers, (len(powers), -1))).reshape(-1, *moves.shape)
    chances = functools.reduce(lambda rest, part: part + highest @ rest, parts[::-1])
    for _ in range(doublings):
        chances = (chances := chances / chances.sum(1, keepdims=True)) @ chances
    return chances / chances.sum(1, keepdims=True)


def _stages_of(law: Distribution) -> _Stages:
    weights, lengths, _ = zip(*(erlangs := law._erlangs() or ()), strict=True)
    check_states(sum(lengths))
    total = sum(weights)
    stages = [
        ((stage == 1) * weight / total, (stage < length) / mean, (stage == length) / mean)
        for weight, length, mean in erlangs
        for stage in range(1, length + 1)
    ]
    return _Stages(*np.array(stages, float).T)


def _counted(
    first: np.ndarray, moves: np.ndarray, rates: np.ndarray, is_kept: Callable[[np.ndarray], bool] | None = None
) -> FluidChain:
    """The states that can be reached from the `first`, nearest first, which keeps the matrix banded."""
    states: list[tuple[int, ...]] = [tuple(first.tolist())]
    places, found = {states[0]: 0}, []
    steps, speeds = [(i, j) for i, j in np.argwhere(moves).tolist() if i != j], moves.tolist()
    for place, state in enumerate(states):
        for source, target in steps:
            if not state[source]:
                continue
            counts = list(state)
            counts[source], counts[target] = state[source] - 1, state[target] + 1
            if is_kept:
                counts[0] = 1
            if (after := tuple(counts)) not in places:
                if is_kept and not is_kept(np.array(after)):
                    continue
                check_states(len(states) + 1)
                places[after] = len(states)
                states.append(after)
            found.append((place, places[after], state[source] * speeds[source][target]))
    between = np.zeros((len(states), len(states)))
    for place, next_place, rate in found:
        between[place, next_place] += rate
    return FluidChain(between, np.array(states) @ rates)
