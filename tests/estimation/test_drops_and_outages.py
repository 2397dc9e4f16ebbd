import math

import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, near, sampled

import jaxq as jq
from jaxq.estimation.sources.base import Setting
from jaxq.estimation.sources.markov import MarkovSpec, _index_of

ONE = jq.Deterministic(value=1)
LINES = jq.MarkovFluid([[-0.02, 0.02], [2, -2]], [6.5, 1])
SOURCES = exponential_sources(12, off=4)


def bucket(size, rate=20):
    return jq.FluidQueue(jq.CompoundPoisson(rate, ONE), 30, size, drop="whole")


def test_a_token_bucket_of_one_is_erlangs_loss_system():
    assert jq.estimate(bucket(1), jq.Loss()).value == near(0.4)
    assert jq.estimate(bucket(0.9), jq.Loss()).value == near(1)
    assert [jq.estimate(bucket(own), jq.Loss()).value > 1e-3 for own in (8, 9)] == [True, False]


@pytest.mark.parametrize("size", [4.5, 30])
def test_equal_sizes_are_lost_as_the_infinite_buffer_says(size):
    beyond, load = jq.exact(jq.FluidQueue(bucket(1).traffic, 30), jq.Tail(size - 1)).value, 2 / 3
    assert jq.exact(bucket(size), jq.Loss()).value == near((1 - load) * beyond / (1 - load * beyond), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [jq.Loss(), jq.Tail([0, 4])])
def test_any_sizes_agree_with_forward_simulation(measure):
    traffic = jq.CompoundPoisson(0.5, jq.Lomax(alpha=1.6, scale=0.6)) + jq.CompoundPoisson(0.7, ONE)
    link = jq.FluidQueue(traffic, 1, 6.3, drop="whole")
    assert_agrees(jq.simulate(link, measure, paths=128, horizon=30_000), jq.estimate(link, measure).value)


@pytest.mark.slow
def test_a_bucket_is_sized():
    assert math.ceil(jq.dimension(bucket(1), jq.Loss(), 1e-3, vary="buffer").queue.buffer) == 9


def test_a_trace_loses_whole_arrivals():
    trace = jq.Trace([0, 1, 2, 3], [3, 4, 1, 2])
    lost = [jq.estimate(jq.FluidQueue(trace, 1, 4, drop), jq.Loss()).value for drop in ("excess", "whole")]
    assert lost == near([3 / 10, 4 / 10])


def test_outages_under_steady_input_are_an_on_off_source():
    link, source = jq.FluidQueue(jq.Constant(4), LINES, 20), exponential_sources(1, 0.5, 50, 5.5)
    expected = jq.exact(jq.FluidQueue(source, 2.5, 20), jq.LossRate()).value
    assert (jq.exact(link, jq.Loss()).value, link.utilisation) == (
        near(expected / 4, 1e-5),
        near(4 / (6.5 - 5.5 / 101)),
    )


@pytest.mark.slow
def test_outages_are_sampled_named_and_sized():
    link = jq.FluidQueue(SOURCES, LINES, 25)
    found = sampled(link, jq.Loss())
    assert_agrees(found, jq.exact(link, jq.Loss()).value)
    assert "the capacity in state 2" in found.modes[0].description
    design = jq.dimension(link, jq.Loss(), 1e-9).queue
    assert np.divide(*design.capacity.rates) == near(6.5)
    assert 0.7e-9 < jq.exact(design, jq.Loss()).value <= 1e-9


def lines(failing, mending, rates):
    """Each of three states leads only to its neighbours."""
    moves = np.diag(failing, 1) + np.diag(mending, -1)
    return jq.MarkovFluid(moves - np.diag(moves.sum(1)), rates)


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        jq.FluidQueue(exponential_sources(4, 1, 1), lines([1e-4, 4e-5], [0.25, 0.5], [5, 2.4, 0.01]), 20),
        jq.FluidQueue(exponential_sources(4, 2.2, 3.4), lines([1.5e-6, 0.03], [0.1, 1.8], [2.55, 1.58, 0.003]), 30),
    ],
    ids=["the sources finish what an outage began", "the sources overflow with no outage"],
)
def test_a_tenth_of_the_answer_beside_an_outage_is_not_missed(link):
    """One run may miss it by chance. A proposal that lacks it misses it in most, and with a narrow interval."""
    truth, runs = jq.exact(link, jq.Loss()).value, [sampled(link, jq.Loss(), seed=seed) for seed in range(10)]
    for run in runs:
        assert_agrees(run, truth)


def test_free_twins_enter_an_outage_and_leave_it_for_a_lesser_one_within_a_window(x64):
    """An outage takes 41 to fill the buffer, and the chain may be in the lesser one before and after."""
    link = jq.FluidQueue(exponential_sources(9, 0.36, 1.44), lines([3e-5, 1e-4], [0.12, 0.27], [4.8, 1.7, 0.01]), 73)
    (spec,) = MarkovSpec.of(link._steadied().traffic.parts[1:], Setting(rise=73.0))
    places = {own.states: place for place, own in enumerate(spec.sets)}
    leaving = 1 / spec.walk.mean_stays.reshape(-1, 3)
    twin = spec.defensive(np.append(_index_of(places[(2,)], 0), spec.nominal[1:]))[-1]
    assert leaving[int(twin[0]), 1] - 0.12 > 0.5 / 41
    steep = _index_of(places[1, 2], int(np.searchsorted(spec.set_tilts, 0.11)), is_free=True)
    assert 0.5 / 41 < leaving[steep, 2] < 2 / 41


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda: jq.FluidQueue(SOURCES, 3, 5, drop="whole"), "FluidQueue.drop"),
        (lambda: jq.FluidQueue(SOURCES, 3, 5, drop="all"), "FluidQueue.drop"),
        (lambda: jq.FluidQueue(jq.Trace([0, 1], [1, 1]), LINES), "FluidQueue.capacity"),
        (lambda: jq.estimate(jq.FluidQueue(SOURCES, LINES), jq.Delay(1)), "measure"),
        (lambda: jq.estimate(bucket(3), jq.Loss(), method="hazard_twist"), "method"),
        (lambda: jq.asymptotic(bucket(3), jq.Loss()), "queue"),
    ],
)
def test_what_has_no_answer_is_refused(call, field):
    with pytest.raises(jq.InputError) as caught:
        call()
    assert caught.value.field == field
