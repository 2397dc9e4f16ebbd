import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_gradients_match, exponential_sources, pareto_sources
from oracles import pareto_terms, spectral

import jaxq as jq

METHODS = ["large_buffer", "smooth"]


def link_of(classes, capacity, buffer):
    return jq.FluidQueue([pareto_sources(alpha, off, rate, n) for n, rate, alpha, off in classes], capacity, buffer)


def test_example_1_matches_equation_4_1():
    p = 0.012 * 1.3 / (0.012 * 1.3 + 0.3)
    excess = 3 * 2 + 7 * 2 * p - 5
    full = math.comb(10, 3) * (p / (1.3 * 1000**0.3) * excess**0.3) ** 3
    link = jq.FluidQueue(pareto_sources(), 5, 1000)
    assert jq.asymptotic(link, jq.Full()) == pytest.approx(full, rel=1e-6)
    assert jq.asymptotic(link, jq.LossRate()) == pytest.approx(full * excess, rel=1e-6)
    assert jq.asymptotic(link, jq.Loss(), log=True) == pytest.approx(math.log(full * excess / (20 * p)), rel=1e-6)
    assert jq.asymptotic(link, jq.Loss()).dtype == jnp.float32


def test_one_source_with_any_subexponential_period():
    source = jq.OnOff(jq.Weibull(shape=0.5, scale=1), jq.Exponential(mean=8), rate=3)
    assert jq.asymptotic(jq.FluidQueue(source, 2, 100), jq.Full()) == pytest.approx(0.2 * 11 * math.exp(-10))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("classes", "capacity", "buffer", "most", "rel"),
    [
        ([(20, 1, 1.4, 30), (5, 4, 1.9, 20)], 9.5, 5000, None, 1e-9),
        ([(200, 1 + 0.37 * i, 1.3 + 0.1 * i, 3000 + 500 * i) for i in range(5)], 6.3, 300, 10, 0.01),
        ([(60, 1, 1.4, 30), (70, 1.7, 1.6, 25), (50, 2.9, 1.9, 20)], 75, 100, None, 0.05),
    ],
    ids=["listed", "5 classes of 200", "many long periods"],
)
def test_several_classes_match_brute_force(classes, capacity, buffer, most, rel, method):
    truth = pareto_terms(classes, capacity, buffer, minimal=method == "large_buffer", most=most)
    found = jq.asymptotic(link_of(classes, capacity, buffer), jq.LossRate(), method=method)
    assert found == pytest.approx(truth, rel=rel, abs=0)


def test_lighter_classes_count_by_their_mean():
    light = exponential_sources(5, rate=0.7) + jq.OnOff(jq.Weibull(shape=0.5, scale=1), jq.Exponential(mean=2), 1)
    mixed = jq.asymptotic(jq.FluidQueue(pareto_sources() + light + jq.Constant(0.25), 6.75, 1000), jq.LossRate())
    assert mixed == pytest.approx(
        float(jq.asymptotic(jq.FluidQueue(pareto_sources(), 5, 1000), jq.LossRate())), rel=1e-6
    )


def test_the_smooth_formula_has_no_hole_below_a_critical_rate():
    link = jq.FluidQueue(pareto_sources(), 6.68, 1000)
    assert jq.asymptotic(link, jq.Loss()) == pytest.approx(3.0e-9, rel=0.02)
    assert jq.asymptotic(link, jq.Loss(), method="smooth") == pytest.approx(5.586e-7, rel=0.2)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("formula", "link"),
    [
        (lambda q: jq.asymptotic(q, jq.Loss(), log=True), link_of([(20, 1, 1.4, 30), (5, 4, 1.9, 20)], 9.5, 500)),
        (
            lambda q: jq.asymptotic(q, jq.Loss(), log=True),
            link_of([(200, 1 + 0.37 * i, 1.5, 3e3) for i in range(3)], 4, 50),
        ),
        (
            lambda q: jq.asymptotic(q, jq.Full(), method="smooth", log=True),
            jq.FluidQueue(
                jq.OnOff(jq.Weibull(shape=0.5, scale=1), jq.Gamma(shape=2, scale=4), 1, 9)
                + jq.OnOff(jq.LogNormal(mu=0.2, sigma=1.5), jq.Lomax(alpha=2, scale=20), 2, 3),
                5,
                40,
            ),
        ),
        (lambda q: jnp.log(jnp.prod(jnp.array([*jq.bounds(q, jq.Loss())]))), link_of([(2, 2, 1.5, 10)], 3, 50)),
    ],
    ids=["theorem", "merged", "smooth", "bounds"],
)
def test_gradients_match_finite_differences(formula, link):
    assert_gradients_match(formula, link)


@pytest.mark.slow
@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize("sources", [pareto_sources(), exponential_sources()], ids=["pareto", "exponential"])
def test_gradients_are_finite_wherever_a_search_can_go(sources, is_double):
    def formula(capacity, buffer):
        return jq.asymptotic(jq.FluidQueue(sources, capacity, buffer), jq.Loss(), method="smooth", log=True)

    critical = [m * sources.rate + (1 - m / sources.count) * sources.mean_rate for m in range(sources.count)]
    with jax.enable_x64(is_double):
        grid = jnp.meshgrid(jnp.array([*np.linspace(0.01, 19.99, 50), *critical]), jnp.array([0, 1e-6, 1, 1e3, 1e15]))
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(formula, argnums=(0, 1))))(*map(jnp.ravel, grid))
    assert np.isfinite([values, *gradients]).all()


def test_a_concrete_queue_works_inside_jit():
    link = jq.FluidQueue(pareto_sources(), 5, 1000)
    assert jax.jit(lambda x: x * jq.asymptotic(link, jq.Loss()))(2.0) == pytest.approx(7.2e-5, rel=0.02)


@pytest.mark.parametrize(
    ("sources", "capacity", "cause"),
    [
        (pareto_sources(alpha=2, off=8), 2 * 2 + 8 * 0.4, "critical"),
        (pareto_sources(), 0.5, "mean rate"),
        (exponential_sources(), 8.5, "light"),
        (pareto_sources(count=1) + exponential_sources(), 12, "lighter ones"),
    ],
)
def test_no_number_is_given_outside_the_assumptions(sources, capacity, cause):
    with pytest.raises(jq.InputError, match=f"{cause}.*estimate"):
        jq.asymptotic(jq.FluidQueue(sources, capacity, 100), jq.Loss())


def test_an_unproved_number_comes_with_a_warning():
    weibull = jq.OnOff(jq.Weibull(shape=0.5, scale=1), jq.Exponential(mean=8), 1, 20)
    with pytest.warns(jq.AssumptionWarning, match="power tails"):
        assert jq.asymptotic(jq.FluidQueue(weibull, 7.5, 50), jq.Loss()) == pytest.approx(1.9e-17, rel=0.03, abs=0)
    with pytest.warns(jq.AssumptionWarning, match="hovers"):
        jq.asymptotic(jq.FluidQueue(pareto_sources(), 6.3, 1000), jq.Full())


def test_a_capacity_at_the_peak_rate_gives_zero():
    link = jq.FluidQueue(pareto_sources(), 20, 10)
    assert [jq.asymptotic(link, jq.Loss(), method=method) for method in METHODS] == [0, 0]
    assert tuple(jq.bounds(link, jq.Loss())) == (0, 0)


@pytest.mark.parametrize("buffer", [0.01, 0.5, 3])
def test_bounds_hold_the_spectral_solution(buffer):
    link = jq.FluidQueue(exponential_sources(3), 2.5, buffer)
    loss_rate, full, tail = spectral(3, 1, 2.5, 1, 2.5, buffer)
    for measure, truth in [(jq.LossRate(), loss_rate), (jq.Full(), full), (jq.Full(buffer / 4), tail(0.75 * buffer))]:
        low, high = jq.bounds(link, measure)
        assert 0 < low < truth < high <= 1


def test_bounds_close_in_on_one_heavy_tailed_source():
    source = jq.OnOff(jq.Lomax(alpha=2.5, scale=1), jq.Exponential(mean=4), rate=3)
    low, high = jq.bounds(jq.FluidQueue(source, 1.5, 2000), jq.Loss())
    assert low < 1.02675e-5 < high < 1.02 * low  # by transform inversion


def test_bounds_name_the_range_that_they_cover():
    with pytest.raises(jq.InputError, match=r"above 18\.09"):
        jq.bounds(jq.FluidQueue(pareto_sources(), 5, 100), jq.Loss())
