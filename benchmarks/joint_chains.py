"""Models whose sources come in a form that hides their regimes: as one Markov chain, or as semi-Markov sources."""

import contextlib
import dataclasses

import numpy as np
from contests import contest_of, random_contest, random_slotted_contest
from random_models import Draws, random_case, random_classes

import jaxq as jq
from jaxq.solvers.modulation import fluid_chain, slot_chain

_LEAST_STATES, _MOST_STATES, _MOST_PHASES = 6, 128, 16
# Far below any answer, so the truth stays as it is.
_NEGLIGIBLE = 1e-24


class Phased(jq.SemiMarkov):
    """Sources that each follow a Markov chain with these rates of `moves`."""

    rates: np.ndarray
    moves: np.ndarray

    def phases(self):
        return [(rate, jq.Exponential(mean=1 / own.sum())) for rate, own in zip(self.rates, self.moves, strict=True)]

    def transitions(self):
        return self.moves / self.moves.sum(1, keepdims=True)


def random_chain(seed):
    """All of the traffic is one chain, or all but its first class."""

    def joined(draws, queue):
        parts, join = queue.traffic.parts, _in_slots if isinstance(queue, jq.SlottedQueue) else _fluid
        apart = min(draws.pick(0, 0, 1), len(parts) - 1)
        return [*parts[:apart], join(parts[apart:])]

    return _recast(seed, joined, random_contest, random_contest, random_slotted_contest, random_classes, random_case)


def random_semi_markov(seed):
    """Each class of sources with over two phases is semi-Markov, or several classes together are one such source."""

    def phased(draws, queue):
        if not isinstance(queue, jq.FluidQueue):
            return None
        parts = queue.traffic.parts
        if draws.pick(False, True):
            apart = min(draws.pick(0, 1), len(parts) - 1)
            return (own := _phased(parts[apart:], 1)) and [*parts[:apart], own]
        ones = [dataclasses.replace(own, count=1) if isinstance(own, jq.OnOff) else own for own in parts]
        found = [_phased([one], getattr(own, "count", 1)) for one, own in zip(ones, parts, strict=True)]
        return any(found) and [new or old for new, old in zip(found, parts, strict=True)]

    return _recast(seed, phased, random_contest, random_classes, random_case)


def random_escalation(seed):
    """A contest with sources that reach their highest phase only through other rare ones."""
    draws = Draws(seed)
    steps, count, falls_back = draws.whole(2, 4), draws.pick(1, 1, 2), draws.pick(True, False)
    lengths, heights = np.array([draws.log(0.1, 1) for _ in range(steps)]), np.sort(draws.random.uniform(0.2, 1, steps))

    def escalating(usual, short, long, rate, chance):
        moves, phases, leaving = np.zeros((steps + 1, steps + 1)), np.arange(1, steps + 1), 1 / (long * lengths)
        moves[phases, phases - 1 if falls_back else 0] = leaving
        moves[phases - 1, phases] = leaving * chance ** (1 / steps)
        return usual + Phased(np.append(0.0, 1.5 * rate * heights), moves, count=count)

    return contest_of(draws, escalating)


def _recast(seed, traffic_for, *generators):
    draws = Draws(seed)
    draw = draws.pick(*generators)
    while True:
        case = draw(draws.whole(10**6, 10**9))
        with contextlib.suppress(jq.InputError):
            if not isinstance(case.queue, jq.LindleyQueue) and (traffic := traffic_for(draws, case.queue)):
                return case._replace(queue=dataclasses.replace(case.queue, traffic=traffic))


def _moves_and_rates(parts):
    moves, rates = fluid_chain(parts, _NEGLIGIBLE)
    return moves - np.diag(np.diag(moves)), np.asarray(rates, float)


def _phased(parts, count):
    moves, rates = _moves_and_rates(parts)
    return Phased(rates, moves, count=int(count)) if 2 < len(rates) <= _MOST_PHASES else None


def _fluid(parts):
    moves, rates = _moves_and_rates(parts)
    _check_size(len(rates))
    return jq.MarkovFluid(generator=moves - np.diag(moves.sum(1)), rates=rates)


def _in_slots(parts):
    chain = slot_chain(parts, _NEGLIGIBLE)
    _check_size(chain.phases)
    matrices = np.zeros((round(chain.work.max()) + 1, chain.phases, chain.phases))
    np.add.at(matrices, (np.round(chain.work).astype(int), chain.source, chain.target), chain.chance)
    return jq.DBMAP(matrices)


def _check_size(states):
    if not _LEAST_STATES <= states <= _MOST_STATES:
        raise jq.InputError("traffic", f"its chain has {states} states", "Draw again")
