import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import JOBS, ONE, ZETA, exponential_sources, near

import jaxq as jq
from jaxq.kernels.sampler import traced_sampler

KEY = jax.random.key(1)


def exponential(mean):
    return jq.Exponential(mean=mean)


def link(capacity=10.0, buffer=11.0, rate=1.0, on=1.0):
    return jq.FluidQueue(exponential_sources(on=on, rate=rate), capacity, buffer)


class Trains(jq.SemiMarkov):
    more: float

    def phases(self):
        return [(0.0, exponential(4)), (1.0, exponential(1)), (0.0, exponential(1e-6))]

    def transitions(self):
        return [[0, 1, 0], [1 - self.more, 0, self.more], [0, 1, 0]]


@pytest.fixture(scope="module")
def loss():
    return jq.estimator(link(), jq.Loss())


def assert_holds(found, truth):
    log_value, error = map(float, found)
    assert abs(math.expm1(math.log(truth) - log_value)) <= 4 * error


def exact_gradient(truth, point):
    steps = 1e-4 * np.eye(len(point))
    return [math.log(truth(*(point + own)) / truth(*(point - own))) / 2e-4 for own in steps]


@pytest.mark.slow
def test_it_is_a_pure_function_and_a_pytree(loss):
    value, error = loss(link(), KEY, with_error=True)
    assert (isinstance(value, jax.Array), value.dtype) == (True, jnp.float32)
    assert abs(value - jq.exact(link(), jq.Loss()).value) <= 4 * error < 0.08 * value
    again = jax.tree.map(lambda leaf: leaf, loss)
    assert again(link(), jax.random.PRNGKey(1), with_error=True) == (value, error)
    assert loss(link(), jax.random.key(2), with_error=True)[0] != value


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"capacity": 9}, {"buffer": 20}, {"rate": 0.9}, {"on": 1.2}])
def test_it_follows_each_parameter(loss, change):
    found = loss(link(**change), KEY, log=True, with_error=True)
    assert found[1] < 0.1
    assert_holds(found, jq.exact(link(**change), jq.Loss()).value)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"capacity": 5}, {"capacity": 18}, {"on": 3}, {"buffer": 200}])
def test_far_away_the_error_shows_it(loss, change):
    found = loss(link(**change), KEY, log=True, with_error=True)
    assert found[1] > 0.1
    if found[1] < math.inf:
        assert_holds(found, jq.exact(link(**change), jq.Loss()).value)


def test_evident_answers_are_exact(loss):
    assert loss(link(capacity=20), KEY, with_error=True) == (0, 0)


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda f: f(jq.FluidQueue(exponential_sources(count=21), 10, 11), KEY), "queue"),
        (lambda f: f(link(), 7), "key"),
        (lambda f: f(link(buffer=math.inf), KEY), "buffer"),
        (lambda f: f(jax.tree.map(lambda leaf: -leaf, link()), KEY), "Exponential.mean"),
        (lambda _: jq.estimator(link(), jq.Loss(), paths=0), "paths"),
        (lambda _: jq.estimator(link(), jq.Tail([1, 2])), "measure"),
        (lambda _: jq.estimator(link(capacity=20), jq.Loss()), "queue"),
        (lambda _: jq.estimator(link(), jq.Loss(), max_seconds=1e-9), "max_seconds"),
        (lambda _: jq.estimator(jq.FluidQueue(jq.Stable(1.5, 1), 2), jq.Tail(9)), "traffic"),
        (lambda _: jq.estimator(jq.FluidQueue(jq.Trace([0, 1], [5, 5]), 1, 1), jq.Loss()), "queue"),
    ],
)
def test_bad_input_is_refused(loss, call, field):
    with pytest.raises(jq.InputError) as caught:
        call(loss)
    assert caught.value.field == field


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_and_calls_nothing_back(loss):
    @jax.jit
    def sweep(f, capacities):
        return jax.vmap(lambda capacity: f(link(capacity), KEY, log=True))(capacities)

    capacities = jnp.array([9.5, 10.5, -1.0])
    *found, outside = sweep(loss, capacities).tolist()
    assert found == near([loss(link(float(own)), KEY, log=True, with_error=True)[0] for own in capacities[:2]])
    assert math.isnan(outside)
    assert "callback" not in sweep.lower(loss, capacities).as_text()
    with pytest.raises(jq.InputError, match="first derivatives"):
        jax.grad(jax.grad(lambda capacity: loss(link(capacity), KEY)))(10.0)


def fading(capacity, leaving, rate):
    return jq.FluidQueue(jq.MarkovFluid([[-leaving, leaving, 0], [0, -2, 2], [3, 0, -3]], [0, rate, 2]), capacity)


def trains(more, capacity):
    return jq.FluidQueue(Trains(more=more, count=10), capacity, 14)


def with_truth(queue, measure, point, exactly=None):
    return queue, measure, np.array(point, float), lambda *at: jq.exact((exactly or queue)(*at), measure).value


GRADIENTS = {
    "on/off": with_truth(link, jq.Loss(), (10, 11, 1, 1)),
    "lindley": with_truth(
        lambda shape, gap: jq.LindleyQueue(jq.Gamma(shape=shape, scale=0.5), exponential(gap)), jq.Tail(28), (2, 2)
    ),
    "markov": with_truth(fading, jq.Tail(28), (2.8, 1, 5)),
    "cells": with_truth(lambda p: jq.SlottedQueue(jq.DBMAP([[[0.8 - p]], [[0.2]], [[p]]]), 1, 10), jq.Loss(), (0.1,)),
    "flows": with_truth(lambda n, d: jq.FluidQueue(jq.Flows(n, exponential(d), 1), 8.5, 8), jq.Loss(), (2, 1)),
    "power tail": with_truth(
        lambda alpha, capacity: jq.FluidQueue(jq.CompoundPoisson(0.3, jq.Pareto(alpha=alpha, minimum=1)), capacity),
        jq.Tail(3e5),
        (2.5, 1),
    ),
    "power tail, strata": with_truth(
        lambda alpha, capacity: jq.FluidQueue(
            [jq.CompoundPoisson(0.15, jq.Pareto(alpha=alpha, minimum=1))] * 2, capacity
        ),
        jq.Tail(30),
        (6.5, 1),
    ),
    "brownian": with_truth(lambda m, s: jq.FluidQueue(jq.Brownian(m, s), 1, 10), jq.LossRate(), (0, 1)),
    # A train is one burst of a longer mean.
    "semi-markov": with_truth(
        trains,
        jq.Loss(),
        (0.3, 5.5),
        lambda more, capacity: jq.FluidQueue(exponential_sources(10, 1 / (1 - more), 4), capacity, 14),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients_match_differences_of_exact(name):
    queue, measure, point, truth = GRADIENTS[name]
    f = jq.estimator(queue(*point), measure)
    value, gradient = jax.jit(jax.value_and_grad(lambda at: f(queue(*at), KEY, log=True)))(tuple(point.tolist()))
    assert 1e-11 < truth(*point) < 1e-7
    assert (float(value), list(gradient)) == (
        near(math.log(truth(*point)), 0, 0.06),
        near(exact_gradient(truth, point), 0.1),
    )


@pytest.mark.slow
def test_a_mode_that_was_never_tuned_for_shows_in_the_error():
    def beside_a_rare_class(rate):
        return jq.FluidQueue(exponential_sources(10) + exponential_sources(1, 50, 1e11, rate), 6, 5)

    f = jq.estimator(beside_a_rare_class(0.01), jq.Loss())
    for rate in (0.02, 1e5):
        truth = jq.exact(beside_a_rare_class(rate), jq.Loss()).value
        assert_holds(f(beside_a_rare_class(rate), KEY, log=True, with_error=True), truth)
    assert truth > 10 * jq.exact(beside_a_rare_class(0.01), jq.Loss()).value


@pytest.mark.slow
def test_in_64_bits_on_a_lattice_of_measured_sizes(x64):
    def server(values, buffer):
        return jq.LindleyQueue(jq.Empirical(values=values), ONE, buffer)

    f = jq.estimator(server([0, 0, 0, 0, 1, 3], 20), jq.Loss(), paths=20_000)
    found = f(server([0, 0, 0, 0, 1, 3], 25), KEY, log=True, with_error=True)
    assert (f.paths, found[0].dtype) == (20_480, jnp.float64)
    assert_holds(found, jq.exact(server([0, 0, 0, 0, 1, 3], 25), jq.Loss()).value)
    assert math.isnan(f(server([0, 0, 0, 0, 1, 4], 25), KEY, with_error=True)[0])


@pytest.mark.parametrize(
    "law",
    [ZETA, jq.Mixture(weights=[1 - 1e-6, 1e-6], components=[JOBS.size, jq.Pareto(alpha=3, minimum=1000)])],
    ids=["atoms", "gap"],
)
def test_a_traced_table_keeps_the_mean_and_the_tail(law, x64):
    hazards = np.linspace(0, 40, 400_001)[:-1] + 5e-5
    values = np.asarray(jax.jit(lambda law: traced_sampler(law).value(hazards.astype(np.float32)))(law), float)
    assert values @ np.exp(-hazards) * 1e-4 == near(law.mean, 1e-3)
    for level in (2.5, 50.5, 1200.5):
        assert hazards[np.argmax(values > level)] == near(-law.log_survival(level), 0, 2e-3)
