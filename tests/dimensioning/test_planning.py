"""Joint designs, catalogues, admission and frontiers, against exact solutions."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import JOBS, designed_by_sampling, exponential_sources, near, pareto_sources
from oracles import replay_loss, spectral
from scipy import optimize

import jaxq as jq
from jaxq import progress
from jaxq.dimensioning.search.line import line_search
from jaxq.dimensioning.search.oracle import Unfinished

LINK = jq.FluidQueue(exponential_sources(), 8.5, 20)
WAITS = jq.LindleyQueue(jq.Exponential(mean=1), jq.Exponential(mean=2))
BOTH, PRICES = ("capacity", "buffer"), {"capacity": 1, "buffer": 0.1}
RESERVE = {"vary": ("capacity", "level"), "cost": (1, 0.1)}


def loss_rate(capacity, buffer, count=20):
    return spectral(count, 1, 2.5, 1, capacity, buffer)[0]


def least_level(drain, target):
    """Of the M/M/1 queue `WAITS`."""
    return math.log(1 / drain / target) / (1 - 1 / drain)


def least_cost(target, cost=lambda drain, level: drain + 0.1 * level):
    return optimize.minimize_scalar(lambda drain: cost(drain, least_level(drain, target)), bounds=(1.01, 20)).fun


@pytest.fixture(scope="module")
def trace():
    rng = np.random.default_rng(0)
    return jq.Trace(np.cumsum(rng.pareto(1.5, 2000)), rng.integers(40, 1500, 2000))


@pytest.mark.slow
def test_the_cheapest_design_and_the_price_of_a_tighter_target():
    design = designed_by_sampling(WAITS, jq.Tail(0), 1e-9, **RESERVE)
    assert design.measure.level >= least_level(design.queue.capacity, 1e-9)
    assert 1 <= design.cost / least_cost(1e-9) < 1.02
    assert design.cost == near(design.sizes["capacity"] + 0.1 * design.sizes["level"])
    assert design.checks[0].binds
    assert design.checks[0].tenfold_cost == near(least_cost(1e-10), rel=0.02)
    assert design.formula_sizes["capacity"] == near(design.sizes["capacity"], rel=0.25)


@pytest.mark.slow
def test_any_rising_cost_and_a_limit():
    def cost(drain, level):
        return jnp.sqrt(drain) + level**2 / 1000

    design = designed_by_sampling(WAITS, jq.Tail(0), 1e-9, vary=RESERVE["vary"], cost=cost, tolerance=0.04)
    assert 1 <= design.cost / least_cost(1e-9, lambda *sizes: float(cost(*sizes))) < 1.04
    design = designed_by_sampling(WAITS, jq.Tail(0), 1e-9, limits={"capacity": (None, 1.5)}, **RESERVE)
    assert design.sizes["capacity"] <= 1.5
    assert 1 <= design.cost / (1.5 + 0.1 * least_level(1.5, 1e-9)) < 1.02


@pytest.mark.slow
def test_a_budget_buys_a_smaller_probability():
    design = designed_by_sampling(WAITS, jq.Tail(0), 1e-3, budget=least_cost(1e-6), tolerance=0.05, **RESERVE)
    assert 0.95 <= design.cost / least_cost(1e-6) <= 1
    assert 1e-6 < design.checks[0].target < 1e-5
    with pytest.raises(jq.TargetError, match=r"budget: the cheapest design .* costs 3\."):
        designed_by_sampling(WAITS, jq.Tail(0), 1e-3, budget=2, **RESERVE)


@pytest.mark.slow
def test_a_loss_is_met_by_capacity_and_buffer_together():
    def buffer(capacity):
        """By Takács's formula for the finite dam, with `JOBS`."""
        load = 0.5 / capacity
        return math.log(load + (1 - load) / 1e-6) / (1 - load)

    design = designed_by_sampling(jq.FluidQueue(JOBS, 1), jq.Loss(), 1e-6, vary=BOTH, cost=PRICES)
    assert design.queue.buffer >= buffer(design.queue.capacity)
    best = optimize.minimize_scalar(lambda capacity: capacity + 0.1 * buffer(capacity), bounds=(0.51, 20)).fun
    assert design.cost < 1.02 * best


@pytest.mark.slow
def test_of_several_targets_one_binds():
    design = designed_by_sampling(LINK, [jq.LossRate(), jq.Full()], [loss_rate(8.5, 20), 1e-3])
    assert 8.5 <= design.queue.capacity < 8.5 * 1.02
    assert [check.binds for check in design.checks] == [True, False]
    assert design.checks[1].estimate.high < 1e-3


@pytest.mark.slow
def test_targets_out_of_reach_say_which_and_how_near():
    with pytest.raises(jq.TargetError, match=r"LossRate at most 1e-12 cannot be met within the limits") as caught:
        designed_by_sampling(LINK, jq.LossRate(), 1e-12, limits={"capacity": (None, 7.5)})
    nearest = float(str(caught.value).split("The nearest is ")[1].split()[0])
    assert nearest == near(loss_rate(7.5, 20), rel=0.15)
    with pytest.raises(jq.TargetError, match=r"Delay\(1\) at most 1e-09 conflicts with LossRate .* at buffer 2"):
        designed_by_sampling(LINK, [jq.LossRate(), jq.Delay(1)], [loss_rate(8.5, 20), 1e-9], vary="buffer")


@pytest.mark.slow
def test_the_cheapest_pair_on_offer():
    speeds, buffers = {7: 10, 8.5: 14, 10: 25, 12: 30}, {2: 0, 5: 1, 20: 6, 40: 17}
    design = designed_by_sampling(LINK, jq.LossRate(), 1e-7, options={"capacity": speeds, "buffer": buffers})
    passing = [(speeds[c] + buffers[b], c, b) for c in speeds for b in buffers if loss_rate(c + 1e-9, b) <= 1e-7]
    assert (design.cost, design.queue.capacity, design.queue.buffer) == min(passing)
    with pytest.raises(jq.TargetError, match=r"none meets every target. The nearest is capacity 7\.5"):
        designed_by_sampling(LINK, jq.LossRate(), 1e-9, options={"capacity": [6.5, 7.5]})


@pytest.mark.slow
def test_the_most_sources_that_fit():
    design = designed_by_sampling(LINK, jq.LossRate(), 1e-5, vary="count")
    count = design.sizes["count"]
    assert loss_rate(8.5, 20, count) < 1e-5 < loss_rate(8.5, 20, count + 1)
    assert design.queue.traffic == exponential_sources(count)


@pytest.mark.slow
def test_the_region_that_two_classes_share():
    jobs = jq.CompoundPoisson(0.1, jq.Exponential(mean=1))
    region = jq.frontier(jq.FluidQueue(jobs + jobs, 1), jq.Tail(20), 1e-5, vary="arrival_rate_2", at=[0.1, 0.3, 0.7])
    most = optimize.brentq(lambda load: load * math.exp(-20 * (1 - load)) - 1e-5, 0.1, 0.9)
    assert (region.against, region.at.tolist()) == ("arrival_rate_1", [0.1, 0.3])
    assert np.all((region.sizes <= most - region.at) & (region.sizes > 0.98 * (most - region.at)))
    assert region.reliable
    assert "At arrival_rate_1 0.7" in region.notes[0]


@pytest.mark.slow
def test_the_frontier_lies_between_the_mean_and_the_peak():
    curve = jq.frontier(LINK, jq.LossRate(), 1e-6, at=[20, 0, 2])
    assert (curve.at.tolist(), curve.mean_rate, curve.peak_rate) == ([0, 2, 20], near(20 / 3.5), 20)
    for buffer, capacity in zip(curve.at[1:], curve.sizes[1:], strict=True):
        assert loss_rate(capacity, buffer) < 1e-6 < loss_rate(capacity / 1.02, buffer)
    assert curve.sizes[0] > curve.sizes[1]


@pytest.mark.slow
def test_a_joint_design_for_a_trace(trace):
    def cost(buffer):
        return 0.01 * buffer + designed_by_sampling(jq.FluidQueue(trace, 1, buffer), jq.Loss(), 0.01).queue.capacity

    design = designed_by_sampling(jq.FluidQueue(trace, 1), jq.Loss(), 0.01, vary=BOTH, cost=(1, 0.01))
    assert replay_loss(trace.times, trace.sizes, design.queue.capacity, design.queue.buffer) <= 0.01
    assert design.cost < 1.02 * min(map(cost, np.geomspace(3e3, 1e5, 7)))


@pytest.mark.slow
def test_many_links_by_formula_in_one_call(x64):
    def link(buffer, capacity=1):
        return jq.FluidQueue(pareto_sources(), capacity, buffer)

    def capacity(buffer):
        return jq.dimension_by_formula(link(buffer), jq.Loss(), 1e-9)

    buffers = np.geomspace(1, 1e5, 700)
    found, slopes = np.array(jax.jit(jax.vmap(jax.value_and_grad(capacity)))(buffers))
    for buffer, size in zip(buffers[::50], found[::50], strict=True):
        assert jq.asymptotic(link(buffer, size), jq.Loss(), method="smooth") == near(1e-9, rel=2e-3)
    assert np.trapezoid(slopes * buffers, np.log(buffers)) == near(found[-1] - found[0], rel=1e-3)


def test_a_search_that_never_levels_off_is_not_an_answer():
    assert line_search(lambda x: abs(x - 2.2), [0], (-9, 9), 0.01) == pytest.approx(2.2, abs=0.02)
    with pytest.raises(Unfinished):
        line_search(lambda x: -x, [0], (-1e9, 1e9), 0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": BOTH}, "cost: it is missing"),
        ({"vary": BOTH, "cost": {"capacity": 1}}, "buffer has no price"),
        ({"vary": BOTH, "cost": (1, -1)}, "is negative"),
        ({"vary": ("count", "buffer"), "cost": (1, 1)}, "varies alone"),
        ({"vary": "arrival_rate"}, "has no Flows"),
        ({"limits": {"capacity": (9, 8)}}, "the least, 9, is above the most, 8"),
        ({"limits": {"buffer": (1, 2)}}, "buffer does not vary"),
        ({"options": {"capacity": []}}, "is empty"),
        ({"budget": 5}, "there is no cost"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jq.InputError, match=message):
        designed_by_sampling(LINK, jq.Loss(), 1e-6, **arguments)


@pytest.mark.slow
def test_a_target_with_room_does_not_bind_in_an_overload_that_ends(trace):
    replayed = jq.FluidQueue(trace, 1), [jq.Tail(trace.sizes.sum() / 2), jq.Tail(trace.sizes.sum())]
    design = designed_by_sampling(*replayed, [0.1, 0.5])
    assert (design.queue.utilisation > 1, [check.binds for check in design.checks]) == (True, [True, False])
    design = designed_by_sampling(WAITS, [jq.Tail(20, at=20), jq.Tail(40, at=20)], [0.01, 0.5])
    assert (design.queue.utilisation > 1, [check.binds for check in design.checks]) == (True, [True, False])


@pytest.mark.slow
def test_the_price_of_a_tighter_target_does_not_depend_on_the_clock(monkeypatch):
    def tenfold_cost():
        return designed_by_sampling(WAITS, jq.Tail(20), 1e-6, cost=[1], max_seconds=math.inf).checks[0].tenfold_cost

    def slow_down(line):
        if line.startswith("a tenth"):
            monkeypatch.setattr(time, "monotonic", lambda: real() + 1e6)

    usual, real = tenfold_cost(), time.monotonic
    with progress.watching(slow_down):
        assert tenfold_cost() == usual > 0
