import jax
import numpy as np
import pytest
from helpers import designed_by_sampling, exponential_sources, pareto_sources, sampled
from oracles import replay_loss, spectral

import jaxq as jq
from jaxq.dimensioning.problem.axis import Axis
from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.dimensioning.surrogate.roots import log_formula


def test_example_1_is_not_sized_into_the_hole_of_the_theorem():
    design = designed_by_sampling(jq.FluidQueue(pareto_sources(), 5, 1000), jq.Loss(), 1e-9)
    assert 9.2 < design.queue.capacity < 9.5
    assert (design.estimate.reliable, design.formula) == (True, "smooth")
    assert design.estimate.high <= 1e-9
    by_formula = jq.FluidQueue(pareto_sources(), design.formula_sizes["capacity"], 1000)
    assert jq.asymptotic(by_formula, jq.Loss(), method="smooth") == pytest.approx(1e-9, rel=1e-4, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "size"), [("capacity", 5.0), ("capacity", 9.3), ("buffer", 1000.0)])
def test_the_slope_that_guides_a_search_is_the_derivative_of_the_formula(x64, kind, size):
    axis = Axis(Setup(jq.FluidQueue(pareto_sources(), 5, 1000), (jq.Loss(),)), Variable(kind), 1e-9)
    value, slope = map(float, jax.value_and_grad(lambda at: jq.asymptotic(*axis.at(at), method="smooth"))(size))
    assert log_formula(axis, np.log(size)) == pytest.approx((np.log(value), size * slope / value), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("capacity", "buffer", "which", "vary", "slack"),
    [
        (8.5, 20, 0, "capacity", 1.02),
        (8.5, 20, 0, "buffer", 1.07),
        (8.5, 3, 1, "buffer", 1.07),
    ],
)
def test_light_tails(capacity, buffer, which, vary, slack):
    link, measure = jq.FluidQueue(exponential_sources(), capacity, buffer), [jq.LossRate(), jq.Full()][which]
    design = designed_by_sampling(link, measure, spectral(20, 1, 2.5, 1, capacity, buffer)[which], vary=vary)
    assert 1 <= getattr(design.queue, vary) / getattr(link, vary) < slack


@pytest.mark.slow
def test_a_flat_loss_curve_gets_a_narrower_check():
    source = jq.OnOff(jq.Lomax(alpha=1.3, scale=1), jq.Exponential(mean=20), rate=3)
    design = designed_by_sampling(jq.FluidQueue(source, 1, 100), jq.Loss(), 0.142711)  # the loss at capacity 1.5
    assert 1.5 <= design.queue.capacity < 1.5 * 1.02


@pytest.mark.slow
def test_a_buffer_given_as_a_delay_follows_the_capacity():
    design = designed_by_sampling(jq.FluidQueue(exponential_sources(), 1), jq.LossRate(), 1e-6, buffer_delay=0.5)
    capacity, buffer = design.queue.capacity, design.queue.buffer
    assert buffer == pytest.approx(0.5 * capacity)
    assert (
        spectral(20, 1, 2.5, 1, capacity, buffer)[0] < 1e-6 < spectral(20, 1, 2.5, 1, capacity / 1.02, buffer / 1.02)[0]
    )


def test_the_ends_of_the_range():
    assert (
        designed_by_sampling(jq.FluidQueue(exponential_sources(), 15.5), jq.Loss(), 1e-3, vary="buffer").queue.buffer
        == 0
    )
    design = designed_by_sampling(jq.FluidQueue(pareto_sources(), 1, 0), jq.Loss(), 1e-20)
    assert design.queue.capacity == pytest.approx(20, rel=0.005)
    assert design.estimate.high <= 1e-20
    assert 3 <= designed_by_sampling(jq.FluidQueue(jq.Constant(4), 1, 1), jq.Loss(), 0.25).queue.capacity < 3.06


def test_a_target_that_cannot_be_met_says_how_near_one_can_get():
    with pytest.raises(jq.TargetError, match=r"overloaded.*0\.212.*capacity"):
        designed_by_sampling(jq.FluidQueue(exponential_sources(), 4.5), jq.Loss(), 1e-3, vary="buffer")


def test_an_unfinished_search_is_not_a_design():
    with pytest.raises(jq.TargetError, match=r"^target: the time ran out"):
        designed_by_sampling(jq.FluidQueue(pareto_sources(), 5, 1000), jq.Loss(), 1e-9, max_seconds=1e-9)


@pytest.fixture(scope="module")
def trace():
    rng = np.random.default_rng(0)
    return jq.Trace(np.cumsum(rng.pareto(1.5, 20_000)), rng.integers(40, 1500, 20_000))


def test_replay_matches_a_plain_loop(trace):
    answer = sampled(jq.FluidQueue(trace, 600, 5000), jq.Loss())
    assert answer.value == pytest.approx(replay_loss(trace.times, trace.sizes, 600, 5000), rel=1e-10)
    assert (answer.reliable, answer.std_error) == (True, 0)


def test_replay_measures_time_near_the_top():
    link = jq.FluidQueue(jq.Trace([0, 1, 10], [4, 4, 1]), 1, 5)
    assert sampled(link, jq.Full(within=2)).value == pytest.approx(0.3)
    assert sampled(link, jq.LossRate()).value == pytest.approx(0.2)


@pytest.mark.parametrize("vary", ["capacity", "buffer"])
def test_a_trace_is_sized_exactly(trace, vary):
    design = designed_by_sampling(jq.FluidQueue(trace, 600, 5000), jq.Loss(), 1e-2, vary=vary)
    loss = replay_loss(trace.times, trace.sizes, design.queue.capacity, design.queue.buffer)
    assert 0.9999e-2 < loss <= 1e-2
    assert design.estimate.reliable


def test_a_target_finer_than_the_trace_is_said_to_be(trace):
    design = designed_by_sampling(jq.FluidQueue(trace, 600, 5000), jq.Loss(), 1e-9, extrapolate=False)
    assert not design.estimate.reliable
    assert "finer than the trace can resolve" in design.estimate.notes[0]


def test_a_buffer_smaller_than_the_packets_cannot_be_made_up_for(trace):
    with pytest.raises(jq.TargetError, match="largest arrival is 1499"):
        designed_by_sampling(jq.FluidQueue(trace, 600, 500), jq.Loss(), 1e-2)


def test_a_trace_that_arrives_at_the_capacity_keeps_a_full_buffer_full():
    link = jq.FluidQueue(jq.Trace([0, 1, 2], [10, 5, 5], [1, 1, 1]), 5, 1)
    assert sampled(link, jq.Full()).value == pytest.approx(2.8 / 3)
    tenths = jq.FluidQueue(jq.Trace([0, 0.1, 0.2], [1, 0.5, 0.5], [0.1, 0.1, 0.1]), 5, 0.1)
    assert sampled(tenths, jq.Full()).value == pytest.approx(2.8 / 3)
    assert sampled(jq.FluidQueue(link.traffic, 5), jq.Tail([4, 5])).value == pytest.approx([2.2 / 3, 0])
