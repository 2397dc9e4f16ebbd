"""Models of the other generators, with several sources given as one Markov chain, which hides their regimes."""

import contextlib
import dataclasses

import numpy as np
from contests import random_contest, random_slotted_contest
from random_models import Draws, random_case, random_classes

import jaxq as jq
from jaxq.solvers.modulation import fluid_chain, slot_chain

_LEAST_STATES, _MOST_STATES = 6, 128
# Far below any answer, so the truth stays as it is.
_NEGLIGIBLE = 1e-24


def random_chain(seed):
    """All of the traffic is one chain, or all but its first class."""
    draws = Draws(seed)
    draw = draws.pick(random_contest, random_contest, random_slotted_contest, random_classes, random_case)
    while True:
        case = draw(draws.whole(10**6, 10**9))
        if isinstance(case.queue, jq.LindleyQueue):
            continue
        parts = case.queue.traffic.parts
        apart = min(draws.pick(0, 0, 1), len(parts) - 1)
        with contextlib.suppress(jq.InputError):
            chain = (_in_slots if isinstance(case.queue, jq.SlottedQueue) else _fluid)(parts[apart:])
            return case._replace(queue=dataclasses.replace(case.queue, traffic=[*parts[:apart], chain]))


def _fluid(parts):
    moves, rates = fluid_chain(parts, _NEGLIGIBLE)
    _check_size(len(rates))
    moves = moves - np.diag(np.diag(moves))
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
