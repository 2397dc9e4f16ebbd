import dataclasses
import math

import numpy as np
import pytest
from helpers import CYCLE, assert_agrees, near, pareto_flows, pareto_sources, relative_half_width, sampled

import jaxq as jq
from jaxq.estimation.sources import flows as streams


@pytest.mark.slow
def test_heavy_tailed_flows_match_a_long_independent_forward_run():
    assert_agrees(sampled(jq.FluidQueue(pareto_flows(), 4.6, 40), jq.Loss()), 3.756e-5, 9.3e-7)
    assert_agrees(sampled(jq.FluidQueue(pareto_flows(), 4.6), jq.Tail(40)), 1.693e-4, 4e-6)


@pytest.mark.slow
def test_a_tail_that_one_long_flow_makes_follows_theorem_10_4_17():
    link, measure = jq.FluidQueue(pareto_flows(0.1), 0.6), jq.Tail(2000)
    answer = sampled(link, measure)
    assert_agrees(answer, float(jq.asymptotic(link, measure)), 0.02 * answer.value)


def test_exact_matches_the_spectral_solution_for_exponential_flows():
    flows = jq.Flows(4, jq.Exponential(mean=1), 1)
    assert jq.exact(jq.FluidQueue(flows, 7.5, 35), jq.Loss()).value == near(1.65997e-10, rel=1e-5)
    assert jq.exact(jq.FluidQueue(flows, 7.5), jq.Tail(35)).value == near(6.42414e-10, rel=1e-5)


@pytest.mark.slow
def test_two_classes_in_slots_match_the_chain():
    """Two classes of one law are one class, which keeps the chain small."""
    classes = jq.Flows(0.3, jq.Exponential(mean=1), 1) + jq.Flows(0.7, jq.Exponential(mean=1), 1)
    for capacity, buffer, measure in ((2, 3, jq.Tail(1)), (3, 12, jq.Loss())):
        truth = jq.exact(jq.SlottedQueue(jq.Flows(1, jq.Exponential(mean=1), 1), capacity, buffer), measure).value
        assert_agrees(sampled(jq.SlottedQueue(classes, capacity, buffer), measure, rel_error=0.03), truth)


@pytest.mark.slow
def test_running_out_of_room_changes_nothing(monkeypatch):
    link = jq.FluidQueue(pareto_flows(22), 62, 2)
    roomy = sampled(link, jq.Loss())
    forward = jq.simulate(link, jq.Loss(), paths=64, horizon=2000)
    assert_agrees(roomy, forward.value, forward.std_error)
    original = streams.flow_walk
    monkeypatch.setattr(streams, "flow_walk", lambda *given: dataclasses.replace(original(*given), room=32))
    monkeypatch.setattr("jaxq.kernels.sources.flows._ROOMS", (32, original(link.traffic.parts, 62.0, 62.5).room))
    assert sampled(link, jq.Loss()).value == near(roomy.value, rel=1e-6)
    assert jq.simulate(link, jq.Loss(), paths=64, horizon=2000).value == near(forward.value, rel=1e-6)


@pytest.mark.slow
def test_a_mixture_of_every_kind():
    traffic = pareto_sources(1.6, 20, 1) + pareto_flows(0.5, 1.9) + CYCLE
    link = jq.FluidQueue(traffic, 6, 5)
    forward = jq.simulate(link, jq.Loss(), paths=256, horizon=5e4)
    assert_agrees(sampled(link, jq.Loss(), rel_error=0.03), forward.value, forward.std_error)
    rare = sampled(jq.FluidQueue(traffic, 8.3, 100), jq.Loss())
    assert rare.reliable
    assert rare.value < 1e-10
    assert relative_half_width(rare) <= 0.05


@pytest.mark.slow
def test_flows_start_in_their_stationary_state_and_have_their_autocovariance():
    flows = pareto_flows(alpha=3)
    first = jq.simulate(jq.FluidQueue(flows, 1e-9, 0), jq.LossRate(), paths=20_000, horizon=1e-6).averages
    assert first.mean() == near(1.5, abs=4 * math.sqrt(1.5 / 20_000))
    assert first.var() == near(flows.autocovariance(0), abs=4 * math.sqrt(6 / 20_000))
    path = jq.sample_path(jq.FluidQueue(flows, 3), horizon=50_000)
    rate = path.rate[np.searchsorted(path.time, np.arange(50_000), side="right") - 1]
    assert np.cov(rate[1:], rate[:-1])[0, 1] == near(flows.autocovariance(1), abs=4 * math.sqrt(4 / 50_000))


def test_hurst_parameters():
    assert [pareto_flows(alpha=alpha).hurst for alpha in (1.2, 2.5)] == [0.9, 0.5]
    assert (pareto_flows() + pareto_sources(1.4) + CYCLE).hurst == near(0.8)


def test_too_many_flows_to_follow_are_refused():
    with pytest.raises(jq.InputError, match=r"room for 35,000.*Only estimate goes further"):
        jq.simulate(jq.FluidQueue(pareto_flows(20_000), 46_000, 10), jq.Loss(), paths=64, horizon=1)
