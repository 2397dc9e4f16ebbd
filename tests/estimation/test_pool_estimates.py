import math

import jax
import numpy as np
import pytest
from helpers import assert_agrees, near, sampled

import jaxq as jq
from jaxq.estimation.pools.problem import pool_problem
from jaxq.estimation.pools.search import longest_stretch
from jaxq.model import checked_question

ONE, TWO = jq.Exponential(mean=1), jq.Exponential(mean=2)
CENTRE = jq.ServerPool(2.8, ONE, 4)
SELDOM_LONG = jq.Mixture(weights=[0.99, 0.01], components=[jq.Exponential(mean=0.6), jq.Exponential(mean=40)])
SLOWING = [1 / (0.6 + 0.05 * busy) for busy in range(1, 9)]
WITH_EXACT = {
    "many servers": (jq.ServerPool(400, ONE, 500), jq.Wait(0.1)),
    "bursty arrivals": (jq.ServerPool(jq.Gamma(shape=0.4, scale=1), ONE, 4), jq.Wait(20)),
    "regular arrivals": (jq.ServerPool(jq.Deterministic(value=0.4), ONE, 4), jq.Wait(8)),
    "long jobs": (jq.ServerPool(1.5, SELDOM_LONG, 4), jq.Wait(120)),
    "response": (jq.ServerPool(3.5, ONE, 4), jq.Response(40)),
    "room": (jq.ServerPool(2.5, SELDOM_LONG, 8, 40), jq.Loss()),
    "waits in a room": (jq.ServerPool(3, ONE, 4, 30), jq.Wait(5)),
    "no room": (jq.ServerPool(8, jq.Lomax(alpha=1.3, scale=0.3), 30, 0), jq.Loss()),
    "patience": (jq.ServerPool(1, ONE, 8, patience=TWO), jq.Loss()),
    "overloaded": (jq.ServerPool(10, ONE, 8, patience=TWO), jq.Wait(2)),
    "speeds": (jq.ServerPool(3, ONE, 8, speed=SLOWING), jq.Wait(3)),
}


@pytest.mark.slow
def test_a_surge_is_estimated_and_named():
    found = sampled(CENTRE, jq.Wait(16))
    assert_agrees(found, jq.exact(CENTRE, jq.Wait(16)).value)
    assert (found.modes[0].causes[0].kind, found.modes[0].share) == ("surge", near(1, 0.05))


@pytest.mark.parametrize(("servers", "load", "wait"), [(1000, 0.954, 0.4), (10_000, 0.98, 0.08)])
def test_the_search_finds_the_surge_of_a_large_pool(servers, load, wait, x64):
    """The queue grows to servers · wait, with the rates of arrival and of service swapped."""
    pool, measure = checked_question(jq.ServerPool(load * servers, ONE, servers), jq.Wait(wait))
    modes = pool_problem(pool, measure, longest_stretch(pool, measure)).modes
    likeliest = max(filter(None, modes), key=lambda mode: mode.rough)
    assert 0.5 < likeliest.window.time / (wait / (1 - load)) < 2
    assert 0.1 < likeliest.rough / jq.exact(pool, measure).value < 20


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXACT)
def test_the_twist_agrees_with_exact(name):
    found = sampled(*WITH_EXACT[name], rel_error=0.1)
    assert_agrees(found, jq.exact(*WITH_EXACT[name]).value)
    assert name != "long jobs" or "jobs at once" in found.modes[0].description


@pytest.mark.slow
def test_a_wait_far_longer_than_a_full_room_takes_is_right_or_not_reliable():
    pool, measure = jq.ServerPool(3, ONE, 4, 8), jq.Wait(8)
    found = jq.estimate(pool, measure, method="sampling", max_seconds=20)
    assert not found.reliable or abs(found.value - jq.exact(pool, measure).value) < 4 * found.std_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pool", "measure"),
    [
        (jq.ServerPool(1.2, jq.Lomax(alpha=2.2, scale=1.2), 4), jq.Wait([0, 4])),
        (jq.ServerPool(3, jq.LogNormal(mu=-0.5, sigma=1), 8, speed=SLOWING), jq.Response(9)),
        (jq.ServerPool(jq.Weibull(shape=0.7, scale=0.3), SELDOM_LONG, 4, 6, jq.Deterministic(value=3)), jq.Loss()),
    ],
)
def test_the_twist_agrees_with_forward_simulation(pool, measure):
    plain = jq.simulate(pool, measure, paths=64, horizon=30_000)
    assert_agrees(sampled(pool, measure, rel_error=0.1), plain.value, plain.std_error)


@pytest.mark.parametrize(
    ("pool", "measure"),
    [
        (CENTRE, jq.Wait([0, 2])),
        (CENTRE, jq.Response([0.5, 4])),
        pytest.param(jq.ServerPool(95, ONE, 100, 70, TWO), jq.Loss(), marks=pytest.mark.slow),
        pytest.param(jq.ServerPool(7, ONE, 8, 3, speed=SLOWING), jq.Wait(0.2), marks=pytest.mark.slow),
    ],
)
def test_forward_simulation_agrees_with_exact(pool, measure):
    assert_agrees(jq.simulate(pool, measure, paths=64, horizon=50_000 / pool.arrivals), jq.exact(pool, measure).value)


def test_a_sample_path_is_the_recursion():
    path, free = jq.sample_path(CENTRE, horizon=300), np.zeros(4)
    for time, wait, size in zip(path.time, path.backlog, path.rate, strict=True):
        assert wait == near(max(free.min() - time, 0), 0, 1e-5)
        free[free.argmin()] = max(free.min(), time) + size
    assert (290 < path.time[-1] <= 300, path.backlog.any()) == (True, True)


def test_a_log_is_replayed_with_a_room_and_speeds():
    log = jq.Trace([0, 1, 1.5, 2, 9, 20], [4, 2, 1, 1, 2, 2])
    # The first has had 2 when the second comes. They both end at 3, and the third alone half a unit later.
    pool = jq.ServerPool(log, None, 2, waiting_room=1, speed=[2, 1])
    assert jq.estimate(pool, jq.Loss()).value == near(1 / 6)
    assert jq.estimate(pool, jq.Wait([1.4, 1.5])).value.tolist() == near([1 / 5, 0])
    assert jq.estimate(pool, jq.Response([0.9, 1, 2, 2.9, 3])).value.tolist() == near([1, 3 / 5, 1 / 5, 1 / 5, 0])


@pytest.mark.slow
def test_the_formula_is_smooth_in_the_servers(x64):
    def formula(servers, rate=10.0):
        return jq.asymptotic(jq.ServerPool(rate, ONE, servers), jq.Wait(2), log=True)

    truths = [math.log(jq.exact(jq.ServerPool(10, ONE, own), jq.Wait(2)).value) for own in (14, 15)]
    assert [formula(14), formula(15)] == near(truths, 0, 0.1)
    assert jax.grad(formula)(14.5) == near(truths[1] - truths[0], 0.03)
    assert jax.vmap(formula)(np.array([9.0, 10.0])).tolist() == [0, 0]


@pytest.mark.slow
def test_elasticities_match_differences_of_exact():
    found = jq.sensitivity(CENTRE, jq.Wait(10), parameters=["speed", "time"], rel_error=0.2)
    up, down = (jq.exact(jq.ServerPool(2.8, ONE, 4, speed=math.exp(own)), jq.Wait(10)).value for own in (1e-4, -1e-4))
    assert_agrees(found.elasticities["speed"], math.log(up / down) / 2e-4, 1e-3)
    assert_agrees(found.elasticities["time"], -12.0, 1e-3)
    assert found.formula_elasticities["time"] == near(-12, 0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jq.estimate(jq.ServerPool(14, ONE, 14), jq.Wait(1)), "Give at least 15"),
        (lambda: jq.ServerPool(1, ONE, 2.5), "servers: 2.5 is not a whole number"),
        (lambda: jq.ServerPool(1, ONE, 3, speed=[1, 1]), "2 speeds for 3 servers"),
        (lambda: jq.ServerPool(1, ONE, 3, waiting_room=-1), "waiting_room"),
        (lambda: jq.ServerPool(1, None, 3), "service: it is missing"),
        (lambda: jq.ServerPool(jq.Trace([0, 1], [1, 1]), ONE, 3), "Give None"),
        (lambda: jq.estimate(CENTRE, jq.Loss()), "no job is lost"),
        (lambda: jq.estimate(CENTRE, jq.Tail(3)), "Ask for Wait"),
        (lambda: jq.estimate(jq.LindleyQueue(ONE, TWO), jq.Wait(3)), "ask for Tail"),
        (lambda: jq.estimate(CENTRE, jq.Wait(3), method="time_grid"), "not for a pool"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(jq.InputError, match=words):
        call()
