"""What every formula must do over a grid of loads and levels, eagerly and under tracing."""

import itertools
import math
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import near
from hypothesis import given, strategies as st

import jaxq as jq

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::jaxq.AssumptionWarning")]
E, LOMAX = jq.Exponential, jq.Lomax(alpha=2.5, scale=1.5)
SOURCES = jq.OnOff(LOMAX, E(mean=9), rate=2.1, count=5)


def link(traffic, kind=jq.FluidQueue):
    return lambda load, buffer: kind(traffic, float(traffic.mean_rate) / load, buffer)


# Each takes a load and a buffer.
QUEUES = {
    "M/M/1": lambda load, buffer: jq.LindleyQueue(E(mean=load), E(mean=1), buffer),
    "M/G/1": lambda load, buffer: jq.LindleyQueue(LOMAX, E(mean=1 / load), buffer),
    "Poisson": link(jq.CompoundPoisson(1, E(mean=1))),
    "heavy jumps": link(jq.CompoundPoisson(1, LOMAX)),
    "Brownian": link(jq.Brownian() + jq.Constant(1)),
    "one source": link(jq.OnOff(LOMAX, E(mean=29), rate=30)),
    "sources": link(SOURCES),
    "flows": link(jq.Flows(0.3, LOMAX, 3)),
    "Markov": link(jq.MarkovFluid(generator=[[-1, 1], [30, -30]], rates=[0.5, 16])),
    "cells": link(jq.DBMAP([[[0.9]], *[[[0.0]]] * 19, [[0.1]]]), jq.SlottedQueue),
    "tandem": lambda load, _: jq.TandemQueue(jq.CompoundPoisson(1, LOMAX), [2 / load, 1 / load]),
}
METHODS = "large_buffer", "smooth", "many_sources", "on_starts", "poisson_limit", "bounds"
LOADS, LEVELS = np.array([0.13, 0.37, 0.61, 0.83, 0.97, 1, 1.01, 5]), np.array([0.3, 5, 40, 900])


def formula_for(name, method, is_loss):
    def formula(load, level):
        question = (QUEUES[name](load, level), jq.Loss()) if is_loss else (QUEUES[name](load, math.inf), jq.Tail(level))
        return jnp.stack([*jq.bounds(*question)] if method == "bounds" else [jq.asymptotic(*question, method=method)])

    return formula


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "is_loss"),
    [case for case in itertools.product(QUEUES, (False, True)) if case != ("tandem", True)],
)
def test_formulas_are_in_range_monotone_and_alike_when_traced(name, is_loss):
    answered = []
    for method in METHODS:
        formula = formula_for(name, method, is_loss)
        try:
            eager = formula(LOADS[2], LEVELS[2])
        except jq.InputError:
            continue
        answered.append(method)
        with_slopes = jax.jit(lambda *at, own=formula: (own(*at), jnp.stack(jax.jacfwd(own, (0, 1))(*at))))
        grid = np.array([[with_slopes(load, level)[0] for level in LEVELS] for load in LOADS])
        most = math.inf if is_loss and name == "Brownian" else 1
        assert np.all((grid >= 0) & (grid <= most)), method
        assert np.all(grid[1:] >= grid[:-1] * (1 - 1e-6)) or method == "bounds", method
        assert np.all(grid[:, 1:] <= grid[:, :-1] * (1 + 1e-6)), method
        assert is_loss or np.all(grid[LOADS >= 1] == 1), method
        assert grid[2, 2] == near(np.asarray(eager), rel=1e-6), method
        # Near full load, the last bit of the load moves the many-sources formula's second difference by 2e-6.
        rounding = 1e-5 if method == "many_sources" else 1e-6
        for row in 0, 4, 7:
            with suppress(jq.InputError):
                assert grid[row, 1] == near(np.asarray(formula(LOADS[row], LEVELS[1])), rel=rounding), method
        at = np.array([LOADS[2], LEVELS[2]])
        steps = [(with_slopes(*(at + own))[0] - with_slopes(*(at - own))[0]) / 2e-4 for own in np.diag(1e-4 * at)]
        # The many-sources formula finds its time scale on a grid, to about a third of a percent in the slope.
        rel = 1e-2 if method == "many_sources" else 1e-4
        assert np.asarray(with_slopes(*at)[1]) * at[:, None] == near(np.array(steps), rel=rel), method
        assert most == math.inf or np.isfinite(with_slopes(5.0, 5.0)[1]).all(), method
    assert "smooth" in answered


OUT_OF_DOMAIN = {
    "a negative mean": (lambda x: jq.LindleyQueue(E(mean=x), E(mean=2)), 1.0, -1.0),
    "an infinite mean": (lambda x: jq.LindleyQueue(jq.Lomax(alpha=x, scale=1), E(mean=2)), 2.5, 0.5),
    "weights": (lambda x: jq.LindleyQueue(jq.Mixture(weights=[0.5, x], components=[LOMAX] * 2), E(mean=2)), 0.5, 0.2),
    "a negative rate": (lambda x: jq.FluidQueue(jq.CompoundPoisson(x, LOMAX), 2), 1.0, -1.0),
    "a negative capacity": (lambda x: jq.FluidQueue(jq.CompoundPoisson(1, LOMAX), x), 2.0, -2.0),
}


@pytest.mark.parametrize("name", OUT_OF_DOMAIN)
def test_a_traced_parameter_outside_its_domain_gives_no_number(name):
    queue, *both = OUT_OF_DOMAIN[name]
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda x: jq.asymptotic(queue(x), jq.Tail(50)))))(jnp.array(both))
    assert np.isnan(found).tolist() == [[False, True]] * 2


@jax.jit
def pareto_with_slope(shape, x):
    return jax.value_and_grad(lambda own: jq.GeneralizedPareto(shape=own, scale=1).log_survival(x))(shape)


@given(st.sampled_from([0.0, 1e-300, -1e-12, 1e-7, -7e-4, 8e-4, 0.3]), st.floats(0.01, 30))
def test_the_generalized_pareto_is_smooth_through_shape_0(shape, x):
    (above, _), (below, _) = (pareto_with_slope(shape + step, x) for step in (1e-6, -1e-6))
    assert pareto_with_slope(shape, x)[1] == near((above - below) / 2e-6, rel=1e-5)
    assert pareto_with_slope(0.0, x) == near((-x, x**2 / 2), rel=1e-12)
