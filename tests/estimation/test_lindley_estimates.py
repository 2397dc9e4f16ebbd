import dataclasses
import math

import numpy as np
import pytest
from helpers import CAPPED, ONE, ZETA, assert_agrees, designed_by_sampling, mg1, relative_half_width, sampled
from hypothesis import given, strategies as st

import jaxq as jq
from jaxq.estimation.api import checked_rule, checked_run
from jaxq.estimation.driver import Driver
from jaxq.model import checked_question

MM1 = mg1(jq.Exponential(mean=1), 0.8)
LOMAX = jq.LindleyQueue(jq.Lomax(alpha=2.5, scale=1.5), jq.Gamma(shape=2, scale=0.8))


@pytest.mark.parametrize(
    ("queue", "level"),
    [
        (mg1(jq.Lomax(alpha=1.3, scale=0.3), 0.5), 1e25),
        (mg1(jq.Lomax(alpha=5, scale=4), 1 / 1.2), [0, 50, 1000, 10_000]),
        (mg1(jq.Lomax(alpha=12, scale=11), 0.9), 280),
    ],
    ids=["a huge level", "a curve", "one large term or many middling ones"],
)
def test_conditional_monte_carlo(queue, level):
    answer = sampled(queue, jq.Tail(level))
    assert answer.method == "conditional_monte_carlo"
    assert_agrees(answer, jq.exact(queue, jq.Tail(level)).value)


def test_the_cost_of_conditioning_does_not_grow_with_the_level():
    low, high = (sampled(mg1(jq.Lomax(alpha=2, scale=1), 0.8), jq.Tail(level)) for level in (1e3, 1e15))
    assert high.steps < 2 * low.steps


def test_the_exponential_tilt_matches_the_closed_form():
    levels = np.array([170, 0, 20, 20])
    answer = sampled(MM1, jq.Tail(levels))
    assert answer.method == "exponential_tilt"
    assert_agrees(answer, 0.8 * np.exp(-0.2 * levels))
    assert_agrees(sampled(MM1, jq.Delay(16)), 0.8 * math.exp(-4))


@pytest.mark.slow
@pytest.mark.parametrize("measure", [jq.Loss(), jq.Full(), jq.Full(within=0.3), jq.Tail([0, 0.6, 5.9, 6])], ids=str)
def test_a_lattice_of_tenths_survives_rounding(measure):
    work = jq.Scaled(base=jq.Geometric(mean=2), factor=0.1)
    queue = jq.LindleyQueue(work, jq.Deterministic(value=0.3), buffer=6)
    answer = sampled(queue, measure, rel_error=0.02)
    assert answer.method == "exponential_tilt"
    assert_agrees(answer, jq.exact(queue, measure).value)


# By transform inversion.
@pytest.mark.slow
@pytest.mark.parametrize(("level", "truth", "method"), [(10, 0.100022, "plain"), (1000, 9.78231e-5, "hazard_twist")])
def test_heavy_tails_with_no_geometric_sum(level, truth, method):
    answer = sampled(LOMAX, jq.Tail(level))
    assert answer.method == method
    assert_agrees(answer, truth)
    assert relative_half_width(answer) <= 0.05


@pytest.mark.slow
def test_a_common_event_that_lies_mostly_beyond_the_deepest_stratum():
    queue = mg1(jq.Lomax(alpha=1.3, scale=1), 0.7)
    assert_agrees(sampled(queue, jq.Tail(300), method="hazard_twist"), jq.exact(queue, jq.Tail(300)).value)


@pytest.mark.slow
@pytest.mark.parametrize(("drain", "jump", "chance", "level"), [(18, 460, 2e-6, 15), (4, 700, 1e-7, 200)])
def test_a_remainder_that_ends_at_the_largest_jump(drain, jump, chance, level):
    """The formula ends too late under a large drain, and too soon beside a large usual backlog."""
    parts = jq.Geometric(mean=3.51), jq.Deterministic(value=jump)
    queue = jq.LindleyQueue(jq.Mixture(weights=(1 - chance, chance), components=parts), jq.Deterministic(value=drain))
    truth = jq.exact(queue, jq.Tail(level)).value
    runs = [sampled(queue, jq.Tail(level), seed=seed) for seed in range(16)]
    errors = [(run.value - truth) / run.std_error for run in runs]
    assert abs(np.mean(errors)) < 3 / math.sqrt(len(runs))


@pytest.mark.slow
def test_capped_arrivals_overflow_by_several_at_once():
    levels = [150, 450, 750]
    assert_agrees(sampled(CAPPED, jq.Tail(levels)), jq.exact(CAPPED, jq.Tail(levels)).value)


@pytest.mark.parametrize(("drain", "buffer"), [(2, 100), (0.5, 10)], ids=["stable", "overloaded"])
@pytest.mark.parametrize("measure", [jq.LossRate(), jq.Full(), jq.Tail([3, 9])], ids=str)
def test_finite_buffers_match_the_markov_chain(drain, buffer, measure):
    queue = jq.LindleyQueue(ZETA, jq.Deterministic(value=drain), buffer)
    assert_agrees(sampled(queue, measure), jq.exact(queue, measure).value)


def test_an_unstable_queue_is_refused_with_its_load():
    unstable = mg1(jq.Exponential(mean=3), 1.25)
    for verb in (jq.estimate, jq.asymptotic, jq.exact, jq.bounds):
        with pytest.raises(jq.InputError, match=r"load is 1\.25.*above 3"):
            verb(unstable, jq.Tail(1))


def test_work_that_never_exceeds_the_drain_never_queues():
    answer = sampled(jq.LindleyQueue(jq.Capped(base=jq.Exponential(mean=1), cap=1), ONE), jq.Tail(0))
    assert (answer.value, answer.steps) == (0, 0)


@pytest.mark.parametrize(("queue", "method"), [(LOMAX, "conditional_monte_carlo"), (LOMAX, "exponential_tilt")])
def test_a_method_that_does_not_apply_is_refused(queue, method):
    with pytest.raises(jq.InputError, match=f"{method} needs"):
        sampled(queue, jq.Tail(10), method=method)


@pytest.mark.slow
def test_a_question_of_hours_returns_what_is_known(x64):
    """A limit on steps stands in for the clock."""
    queue, measure = jq.LindleyQueue(jq.Lomax(alpha=1.05, scale=0.05), LOMAX.drain), jq.Tail(1e20)

    def after(steps):
        run = dataclasses.replace(checked_run(0, math.inf), most_steps=steps)
        return Driver("sampling")(*checked_question(queue, measure), checked_rule(0.02, 0.95), run)

    # So far out, only the mean of the drain counts.
    limit = jq.exact(jq.LindleyQueue(queue.work, jq.Exponential(mean=queue.drain.mean)), measure).value
    early, later = after(100), after(3e6)
    assert (early.reliable, early.method) == (False, "bounds")
    assert 0 < early.low < limit < early.high == early.value
    assert not later.reliable
    assert later.low < limit < later.high, later


def test_forward_simulation_matches_exact_answers():
    levels = np.array([0, 5])
    answer = jq.simulate(MM1, jq.Tail(levels), paths=100, horizon=100_001)
    assert_agrees(answer, 0.8 * np.exp(-0.2 * levels))
    assert (answer.averages.shape, answer.steps) == ((100, 2), 10_000_100)
    queue = jq.LindleyQueue(jq.Geometric(mean=2), jq.Deterministic(value=3), buffer=4)
    for measure in (jq.Loss(), jq.Full()):
        assert_agrees(jq.simulate(queue, measure, paths=100, horizon=50_000), jq.exact(queue, measure).value)


def test_a_path_does_not_depend_on_how_many_run_beside_it():
    few, many = (jq.simulate(MM1, jq.Tail(2), paths=paths, horizon=50).averages for paths in (70, 300_000))
    np.testing.assert_array_equal(few, many[:70])


@given(buffer=st.floats(0, 10), horizon=st.integers(1, 5000), seed=st.integers(0, 1000))
def test_a_sample_path_follows_the_recursion(buffer, horizon, seed):
    queue = jq.LindleyQueue(jq.Exponential(mean=0.9), ONE, buffer)
    path = jq.sample_path(queue, horizon=horizon, seed=seed)
    unbounded = path.backlog[:-1] + path.rate[:-1] - 1
    np.testing.assert_allclose(path.backlog[1:], np.clip(unbounded, 0, buffer), atol=1e-6)
    np.testing.assert_allclose(np.diff(path.lost), np.maximum(unbounded - buffer, 0), atol=1e-6)
    first = jq.simulate(queue, jq.LossRate(), paths=1, horizon=horizon, seed=seed).value
    assert path.lost[-1] == pytest.approx(first * horizon, rel=1e-5, abs=1e-5)


@pytest.mark.slow
def test_capacity_scales_the_drain():
    design = designed_by_sampling(mg1(jq.Exponential(mean=1), 2), jq.Tail(170), 0.8 * math.exp(-34))
    assert isinstance(design.queue.drain, jq.Exponential)
    assert 1.25 <= design.queue.capacity < 1.25 * 1.02
    delayed = designed_by_sampling(mg1(jq.Exponential(mean=1), 2), jq.Delay(16), 0.8 * math.exp(-4))
    assert 1.25 <= delayed.queue.capacity < 1.25 * 1.02


def test_the_surrogate_falls_at_every_capacity():
    queues = [jq.LindleyQueue(LOMAX.work, jq.Gamma(shape=2, scale=scale)) for scale in np.geomspace(0.6, 1e12, 15)]
    logs = [jq.asymptotic(queue, jq.Tail(100), method="smooth", log=True) for queue in queues]
    assert np.all(np.diff(logs) < 1e-3)
    assert logs[-1] < math.log(1e-20)


def test_capacity_for_the_loss_of_light_tailed_work():
    design = designed_by_sampling(jq.LindleyQueue(MM1.work, MM1.drain, 20), jq.Loss(), 1e-7)

    def loss(drain):
        """By Wald's identity, since the walk's overshoot at either boundary is exponential."""
        load, decay = 1 / drain, math.exp(-20 * (1 - 1 / drain))
        return (1 - load) * load * decay / (1 - load**2 * decay)

    assert loss(design.queue.capacity) < 1e-7 < loss(design.queue.capacity / 1.02)


def test_a_reserve_is_the_level_that_meets_a_target():
    queue = mg1(jq.Lomax(alpha=2, scale=1), 0.8)
    design = designed_by_sampling(queue, jq.Tail(1), 4e-9, vary="level")
    assert 1e9 <= design.measure.level < 1.07e9
    with pytest.raises(jq.InputError, match='vary="level"'):
        designed_by_sampling(queue, jq.Tail(1), 1e-6, vary="buffer")


def test_the_buffer_of_a_lattice_queue():
    queue = jq.LindleyQueue(ZETA, jq.Deterministic(value=2), 100)
    assert 100 <= designed_by_sampling(queue, jq.LossRate(), 7.4122e-6, vary="buffer").queue.buffer < 107
