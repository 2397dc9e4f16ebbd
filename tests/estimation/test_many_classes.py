"""Links whose ways to overflow need several classes at once, or change from one level to the next."""

import itertools
import math

import numpy as np
import pytest
from helpers import assert_agrees, sampled, seldom

import jaxq as jq
from jaxq.estimation.methods.sampling import pilot_run
from jaxq.estimation.modes import knapsack, search
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.run import Run
from jaxq.estimation.sources.regimes.phase_tilts import PhaseTilts
from jaxq.estimation.specs import queue_spec
from jaxq.kernels.accumulators import WeightMoments
from jaxq.kernels.twist import BINS, EDGES

E = jq.Exponential


def storm(waking, resting, entering, leaving, rate):
    moves = np.array([[0, waking, 0], [resting, 0, entering], [leaving, 0, 0]])
    return jq.MarkovFluid(moves - np.diag(moves.sum(1)), [0, 0.5, rate])


def problem_for(queue, measure):
    level = float(measure._level(queue))
    return queue_spec(queue, measure).exit_problem((Barriers(level, queue.buffer - level),), math.nan)


def drawn_by_the_modes(queue, measure, barriers):
    problem = problem_for(queue, measure)
    mixture = problem.defensive_mixture(barriers).up_to(*barriers[:2])
    return WeightMoments().add(pilot_run(problem, barriers, mixture, 50, Run((0,), math.inf)))


STORMS = jq.FluidQueue(
    [
        storm(0.35, 5.3, 4e-3, 0.18, 0.8),
        jq.OnOff(E(mean=0.18), seldom(0.13, 0.23, 6e5), 3.8),
        jq.OnOff(E(mean=0.82), E(mean=1.2), 1.53, 2),
        storm(1.5, 5.3, 1e-4, 0.14, 2.35),
    ],
    5.67,
    0.12,
)


def test_a_small_class_is_found_beside_a_large_one_that_brings_its_work_more_cheaply():
    """Class 2 overflows only with both sources of class 1, and is over half the answer."""
    traffic = [
        jq.OnOff(seldom(1.65, 2.5e-8, 19), E(mean=2.6), 1, 2),
        jq.OnOff(E(mean=0.14), seldom(0.27, 0.012, 2e7), 1.54, 3),
        jq.OnOff(E(mean=1.1), seldom(0.6, 0.17, 9e7), 3),
    ]
    link, tail = jq.FluidQueue(traffic, 3.34, 1), jq.Tail(0.025)
    assert_agrees(sampled(link, tail), jq.exact(link, tail).value)


def test_branch_and_bound_finds_the_modes_that_rating_every_choice_does(x64, monkeypatch):
    def modes():
        problem = problem_for(STORMS, jq.Loss())
        return problem.modes(problem.all_barriers[0])

    def every_choice(self, least):
        return list(itertools.product(*(range(len(own.listed)) for own in self.options))), True

    found = modes()
    monkeypatch.setattr(knapsack.Knapsack, "choices_above", every_choice)
    assert len(found) > search._USUAL_MODES
    assert [own.rough for own in found] == pytest.approx([own.rough for own in modes()], rel=1e-9, abs=0)


def test_a_search_with_too_many_branches_still_finds_the_likeliest_mode(x64, monkeypatch):
    whole, cut = (problem_for(STORMS, jq.Loss()) for _ in range(2))
    best = whole.modes(barriers := whole.all_barriers[0])[0]
    monkeypatch.setattr(knapsack, "_MOST_BRANCHES", 1)
    monkeypatch.setattr(knapsack, "_MOST_COMPLETIONS", 1)
    assert cut.modes(barriers)[0].allocations == best.allocations


@pytest.mark.slow
def test_two_storms_that_overflow_without_the_likeliest_class_are_sampled():
    """They are a tenth of the loss."""
    assert_agrees(sampled(STORMS, jq.Loss(), seed=2), jq.exact(STORMS, jq.Loss()).value)


def test_a_lower_level_has_a_mode_that_has_faded_at_the_top():
    """The first class makes up most of the lower level, and under a thousandth of the upper one."""
    usual = jq.OnOff(jq.Geometric(mean=3.3), jq.Geometric(mean=4.5), 1, 3)
    queue = jq.SlottedQueue([usual, jq.OnOff(E(mean=0.9), seldom(0.24, 0.28, 1e10), 5, 2)], 2, 166)
    assert_agrees(sampled(queue, tail := jq.Tail([22, 43])), jq.exact(queue, tail).value)


def test_brief_bursts_begin_late_though_a_slow_class_sets_the_depth():
    """Such paths are a quarter of the answer. With only long waits, one run in three saw none of them."""
    traffic = [
        jq.OnOff(E(mean=11.9), E(mean=2.4e4), 0.556),
        jq.OnOff(E(mean=0.468), E(mean=1.36e4), 0.554, 2),
        jq.OnOff(E(mean=0.277), E(mean=3270), 0.938, 2),
        jq.OnOff(E(mean=2), seldom(1.6, 0.21, 8.7e5), 0.836, 2),
    ]
    link, tail = jq.FluidQueue(traffic, 2.36), jq.Tail(0.14)
    truth = jq.exact(link, tail).value
    for seed in range(10):
        assert_agrees(sampled(link, tail, seed=seed), truth)


def test_the_modes_draw_a_late_light_tailed_burst_of_middling_length(x64):
    """The first class does the rest of its work. Components for whole bursts alone draw about 300 such paths."""
    usual = jq.OnOff(jq.Geometric(mean=1.3), jq.Geometric(mean=6.75), 1, 8)
    problem = problem_for(jq.SlottedQueue([usual, jq.OnOff(E(mean=0.3), E(mean=1.4e4), 4, 2)], 2, 18), jq.Full())
    (full,) = problem.all_barriers
    hits = pilot_run(problem, full, problem.defensive_mixture(full), 50, Run((0,), math.inf))
    # The fourth row counts the later bursts of the second class, by the hazard at which they ended.
    middling = hits.stats[:, 3 * BINS : 4 * BINS][:, (EDGES >= 4) & (EDGES < 10)]
    assert middling.any(1).sum() > 500


def test_variants_of_one_mode_leave_room_for_a_rival_with_other_rare_classes(x64):
    """Overflows that do without the first storm are 5% of the answer, and are rated at under a thousandth."""

    def two_storms(waking, resting, entering, leaving, onward, back, rates):
        moves = np.array([[0, waking, 0, 0], [resting, 0, entering, 0], [leaving, 0, 0, onward], [0, 0, back, 0]])
        return jq.MarkovFluid(moves - np.diag(moves.sum(1)), [0, 0.5, *rates])

    traffic = [
        two_storms(0.79, 2.5, 2.9e-7, 0.059, 0.19, 0.65, (4.37, 3.68)),
        two_storms(1.4, 5.8, 3.4e-3, 0.054, 0.74, 0.93, (1.9, 4.45)),
        jq.OnOff(E(mean=0.114), E(mean=830), 2.22, 2),
        jq.OnOff(E(mean=0.33), E(mean=0.87), 3.45, 2),
    ]
    problem = problem_for(jq.FluidQueue(traffic, 10.74, 2.23), jq.Full())
    rare = [{own.source for own in mode.causes if own.kind != "high"} for mode in problem.modes(*problem.all_barriers)]
    assert {2} in rare


def test_brief_bursts_are_late_while_slow_classes_are_under_way(x64):
    """With every class as likely to be late, the variance was 90 times the squared answer, and one run read 24% low."""
    traffic = [
        jq.OnOff(E(mean=0.155), E(mean=21_700), 1.94, 2),
        jq.OnOff(E(mean=23.5), E(mean=911), 1.18, 2),
        storm(1.61, 3.42, 1.4e-8, 0.058, 0.95),
        storm(0.44, 1.03, 5.2e-4, 0.6, 3.44),
    ]
    link, tail = jq.FluidQueue(traffic, 6.696), jq.Tail(0.175)
    moments = drawn_by_the_modes(link, tail, Barriers(0.175, 300.0))
    assert abs(moments.mean / jq.exact(link, tail).value - 1) < 4 * moments.relative_error
    assert moments.paths / moments.effective_number < 40


def test_a_tilt_that_holds_a_rare_source_on_costs_its_chance_of_being_on(x64):
    shares = np.array([0.975, 0.025])
    tilts = PhaseTilts([E(mean=975), E(mean=25)], np.array([0.0, 1.0]), 1 - np.eye(2), shares)
    assert math.exp(tilts.at_one(math.inf, math.inf, (0, 1), 10.0).log_cost) == pytest.approx(shares[1], rel=0.02)


def test_one_late_flow_is_drawn_without_others_after_it(x64):
    """The rise takes six times the wait. At a rate of one flow to a wait, the variance is four times the limit."""
    queue = jq.FluidQueue(jq.Flows(0.274, seldom(1, 2.2e-10, 54), 1), 1.067)
    moments = drawn_by_the_modes(queue, jq.Tail(23), Barriers(23.0, 23.0, 11.5))
    assert moments.paths / moments.effective_number < 500
