"""Markov and semi-Markov sources with many states, as when one chain pools several sources."""

import math

import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, near, sampled, seldom
from scipy import integrate, linalg

import jaxq as jq
from jaxq.estimation.doubts import check_not_doubted
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.sources.base import Setting
from jaxq.estimation.sources.regimes import chain_sets
from jaxq.estimation.sources.semi_markov import SemiMarkovSpec
from jaxq.estimation.specs import queue_spec
from jaxq.numerics.chains import perron_roots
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


def test_a_rare_set_is_under_way_even_if_its_mean_rate_is_below_the_capacity(x64):
    """A fifth of the loss is during a train, which all but fills the capacity."""
    traffic = exponential_sources(6, 1, 2.43) + jq.OnOff(E(mean=2.4), seldom(2.4, 0.004, 7e7), 0.934)
    truth = jq.exact(jq.FluidQueue(traffic, 2.232, 22.5), jq.Loss()).value
    assert_agrees(sampled(jq.FluidQueue(pooled(traffic), 2.232, 22.5), jq.Loss()), truth)


def test_the_tilts_reach_as_far_as_the_quick_moves_need(x64):
    chain = pooled(BESIDE_A_SLOW_ONE)
    assert chain.effective_bandwidth(100 / chain._burst_work) < 0.7 * chain.peak_rate
    assert chain.effective_bandwidth(chain._most_tilt) > 0.95 * chain.peak_rate


class Escalating(jq.SemiMarkov):
    """Like a number of flows, each of which lasts 17."""

    arrival_rate: float

    def phases(self):
        return [(0.61 * flows, E(mean=1 / (self.arrival_rate * (flows < 4) + flows / 17))) for flows in range(5)]

    def transitions(self):
        moves = self.arrival_rate * np.eye(5, k=1) + np.diag(np.arange(1, 5) / 17, k=-1)
        return moves / moves.sum(1, keepdims=True)


def test_the_route_to_a_rare_phase_is_that_of_the_chain_given_that_it_gets_there_in_time(x64):
    (spec,) = SemiMarkovSpec.of([source := Escalating(2e-4)], Setting())
    means = np.array([law.mean for _, law in source.phases()])
    generator, wait = (source.transitions() - np.eye(5))[:3] / means[:3, None], 30.0

    def in_time(time):
        return math.exp(-time / wait) * linalg.expm(time * generator[:, :3]) @ generator[:, 3]

    expected = spec.nominal[:3] * integrate.quad_vec(in_time, 0, 40 * wait, epsabs=0, epsrel=1e-9)[0]
    starts, route = spec.phases._tilts.route(np.arange(5) == 3, wait)
    assert starts[:3] / starts[:3].sum() == near(expected / expected.sum(), rel=1e-3)
    assert route[:, 3].sum() == near(1)
    assert route[1, 2] - route[2, 1] == near(expected[:2].sum() / expected.sum(), rel=1e-3)


@pytest.mark.slow
def test_a_phase_that_is_entered_from_another_rare_one_is_not_missed():
    link = jq.FluidQueue(exponential_sources(6, 1, 4.54) + Escalating(1.87e-4), 2.83)
    truth = jq.exact(link, jq.Tail(13.6)).value
    for seed in range(5):
        assert_agrees(sampled(link, jq.Tail(13.6), seed=seed), truth)


@pytest.mark.parametrize("dropped", [[], [55]], ids=["whole", "reducible"])
def test_perron_roots_of_a_long_chain_match_those_of_its_symmetric_form(dropped):
    chain, kept = pooled(exponential_sources(120)), np.delete(np.arange(121), dropped)
    matrices = (chain.generator + np.geomspace(1e-3, 300, 20)[:, None, None] * np.diag(chain.rates))[:, kept][..., kept]
    symmetric = np.sign(matrices) * np.sqrt(matrices * matrices.swapaxes(1, 2))
    assert perron_roots(matrices) == near(np.linalg.eigvalsh(symmetric)[:, -1], rel=1e-8)


def test_of_a_hundred_large_sets_those_on_a_time_scale_of_their_own_are_rated():
    sets = chain_sets.candidate_sets(pooled(exponential_sources(1, 1e4, 1e9) + exponential_sources(120)))
    assert {tuple(range(121)), tuple(range(121, 242))} < set(sets)
    assert sum(len(own) > 40 for own in sets) < 30


class Worsening(jq.SemiMarkov):
    def phases(self):
        return [(0, E(mean=65000)), (0.53, E(mean=1140)), (0.66, E(mean=330)), (1.27, E(mean=330))]

    def transitions(self):
        return [[0, 1, 0, 0], [0.94, 0, 0.06, 0], [0.98, 0, 0, 0.02], [1, 0, 0, 0]]


def test_long_stays_in_different_phases_are_different_modes(x64):
    """They need much the same tilt and window, and the rarest phase makes a third of the answer."""
    problem = problem_of(jq.FluidQueue(exponential_sources(6, 1, 18.2) + Worsening(), 2.06, 11.3))
    modes = problem.modes(problem.all_barriers[0])
    assert {cause.states for mode in modes for cause in mode.causes if cause.kind == "bursts"} == {(2,), (3,), (4,)}
