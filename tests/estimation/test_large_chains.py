"""Markov chains that pool several sources, and so have more sets of states than their tables have room for."""

import math

import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, near, sampled, seldom

import jaxq as jq
from jaxq.estimation.doubts import check_not_doubted
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.sources.regimes import chain_sets
from jaxq.estimation.specs import queue_spec
from jaxq.solvers.modulation import fluid_chain, slot_chain

E = jq.Exponential


def pooled(traffic):
    moves, rates = fluid_chain(traffic.parts, 1e-24)
    moves = moves - np.diag(np.diag(moves))
    return jq.MarkovFluid(moves - np.diag(moves.sum(1)), rates)


def pooled_in_slots(traffic):
    chain = slot_chain(traffic.parts, 1e-24)
    matrices = np.zeros((round(chain.work.max()) + 1, chain.phases, chain.phases))
    np.add.at(matrices, (chain.work.astype(int), chain.source, chain.target), chain.chance)
    return jq.DBMAP(matrices)


SIX = jq.OnOff(seldom(1, 2.6e-8, 260), E(mean=13.6), 1, 6)
BRIEF = exponential_sources(2, 0.26, 1.06) + jq.OnOff(seldom(0.4, 5e-9, 8.3), E(mean=12), 1, 2)
BESIDE_A_SLOW_ONE = exponential_sources(2, 2, 6.7) + jq.OnOff(seldom(2.2, 3e-5, 2e4), E(mean=6.8), 1)


def problem_of(link):
    return queue_spec(link, jq.Loss()).exit_problem((Barriers(link.buffer, 0.0),), math.nan)


@pytest.mark.parametrize(
    ("kind", "pool", "traffic", "capacity", "buffer"),
    [
        (jq.FluidQueue, pooled, SIX, 2.02, 16.8),
        pytest.param(jq.SlottedQueue, pooled_in_slots, BRIEF, 1, 11, marks=pytest.mark.slow),
        pytest.param(jq.SlottedQueue, pooled_in_slots, BESIDE_A_SLOW_ONE, 2, 24, marks=pytest.mark.slow),
    ],
    ids=["two slow sources of six", "a slow source in slots", "quick moves beside a phase that makes the variance"],
)
def test_it_agrees_with_the_solution_for_the_sources_apart(kind, pool, traffic, capacity, buffer, x64):
    truth = jq.exact(kind(traffic, capacity, buffer), jq.Loss()).value
    assert_agrees(sampled(kind(pool(traffic), capacity, buffer), jq.Loss()), truth)


def test_the_room_goes_to_the_sets_that_the_level_needs(x64):
    """One slow source all but fills a capacity of 1.3, and it takes two for one of 2.02."""
    law = np.asarray((chain := pooled(SIX))._phase_law)
    slow = float(SIX._mean_active) * 2.6e-8 * 260

    def likeliest(capacity):
        problem = problem_of(jq.FluidQueue(chain, capacity, 60))
        states = problem.modes(problem.all_barriers[0])[0].causes[0].states
        return law[np.array(states) - 1].sum()

    assert likeliest(1.3) == near(slow, rel=0.4)
    assert likeliest(2.02) == near(slow**2 * 5 / 12, rel=0.4)


def test_a_nearby_question_keeps_the_sets_that_the_proposal_refers_to(x64):
    near_by, far = (jq.FluidQueue(pooled(SIX), capacity, 60) for capacity in (1.3, 2.02))
    problem = problem_of(near_by)
    moved = queue_spec(near_by, jq.Loss()).moved(far, jq.Loss(), problem).exit_problem(problem.all_barriers, math.nan)
    assert moved.sets == problem.sets != problem_of(far).sets


def test_an_answer_is_doubted_if_a_set_that_matters_has_no_room(monkeypatch, x64):
    likeliest = chain_sets._likeliest
    monkeypatch.setattr(chain_sets, "_likeliest", lambda *given: likeliest(*given[:-1], 2))
    answer = sampled(jq.FluidQueue(pooled(SIX), 2.02, 16.8), jq.Loss(), max_seconds=20)
    assert not answer.reliable
    with pytest.raises(jq.InputError, match=r"more sets of states than sampling can follow.*classes of their own"):
        check_not_doubted(answer)
