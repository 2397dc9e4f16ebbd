"""Links on which two ways to overflow compete. A sampler that misses either one gives a narrow, low interval.

Among models that are drawn freely one way nearly always prevails. So here the chance of a rare regime is solved for,
such that it makes up 7% to 90% of the exact answer.
"""

import contextlib
import functools
import math

import numpy as np
from random_models import Case, Draws, seldom
from scipy import optimize

import jaxq as jq
from jaxq.solvers import effort

E = jq.Exponential
_LOG_CHANCES = math.log(1e-19), math.log(3e-4)
# For the dozen solutions that a contest takes. Slotted flows could take minutes.
_MOST_OPERATIONS = 5e9


def random_contest(seed):
    draws = Draws(seed)
    return contest_of(draws, draws.pick(*_KINDS))


def contest_of(draws, kind):
    """A `kind` makes the traffic from the usual class, a short and a long time, a rate, and the chance."""
    is_finite = draws.pick(True, True, False)
    return _first_solved(draws, lambda: _question(draws, kind, is_finite), math.inf)


def random_slotted_contest(seed):
    """The usual bursts last from a fifth of a slot to three slots."""
    draws = Draws(seed)
    return _first_solved(draws, lambda: _slotted_question(draws, draws.pick(*_KINDS)), _MOST_OPERATIONS)


def _first_solved(draws, question, operations):
    while True:
        with contextlib.suppress(jq.InputError), effort.limited_to(operations):
            if found := _solved(question(), 1 + draws.log(0.08, 8)):
                return found


def _slotted_question(draws, kind):
    """The buffer is finite, since it takes too long to solve for the chance with any other."""
    on, short, long, rate = draws.log(0.2, 3), draws.log(0.2, 3), draws.log(8, 300), draws.whole(1, 2)
    usual = jq.OnOff(E(mean=on), E(mean=on * draws.log(1, 10)), 1, count := draws.pick(2, 3, 5))
    capacity, level = min(math.ceil(usual.mean_rate) + draws.pick(0, 1), count - 1), round(draws.log(3, 30))
    # The rare regime must be able to fill the buffer.
    rate += math.floor(capacity - usual.mean_rate)
    traffic, measure = functools.partial(kind, usual, short, long, rate), draws.pick(jq.Loss(), jq.Full())
    return lambda log_chance: (jq.SlottedQueue(traffic(math.exp(log_chance)), capacity, level), measure)


def _question(draws, kind, is_finite):
    """As a function of the log of the chance. One or two long bursts leave the usual traffic about enough capacity."""
    count, off, long = draws.pick(3, 6, 40) if kind is _rare_class else 6, draws.log(2, 30), draws.log(8, 2000)
    mean, bursts, level = count / (1 + off), draws.pick(1, 2), draws.log(3, 40)
    capacity = mean + bursts * off / (1 + off) + draws.random.uniform(-0.3, 0.6) * draws.pick(0.3, 1)
    if count > 6:
        capacity, level = mean + 1 + math.sqrt(mean) * draws.random.uniform(2, 6), level / 2
    rate, short = (capacity - mean) * draws.random.uniform(0.5, 1.4) / bursts, draws.log(0.1, 3)
    traffic = functools.partial(kind, jq.OnOff(E(mean=1), E(mean=off), 1, count), short, long, rate)
    buffer, measure = (level, draws.pick(jq.Loss(), jq.Loss(), jq.Full())) if is_finite else (math.inf, jq.Tail(level))
    return lambda log_chance: (jq.FluidQueue(traffic(math.exp(log_chance)), capacity, buffer), measure)


def _solved(question, factor):
    """With the chance at which the answer is `factor` times that with no rare regime."""
    least, most = (jq.exact(*question(end)).value for end in _LOG_CHANCES)
    if not 1e-13 < least < min(1e-5, most / factor):
        return None
    found = optimize.brentq(
        lambda log_chance: math.log(jq.exact(*question(log_chance)).value / least / factor), *_LOG_CHANCES, xtol=0.1
    )
    answer = jq.exact(*question(found))
    return Case(*question(found), answer.value) if answer.reliable else None


def _long_bursts(usual, short, long, rate, chance):
    return jq.OnOff(seldom(usual.on.mean, chance, long), usual.off, 1, usual.count)


def _long_flows(usual, short, long, rate, chance):
    return jq.Flows(float(usual.mean_rate) / usual.on.mean, seldom(usual.on.mean, chance, long), 1)


def _rare_class(usual, short, long, rate, chance):
    return usual + jq.OnOff(E(mean=long), E(mean=1 / chance), rate, 2)


def _rare_flows(usual, short, long, rate, chance):
    return usual + jq.Flows(chance, E(mean=long), rate)


def _second_class(usual, short, long, rate, chance):
    return usual + jq.OnOff(seldom(short, chance, long), E(mean=30 * short), rate, 2)


def _trains(usual, short, long, rate, chance):
    return usual + jq.OnOff(E(mean=short), seldom(short, short / long, 1 / chance), 2 * rate)


def _storm(usual, short, long, rate, chance):
    moves = np.array([[0, 0.1 / short, 0], [1 / short, 0, chance], [1 / long, 0, 0]])
    return usual + jq.MarkovFluid(generator=moves - np.diag(moves.sum(1)), rates=[0, rate / 2, rate])


_KINDS = _long_bursts, _long_flows, _rare_class, _rare_flows, _second_class, _trains, _storm
