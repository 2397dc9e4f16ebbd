"""Links and servers whose overflow takes too many events to follow each."""

import math

import jax
import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, mg1, near, pareto_flows, pareto_sources, sampled
from scipy import stats

import jaxq as jq
from jaxq.kernels.cohorts import binomial

ONE = jq.Exponential(mean=1)
CROWD = jq.FluidQueue(exponential_sources(400, off=2), 185.5, 15)
PACKETS = jq.Mixture(weights=[0.5, 0.5], components=[jq.Deterministic(value=60), jq.Deterministic(value=1500)])


@pytest.mark.parametrize(("trials", "chance"), [(7, 0.3), (40, 0.95), (10**6, 2e-6), (300, 0.4), (10**6, 0.01)])
def test_counts_follow_the_binomial_law(trials, chance):
    uniform = ((np.arange(200_000) + 0.5) / 200_000).astype(np.float32)
    counts = np.asarray(jax.jit(binomial)(uniform, 0 * uniform + trials, 0 * uniform + chance), float)
    law = stats.binom(trials, chance)
    assert (counts.mean(), counts.var()) == (near(law.mean(), 0, 1e-3 * law.std()), near(law.var(), 3e-3))
    for level in law.isf([0.5, 0.1, 0.01]):
        assert (counts > level).mean() == near(law.sf(level), 0.02)


@pytest.mark.parametrize(
    ("queue", "measure"),
    [
        (CROWD, jq.Loss()),
        pytest.param(jq.FluidQueue(CROWD.traffic, 175.5), jq.Tail([10, 25]), marks=pytest.mark.slow),
        pytest.param(jq.FluidQueue(jq.Flows(200, ONE, 1), 265.5, 12), jq.Full(), marks=pytest.mark.slow),
    ],
)
def test_the_time_grid_agrees_with_exact(queue, measure):
    assert_agrees(jq.estimate(queue, measure, method="time_grid"), jq.exact(queue, measure).value)


@pytest.mark.slow
def test_the_time_grid_agrees_with_the_twist_under_power_tails():
    link = jq.FluidQueue(pareto_flows(25, alpha=1.4), 140.5, 20)
    by_events = jq.estimate(link, jq.Loss(), method="hazard_twist")
    assert_agrees(jq.estimate(link, jq.Loss(), method="time_grid"), by_events.value, by_events.std_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("traffic", "active", "capacity"),
    [
        (pareto_sources(1.5, 57, 1, 10**6), stats.binom(10**6, 0.05), 51_200.5),
        (pareto_flows(100_000 / 3, 1.5), stats.poisson(100_000), 101_800.5),
    ],
)
def test_the_largest_crowds_with_no_buffer_lose_what_their_counts_say(traffic, active, capacity):
    beyond = np.arange(math.ceil(capacity), capacity + 3000)
    found = jq.estimate(jq.FluidQueue(traffic, capacity, 0), jq.LossRate())
    assert found.method == "time_grid"
    assert_agrees(found, (beyond - capacity) @ active.pmf(beyond))


@pytest.mark.slow
def test_a_crowd_is_sized_and_differentiated():
    link = jq.FluidQueue(jq.Flows(700, ONE, 1), 820.5, 20)
    design = jq.dimension(link, jq.Loss(), 1e-7, method="sampling")
    assert design.estimate.method == "time_grid"
    assert 0.6e-7 < jq.exact(design.queue, jq.Loss()).value <= 1e-7
    found = jq.sensitivity(link, jq.Loss(), parameters="buffer")
    up, down = (jq.exact(link._resized(820.5, 20 * math.exp(own)), jq.Loss()).value for own in (0.01, -0.01))
    slope = found.elasticities["buffer"]
    assert found.estimate.method == "time_grid"
    assert slope.value == near(math.log(up / down) / 0.02, 0, 4 * slope.std_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "measure"),
    [
        (jq.FluidQueue(jq.CompoundPoisson(0.998 / 780, PACKETS), 1, 4e6), jq.Loss()),
        (jq.FluidQueue(jq.CompoundPoisson(0.99, jq.Lomax(alpha=2.7, scale=1.7)), 1, 30_000), jq.Loss()),
    ],
)
def test_small_jumps_as_noise_agree_with_exact(queue, measure):
    found = sampled(queue, measure)
    assert found.method == "jump_diffusion"
    assert_agrees(found, jq.exact(queue, measure).value)


@pytest.mark.slow
@pytest.mark.parametrize("level", [400, 2000])
def test_a_light_tailed_climb_costs_the_same_at_any_level(level):
    found = sampled(mg1(ONE, 0.99), jq.Tail(level))
    assert_agrees(found, 0.99 * math.exp(-0.01 * level))
    assert found.steps < 5000 * found.paths


@pytest.mark.parametrize(
    ("queue", "method", "remedy"),
    [
        (jq.LindleyQueue(ONE, jq.Exponential(mean=2), 5), "time_grid", 'Use "auto"'),
        (CROWD, "jump_diffusion", 'Use "auto"'),
        (jq.FluidQueue(pareto_sources(count=10**5), 2e4, 5), "hazard_twist", "Replace the smoothest classes"),
    ],
)
def test_a_method_that_does_not_suit_is_refused(queue, method, remedy):
    with pytest.raises(jq.InputError, match=remedy):
        jq.estimate(queue, jq.Loss(), method=method)
