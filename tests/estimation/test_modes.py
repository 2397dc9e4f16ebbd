"""Competing ways to overflow: finding them, auditing them, and saying which it is."""

import dataclasses
import math
import re

import jax
import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, near, pareto_sources, sampled, seldom

import jaxq as jq
from jaxq.estimation.api import checked_rule, checked_run
from jaxq.estimation.driver import Driver
from jaxq.estimation.methods import base, cross_entropy
from jaxq.estimation.methods.sampling import pilot_run, sample
from jaxq.estimation.methods.stopping import Rounds
from jaxq.estimation.modes.laws import table_of
from jaxq.estimation.modes.lower_bound import lower_bound
from jaxq.estimation.queues.problem import Barriers, TunableProblem
from jaxq.estimation.run import OutOfTime, Run
from jaxq.estimation.specs import queue_spec
from jaxq.estimation.typical import typical_path
from jaxq.kernels.accumulators import Hits, WeightMoments
from jaxq.kernels.twist import EDGES
from jaxq.model import checked_question

E = jq.Exponential
EVERYDAY = jq.OnOff(E(mean=1), E(mean=4), rate=1, count=10)


def storm(entering, rate):
    return jq.MarkovFluid(generator=[[-2, 2, 0], [6, -6 - entering, entering], [0.1, 0, -0.1]], rates=[0, 0.5, rate])


def rare_class(off):
    return jq.OnOff(E(mean=20), E(mean=off), rate=6, count=1)


CONTESTED = {
    "a mixture's rare part": jq.FluidQueue(jq.OnOff(seldom(1, 1e-11, 2000), E(mean=5), 1, 10), 8, 5),
    "a rare class": jq.FluidQueue(EVERYDAY + rare_class(3e10), 5, 9),
    "a storm": jq.FluidQueue(EVERYDAY + storm(1e-9, 6), 5, 9),
    "trains": jq.FluidQueue(EVERYDAY + jq.OnOff(E(mean=0.3), seldom(0.1, 0.1, 2e9), 7, 2), 5, 9),
    "rare flows": jq.FluidQueue(EVERYDAY + jq.Flows(3e-11, E(mean=20), 6), 5, 9),
    "slots": jq.SlottedQueue(EVERYDAY + rare_class(3e10), 5, 12),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in ("a rare class", "trains"))) for name in CONTESTED],
)
def test_no_competing_mode_is_missed(name):
    assert_agrees(sampled(CONTESTED[name], jq.Loss()), jq.exact(CONTESTED[name], jq.Loss()).value)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a rare class", "1 burst of class 2, longer than"),
        pytest.param("a storm", "class 2 in state 3", marks=pytest.mark.slow),
    ],
)
def test_a_rare_regime_has_the_share_that_vanishes_without_it(name, words):
    link = CONTESTED[name]
    calm = jq.FluidQueue(EVERYDAY + (rare_class(1e20) if name == "a rare class" else storm(1e-20, 6)), 5, 9)
    share = 1 - jq.exact(calm, jq.Loss()).value / jq.exact(link, jq.Loss()).value
    found = sampled(link, jq.Loss(), rel_error=0.03).modes
    assert 0.1 < share < 0.9
    # At least 400 examples are classified, so four standard errors are 0.1.
    assert sum(mode.share for mode in found if words in mode.description) == pytest.approx(share, abs=0.1)
    assert sum(mode.share for mode in found) == pytest.approx(1, abs=0.02)
    assert [mode.share for mode in found] == sorted((mode.share for mode in found), reverse=True)


@pytest.mark.parametrize("capacity", [5.8, 6.5, 6.68])
def test_near_a_critical_rate_the_bursts_are_counted_right(capacity, x64):
    """Three bursts send 6.69 with the other sources' mean. A fourth that is on throughout is surely a cause."""
    driver, run = Driver(), checked_run(0, 60)
    found = driver(jq.FluidQueue(pareto_sources(), capacity, 1000), jq.Loss(), checked_rule(0.03, 0.95), run)
    problem = driver.plan.problem
    hits = pilot_run(problem, problem.all_barriers[0], driver.plan.proposal, 8, run)
    # Those that started on, less the first on periods that ended.
    throughout = hits.stats[:, 8 * len(EDGES)] - hits.stats[:, 3 * len(EDGES) : 4 * len(EDGES)].sum(1)
    least = np.average(throughout >= 4, weights=np.exp(hits.log_values))
    share = sum(mode.share for mode in found.modes if mode.causes[0].count >= 4)
    # Four standard errors are 0.08. The rest is for a fourth burst that is on for most of the time.
    assert least - 0.08 < share < least + 0.25


@pytest.mark.slow
def test_the_other_methods_say_how_too():
    light, heavy = (jq.LindleyQueue(work, E(mean=2)) for work in (E(mean=1), jq.Lomax(alpha=2.5, scale=1)))
    assert re.match(r"100%: class 1 above its mean", str(sampled(light, jq.Tail(40)).modes[0]))
    first = sampled(heavy, jq.Tail(1000)).modes[0]
    assert (first.causes[0].kind, first.causes[0].count, first.share > 0.9) == ("jumps", 1, True)


def test_a_mode_that_is_not_drawn_is_named(monkeypatch):
    whole = TunableProblem.defensive_mixture

    def without_rare_regimes(problem, barriers):
        mixture = whole(problem, barriers)
        return mixture.only(np.array([not mode.has_rare_regime for mode in mixture.modes]))

    monkeypatch.setattr(TunableProblem, "defensive_mixture", without_rare_regimes)
    found = stopped_early(CONTESTED["a rare class"])
    assert not found.reliable
    assert "hardly been sampled: 1 burst of class 2" in " ".join(found.notes)
    assert found.low < jq.exact(CONTESTED["a rare class"], jq.Loss()).value < found.high


def test_an_estimate_below_a_proven_bound_is_not_reliable(monkeypatch):
    monkeypatch.setattr(base, "lower_bound", lambda *_: 1e-6)
    found = stopped_early(CONTESTED["a rare class"])
    assert "less than a proven lower bound, 1e-06" in " ".join(found.notes)
    assert found.low == 1e-6


def stopped_early(queue, steps=1e7, measure=None):
    """A limit on steps stands in for the clock."""
    with jax.enable_x64(True):
        run = dataclasses.replace(checked_run(0, math.inf), most_steps=steps)
        return Driver("sampling")(*checked_question(queue, measure or jq.Loss()), checked_rule(0.05, 0.95), run)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [jq.Loss(), jq.Full(), jq.Tail(7)], ids=repr)
@pytest.mark.parametrize("name", ["a rare class", "a storm", "rare flows", "slots"])
def test_the_lower_bound_holds_and_is_of_use(name, measure, x64):
    link = CONTESTED[name]
    link = type(link)(link.traffic, link.capacity, math.inf if measure._is_strict else link.buffer)
    truth, bound = jq.exact(link, measure).value, lower_bound(link, measure, float(measure._level(link)))
    assert bound <= truth
    assert bound > truth / 1e5


def test_with_no_path_there_are_only_bounds(monkeypatch):
    def too_late(_):
        raise OutOfTime

    link = CONTESTED["a rare class"]
    untuned = stopped_early(link, steps=1e3)
    assert (untuned.method, untuned.reliable, untuned.value) == ("bounds", False, untuned.high)
    assert 0 < untuned.low < jq.exact(link, jq.Loss()).value < untuned.high
    monkeypatch.setattr(Rounds, "draw", too_late)
    found = stopped_early(link)
    assert (found.method, found.reliable, found.value) == ("bounds", False, found.high)
    assert 0 < found.low < jq.exact(link, jq.Loss()).value < found.high < 0.1
    assert re.fullmatch(r"between \S+ and \S+ NOT RELIABLE\. .* max_seconds of [\d,]+ would probably do.*", str(found))


@pytest.mark.parametrize("means", [(1e-4,), (1e-2, 1.0)])
def test_tuning_that_is_known_to_have_missed_a_mode_gives_no_upper_bound(monkeypatch, means):
    """Its rounds find these shares of the truth, and the first looks the most precise."""
    link = CONTESTED["a rare class"]
    truth = jq.exact(link, jq.Loss()).value

    def misled(problem, barriers, *_):
        values = [np.full(100, means[0] * truth), *(np.append(np.zeros(99), 100 * own * truth) for own in means[1:])]
        with np.errstate(divide="ignore"):
            rounds = [WeightMoments().add(Hits(100, np.log(own), np.zeros(100))) for own in values]
        problem.pilots[barriers] = rounds
        raise OutOfTime

    monkeypatch.setattr(cross_entropy, "_refitted", misled)
    found = stopped_early(link)
    assert found.low < truth < found.high


def test_one_batch_of_tuning_narrows_the_bounds_on_both_sides(monkeypatch):
    def only_one_batch(problem, barriers, mixture, _, run, **named):
        (found,) = sample(problem, barriers, mixture, 1, run, **named)
        run.most_steps = 0
        yield found

    monkeypatch.setattr(cross_entropy, "sample", only_one_batch)
    link = jq.FluidQueue(exponential_sources(), 10, 10)
    found, truth = stopped_early(link), jq.exact(link, jq.Loss()).value
    assert (found.method, found.reliable) == ("bounds", False)
    assert truth / 20 < found.low < truth < found.high < 20 * truth


def test_a_typical_path_climbs_at_the_rate_of_its_bursts(x64):
    link, driver = jq.FluidQueue(pareto_sources(), 5, 1000), Driver("sampling")
    found = driver(*checked_question(link, jq.Loss()), checked_rule(0.2, 0.95), checked_run(0, math.inf))
    time, backlog, _ = typical_path(driver.plan.task, found.modes[0])
    assert (backlog[0], time[-1], backlog[-1]) == (0, 0, 1000)
    assert np.all(np.diff(time) >= 0)
    assert 1000 / -time[0] == near(3 * 2 + 0.7 * link.mean_rate - 5, rel=0.35)


@pytest.mark.parametrize(
    ("queue", "most"),
    [
        (jq.FluidQueue(jq.OnOff(jq.Capped(base=E(mean=1), cap=2), jq.Deterministic(value=6), 1, 4), 2), 4),
        (jq.SlottedQueue(jq.DBMAP([[[0, 0], [0.5, 0.5]], [[0, 0], [0, 0]], [[0, 1], [0, 0]]]), 1), 1),
    ],
)
def test_a_level_that_bounded_bursts_cannot_reach_is_0_with_the_reason(queue, most):
    found = sampled(queue, jq.Tail(most))
    assert (found.value, found.reliable, found.steps) == (0, True, 0)
    assert f"can never pass {most}" in found.remark
    assert jq.simulate(queue, jq.Tail(0.3 * most), horizon=300, paths=64).value > 0


def test_auto_solves_what_is_cheap_and_says_so():
    link = CONTESTED["trains"]
    found = jq.estimate(link, jq.Loss())
    assert (found.value, found.paths, found.method) == (jq.exact(link, jq.Loss()).value, 0, "slab_doubling")
    assert "solved exactly" in found.remark
    large = jq.FluidQueue(jq.OnOff(E(mean=1), E(mean=400), rate=1, count=800), 5, 1)
    assert jq.estimate(large, jq.Loss(), max_seconds=1e-9).method == "bounds"


@pytest.mark.slow
def test_a_design_is_checked_exactly_where_that_is_cheap():
    design = jq.dimension(CONTESTED["a rare class"], jq.Loss(), 1e-9)
    smaller = jq.FluidQueue(design.queue.traffic, design.queue.capacity / 1.015, 9)
    assert design.estimate.paths == 0
    assert design.estimate.high <= 1e-9 < jq.exact(smaller, jq.Loss()).value


@pytest.mark.slow
def test_runs_of_bursts_that_are_briefer_than_a_slot_are_sampled_or_doubted():
    def queue(on):
        return jq.SlottedQueue(jq.OnOff(on, E(mean=2.4), 3), 2)

    brief = queue(jq.Mixture(weights=[1 - 1e-6, 1e-6], components=[E(mean=0.13), E(mean=1)]))
    assert_agrees(sampled(brief, jq.Tail(5)), jq.exact(brief, jq.Tail(5)).value)
    staged = queue(jq.Gamma(shape=2, scale=0.07))
    assert_agrees(sampled(staged, jq.Tail(5)), jq.exact(staged, jq.Tail(5)).value)
    other = stopped_early(queue(jq.Weibull(shape=0.8, scale=0.1)), steps=1e3, measure=jq.Tail(5))
    assert "Class 1 changes within a slot" in other.notes[-1]


def test_the_modes_draw_two_jumps_that_both_come_after_small_steps(x64):
    """Such paths are a sixth of the answer. Without a component of their own, one path's variance is about 1,000."""
    work = jq.Mixture(weights=[1 - 2e-7, 2e-7], components=[jq.Geometric(mean=2.4), jq.Deterministic(value=385)])
    queue, full = jq.LindleyQueue(work, jq.Deterministic(value=5), 540), Barriers(540.0, 0.0)
    problem = queue_spec(queue, jq.Full()).exit_problem((full,), math.nan)
    found = WeightMoments().add(pilot_run(problem, full, problem.defensive_mixture(full), 50, Run((0,), math.inf)))
    assert found.paths / found.effective_number < 40
    assert abs(found.mean - jq.exact(queue, jq.Full()).value) < 4 * found.std_error


@pytest.mark.parametrize("cap", [80, 170, 260, 400, math.inf])
def test_the_search_and_the_components_tilt_a_capped_law_alike(cap):
    """The cap falls in a gap of the law. The atom beyond it has a chance that can be worked out by hand."""
    usual, chance, tilt = jq.Geometric(mean=3.35), 1.1e-10, 0.12
    table = table_of(jq.Mixture(weights=[1 - chance, chance], components=[usual, jq.Deterministic(value=479)]))
    atom, ratio = chance * math.exp(tilt * min(cap, 479)), (1 - 1 / 3.35) * math.exp(tilt)
    mgf = atom + math.exp(tilt) / 3.35 / (1 - ratio)
    assert table.log_mgf(np.array(tilt), cap) == pytest.approx(math.log(mgf), abs=0.1)
    assert table.draws(tilt, cap)[0, EDGES >= 22].sum() == pytest.approx(atom / mgf, abs=0.01)


@pytest.mark.slow
def test_the_modes_draw_one_fixed_jump_with_a_climb_beside_two_jumps(x64):
    """A ninth of the answer is of that kind."""
    work = jq.Mixture(weights=[1 - 1e-10, 1e-10], components=[jq.Geometric(mean=3.35), jq.Deterministic(value=479)])
    queue = jq.LindleyQueue(work, jq.Deterministic(value=4))
    assert_agrees(sampled(queue, jq.Tail(620), seed=1), jq.exact(queue, jq.Tail(620)).value)


def storm_in_two_states():
    """It spends 94% of its time in the second, and leaves that a thousand times."""
    moves = np.array([[0, 1.6, 0, 0], [5.4, 0, 6e-13, 0], [2.3e-3, 0, 0, 2.5], [0, 0, 0.15, 0]])
    return jq.MarkovFluid(moves - np.diag(moves.sum(1)), [0, 0.5, 0.5, 0.94])


@pytest.mark.parametrize(
    ("traffic", "capacity", "level", "kinds"),
    [
        (storm_in_two_states(), 0.26, 5000, {"states"}),
        (EVERYDAY + jq.Flows(3e-7, E(mean=22), rate=1.7), 4.2, 90, {"bursts"}),
        (jq.OnOff(seldom(1.14, 1.5e-10, 5400), E(mean=2.25), 1, 4), 3.2, 9, {"high"}),
        (EVERYDAY + jq.OnOff(E(mean=8800), E(mean=2e11), 0.7, 3), 2.02, 3500, {"bursts"}),
    ],
    ids=["a storm that moves", "rare flows", "a climb shorter than the cap", "a tilt at a pole"],
)
def test_the_likeliest_mode_is_of_the_size_of_the_exact_answer(x64, traffic, capacity, level, kinds):
    """A mode that is missed, or crowded out by an overrated one, makes an estimate too low with no warning."""
    link, barriers = jq.FluidQueue(traffic, capacity), Barriers(float(level), math.inf)
    best, *_ = queue_spec(link, jq.Tail(level)).exit_problem((barriers,), math.nan).modes(barriers)
    assert {cause.kind for cause in best.causes} == kinds
    assert 0.01 < best.rough / jq.exact(link, jq.Tail(level)).value < 100


@pytest.mark.parametrize(
    ("alpha", "off", "count", "capacity"),
    [(2.2, 15, 30, 7.6), pytest.param(1.6, 60, 200, 17.3, marks=pytest.mark.slow)],
)
def test_a_power_tail_has_no_mode_in_a_window_that_its_bursts_outlast(x64, alpha, off, count, capacity):
    """The growth rate of a tilt would count work that the window cannot hold."""
    link = jq.FluidQueue(jq.OnOff(jq.Pareto(alpha=alpha, minimum=1), E(mean=off), 1, count), capacity)
    barriers = Barriers(60.0, math.inf)
    modes = queue_spec(link, jq.Tail(60)).exit_problem((barriers,), math.nan).modes(barriers)
    assert max(mode.rough for mode in modes) < 100 * sampled(link, jq.Tail(60), rel_error=0.3).value


def test_the_bend_of_a_capped_heavy_tail_hides_no_mode(x64):
    """Six long bursts need a window of 24 by themselves. With the others tilted, about as many need much less."""
    link = jq.FluidQueue(jq.OnOff(jq.Weibull(shape=0.5, scale=1), E(mean=8), 1, 20), 7.5, 50)
    modes = queue_spec(link, jq.Loss()).exit_problem((Barriers(50, 0),), math.nan).modes(Barriers(50, 0))
    assert sum(mode.importance for mode in modes if mode.window.theta > 0) > 0.2


def test_a_long_burst_of_one_class_may_stand_in_for_one_of_another(x64):
    """No burst alone fills the buffer, and a third adds nothing. So no change of one class leads from mode to mode."""
    first = jq.OnOff(seldom(2.2, 1.4e-7, 180), E(mean=2.4), 1, 3)
    second = jq.OnOff(seldom(0.26, 2.3e-10, 2500), E(mean=3.8), 0.644, 4)
    problem = queue_spec(jq.FluidQueue(first + second, 2.344, 474), jq.Loss()).exit_problem(
        (Barriers(474, 0),), math.nan
    )
    numbers = [[own.number for own in mode.allocations] for mode in problem.modes(Barriers(474, 0))]
    assert numbers[0] == [0, 2]
    assert [1, 1] in numbers


def test_two_trains_may_both_start_on_where_one_must(x64):
    """Each is on for a third of the time, so on average under one is. Starts with both are a quarter of the answer."""
    trains = jq.OnOff(E(mean=1.7), seldom(3, 0.05, 4e5), 5, 2)
    link, full = jq.FluidQueue(exponential_sources(2, 1.4, 3.4) + trains, 3, 97), Barriers(97.0, 0.0)
    problem = queue_spec(link, jq.Loss()).exit_problem((full,), math.nan)
    mixture = problem.narrowed(problem.defensive_mixture(full))
    found = WeightMoments().add(pilot_run(problem, full, mixture, 20, Run((0,), math.inf)))
    assert abs(found.mean - (truth := jq.exact(link, jq.Loss()).value)) < 4 * found.std_error < 0.15 * truth


@pytest.mark.slow
def test_the_modes_alone_draw_an_overflow_by_a_crowd_of_long_flows(x64):
    """The usual law has dozens of long flows too. With both counted, the modes start with 30 flows too many."""
    flows = jq.Flows(40, seldom(0.5, 0.1, 8), rate=1)
    link, full = jq.FluidQueue(flows, 80, 20), Barriers(20.0, 0.0)
    problem = queue_spec(link, jq.Full()).exit_problem((full,), math.nan)
    found = WeightMoments().add(pilot_run(problem, full, problem.defensive_mixture(full), 8, Run((0,), math.inf)))
    assert found.paths / found.effective_number < 30
    assert_agrees(sampled(link, jq.Full(), method="time_grid"), found.mean, found.std_error)


def test_a_mode_starts_above_the_capacity_where_its_first_burst_cannot(x64):
    """The second long burst comes late, so until then the usual traffic must keep S off its floor."""
    bursts = jq.OnOff(seldom(0.18, 1.1e-7, 17), E(mean=0.24), 2.6, 3)
    link = jq.FluidQueue(exponential_sources(5, 1.3, 6.7) + bursts, 6.7, 46)
    problem = queue_spec(link, jq.Loss()).exit_problem((Barriers(46.0, 0.0),), math.nan)
    chances = problem.defensive_mixture(Barriers(46.0, 0.0)).params
    assert np.all(chances @ [5 * 1, 3 * 2.6] > link.capacity)


def test_a_long_burst_with_a_light_tail_may_be_broken_by_a_pause(x64):
    """The source wakes seldom, yet a brief pause is in a tenth of the overflows."""
    link = jq.FluidQueue(exponential_sources(9, 0.6, 2.8) + jq.OnOff(E(mean=50), E(mean=2600), 3.4), 4.4, 700)
    problem = queue_spec(link, jq.Full()).exit_problem((full := Barriers(700.0, 0.0),), math.nan)
    found = WeightMoments().add(pilot_run(problem, full, problem.defensive_mixture(full), 40, Run((0,), math.inf)))
    assert abs(found.mean - (truth := jq.exact(link, jq.Full()).value)) < 3 * found.std_error < 0.06 * truth


@pytest.mark.parametrize("alpha", [1.05, 1.3, 1.7])
def test_the_rest_of_a_burst_is_tilted_rightly_though_it_has_no_mean(alpha, x64):
    law, cap, tilt = jq.Pareto(alpha=alpha, minimum=1), 25.0, 0.02
    x = (np.arange(2500) + 0.5) / 100
    truth = 1 + tilt * np.exp(tilt * x + np.asarray(law.log_excess_survival(x))).sum() / 100
    assert table_of(law, True).log_mgf(np.array(tilt), cap) == near(math.log(truth), rel=0.01)
