import math

import jax
import numpy as np
import pytest
from helpers import assert_gradients_match, near, pareto_flows, pareto_sources
from oracles import activity_periods
from scipy import stats

import jaxq as jq

pytestmark = pytest.mark.usefixtures("x64")


def excess(alpha, x):
    return x ** (1 - alpha) / alpha


@pytest.mark.slow
def test_activity_periods_and_their_increments_match_a_simulation():
    rng, flows = np.random.default_rng(0), pareto_flows(0.1, 1.5, rate=2)
    lengths, flow_times = activity_periods(0.1, 1 + rng.pareto(1.5, 8_000_000), rng)
    for seen, formula in (
        (lengths > 500, flows.activity_tail(500)),
        (2 * flow_times - 1.5 * lengths > 500, flows.activity_increment_tail(500, capacity=1.5)),
    ):
        assert seen.sum() == near(formula * len(seen), abs=4 * math.sqrt(seen.sum()))
    integral = np.trapezoid(flows.activity_tail(time := np.geomspace(500, 1e14, 5000)), time)
    assert flows.activity_tail(500, integrated=True) == near(integral, rel=1e-3)
    with pytest.raises(jq.InputError, match=r"below 2\.6"):
        flows.activity_increment_tail(500, capacity=3)


def test_theorems_10_4_16_and_10_4_17():
    arrivals, rate, capacity, x = 0.1, 2, 1.5, 1e4
    link, load = jq.FluidQueue(pareto_flows(arrivals, 1.5, rate), capacity), arrivals * rate * 3
    integral = 2 / math.sqrt(x / (rate + load - capacity))
    assert jq.asymptotic(link, jq.Tail(x)) == near(arrivals * rate / (capacity - load) * integral)
    at_starts = jq.asymptotic(link, jq.Tail(x), method="on_starts")
    assert at_starts == near(arrivals * (rate / (capacity - load) - 1) * integral)
    with pytest.warns(jq.AssumptionWarning, match="one flow fills"):
        jq.asymptotic(jq.FluidQueue(link.traffic, 2.3), jq.Tail(x), method="on_starts")
    with pytest.raises(jq.InputError, match=r"falls like x\^-1\.5"):
        jq.asymptotic(jq.FluidQueue(link.traffic, 5), jq.Tail(x))


@pytest.mark.parametrize(("count", "beta"), [(20, 4.14), (25, 48.04)])
def test_example_10_4_18(count, beta):
    link = jq.SlottedQueue(jq.OnOff(jq.DiscretePareto(alpha=3), jq.Geometric(mean=20), 2, count), 3)
    assert 2e12 * jq.asymptotic(link, jq.Tail(1e6), method="poisson_limit") == near(beta, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["large_buffer", "smooth"])
def test_the_loss_of_flows_is_the_poisson_limit_of_that_of_sources(method):
    flows = jq.FluidQueue(pareto_flows(), 4.6, 400)
    sources = jq.FluidQueue(pareto_sources(1.8, 100_000 - 2.25, 1, 100_000), 4.6, 400)
    found, limit = (jq.asymptotic(link, jq.Loss(), method=method) for link in (flows, sources))
    assert found == near(limit, rel=2e-3)
    if method == "large_buffer":
        assert found == near(0.65 * (2.25 * excess(1.8, 400 / 0.65)) ** 3 / 6 / 2.25)
        assert_gradients_match(lambda link: jq.asymptotic(link, jq.Loss(), log=True), flows)


@pytest.mark.parametrize("headroom", [0.3, 0.95])
def test_the_bounds_hold_the_true_asymptote(headroom):
    link, x = jq.SlottedQueue(pareto_flows(), 2.25 + headroom), 1e6
    found, truth = jq.bounds(link, jq.Tail(x)), jq.asymptotic(link, jq.Tail(x))
    assert found.asymptotic
    assert found.low == near(2.25 * excess(1.8, x / (1 - headroom)))
    assert found.high == near((2.25 + 2.25 / headroom) * excess(1.8, x))
    assert found.low < truth < found.high
    as_printed_in_35 = 2.25 * (1 + headroom) ** -0.8 * excess(1.8, x)
    assert (as_printed_in_35 > truth) == (headroom > 0.9)


def test_the_lower_bound_with_several_long_flows_and_another_rate():
    count = np.arange(200)
    constant = stats.poisson.pmf(count, 2.25) @ (count // 3) ** 3
    found = jq.bounds(jq.SlottedQueue(pareto_flows(rate=4), 4 * 4.6), jq.Tail([4e3, 4e6]))
    np.testing.assert_allclose(found.low, constant * excess(1.8, np.array([1e3, 1e6]) / 0.65) ** 3)


@pytest.mark.parametrize(
    ("law", "headroom", "low", "high"),
    [
        (jq.Pareto(alpha=1.5, minimum=1), 0.5, 1, 1),
        (jq.Pareto(alpha=1.5, minimum=1), 2.5, 1, 3),
        (jq.Pareto(alpha=1.5, minimum=1), 7.5, 7.5 - 2, 8),
        (jq.LogNormal(mu=0, sigma=1), 2.5, 1, 3),
        (jq.Weibull(shape=0.6, scale=1), 2.5, 1, min((2 + i) / (i - 0.5) ** 0.6 for i in range(1, 99))),
        (jq.Geometric(mean=3), 2.5, 0, 1),
    ],
)
def test_bounds_on_the_exponent(law, headroom, low, high):
    link = jq.SlottedQueue(jq.Flows(1, law, 1), float(law.mean) + headroom)
    assert tuple(jq.bounds(link, jq.Tail(1), of="exponent")) == near((low, high))


@pytest.mark.slow
def test_classes_pool_and_the_heaviest_dominates():
    link = jq.SlottedQueue(pareto_flows(0.5, 1.5) + pareto_flows(2, 3), 4.5 + 0.4)
    found = jq.bounds(link, jq.Tail(1e12))
    assert found.low == near(1.5 * excess(1.5, 1e12 / 0.6))
    assert found.low < jq.asymptotic(link, jq.Tail(1e12)) < found.high
    lows = jax.vmap(lambda capacity: jq.bounds(jq.SlottedQueue(link.traffic, capacity), jq.Tail(1e12)).low)
    assert lows(np.array([4.9, 7.0]))[0] == near(found.low)
    with pytest.raises(jq.InputError, match="with one rate"):
        jq.bounds(jq.SlottedQueue(pareto_flows() + pareto_flows(rate=2), 9), jq.Tail(1))
