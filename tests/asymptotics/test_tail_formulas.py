import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CAPPED, ONE, ZETA, assert_gradients_match, exponential_sources, mg1, pareto_sources
from scipy import integrate, optimize, special

import jaxq as jq

pytestmark = pytest.mark.usefixtures("x64")
SOURCE = jq.OnOff(jq.Lomax(alpha=2.5, scale=1), jq.Exponential(mean=4), rate=3)
STAIRS = jq.LindleyQueue(jq.Capped(base=jq.Pareto(alpha=2.8, minimum=1), cap=300), jq.Deterministic(value=3))


def test_pakes():
    queue = mg1(jq.Lomax(alpha=2, scale=1), 0.8)
    np.testing.assert_allclose(jq.asymptotic(queue, jq.Tail([9, 1e9])), [0.4, 4e-9], rtol=1e-8)
    assert jq.decay_exponent(queue) == 1


def test_example_10_3_5_has_the_corrected_constant():
    queue = jq.LindleyQueue(ZETA, jq.Deterministic(value=2), 700)
    assert float(jq.asymptotic(queue, jq.LossRate())) * 700**2 == pytest.approx(0.076995, rel=1e-5)


def test_example_10_3_9_is_within_three_percent_of_exact():
    assert math.exp(CAPPED.work.log_survival(0)) * (1 - 1 / special.zeta(3.8)) == pytest.approx(
        0.3 - 0.273345, rel=1e-4
    )
    measure = jq.Tail([150, 450, 750])
    np.testing.assert_allclose(jq.asymptotic(CAPPED, measure), jq.exact(CAPPED, measure).value, rtol=0.03)


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_the_stair_wave_integral_is_over_a_sum_of_at_least_k_plus_delta(share):
    each = 300**-1.8 / (3 - STAIRS.work.mean)
    one = (share**-1.8 - 1) / 1.8
    two = integrate.dblquad(lambda y, x: (x * y) ** -2.8, share, 1, lambda x: 1 + share - x, 1)[0]
    found = jq.asymptotic(STAIRS, jq.Tail(300 * (share + np.arange(2))))
    np.testing.assert_allclose(found, [one * each, two * each**2], rtol=1e-3)


def test_the_stair_wave_for_many_arrivals():
    """Just under a multiple of the cap every arrival is almost the cap, so the integral is a simplex's volume."""
    each = 300**-1.8 / (3 - STAIRS.work.mean)
    found = jq.asymptotic(STAIRS, jq.Tail(300 * 11.9999), log=True)
    assert found == pytest.approx(12 * math.log(1e-4 * each) - math.lgamma(13), abs=1e-3)
    with pytest.raises(jq.InputError, match="multiple of the cap"):
        jq.asymptotic(STAIRS, jq.Tail(600))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "level"),
    [
        (mg1(jq.Exponential(mean=1), 0.98), 1000),
        (mg1(jq.Gamma(shape=3, scale=1), 0.3), 60),
        (mg1(ONE, 0.7), 30.3),
        (jq.LindleyQueue(jq.Geometric(mean=2), jq.Deterministic(value=3)), 40),
    ],
    ids=["M/M/1", "M/E3/1", "M/D/1", "lattice"],
)
def test_cramer_lundberg_and_kingman(queue, level):
    truth, (low, high) = jq.exact(queue, jq.Tail(level)).value, jq.bounds(queue, jq.Tail(level))
    assert jq.asymptotic(queue, jq.Tail(level)) == pytest.approx(truth, rel=0.01, abs=0)
    assert low <= truth <= high < 10 * truth


def test_cramer_lundberg_with_a_general_drain():
    busy = optimize.brentq(lambda s: s - math.exp(-1.5 * (1 - s)), 0, 0.99)
    found = jq.asymptotic(jq.LindleyQueue(jq.Exponential(mean=1), jq.Deterministic(value=1.5)), jq.Tail(20))
    assert found == pytest.approx(busy * math.exp(-20 * (1 - busy)), rel=0.01)


def test_one_source_at_on_starts_and_in_time_average():
    link, stop_loss = jq.FluidQueue(SOURCE, 1.5), (1 + 2000 / 1.5) ** -1.5 / 1.5
    at_starts = 1.5 / (1.5 * 4 - 1.5 / 1.5)
    assert jq.asymptotic(link, jq.Tail(2000), method="on_starts") == pytest.approx(at_starts * stop_loss, rel=1e-9)
    assert jq.asymptotic(link, jq.Tail(2000)) == pytest.approx((at_starts + 1 / (4 + 1 / 1.5)) * stop_loss, rel=1e-9)


def test_reduced_load():
    mixed = jq.FluidQueue(SOURCE + exponential_sources(7), 3.5)
    alone = float(jq.asymptotic(jq.FluidQueue(SOURCE, 1.5), jq.Tail(700)))
    assert jq.asymptotic(mixed, jq.Delay(200)) == pytest.approx(alone)


def test_several_long_periods_give_only_an_exponent():
    link = jq.FluidQueue(pareto_sources(), 5)
    with pytest.raises(jq.InputError, match=r"only.*x\^-0\.9.*no constant"):
        jq.asymptotic(link, jq.Tail(100))
    # One fast source overflows alone, but two slow ones together are likelier far out.
    mixed = jq.FluidQueue(pareto_sources(count=3) + pareto_sources(alpha=1.9, rate=9, count=1), 3.5)
    assert jq.decay_exponent(mixed) == pytest.approx(0.6)
    with pytest.raises(jq.InputError, match="several long"):
        jq.asymptotic(mixed, jq.Tail(100))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "measure", "method"),
    [
        (jq.LindleyQueue(jq.Zeta(alpha=2.5), jq.Geometric(mean=3)), jq.Tail(30.5), "large_buffer"),
        (STAIRS, jq.Tail(760), "large_buffer"),
        (jq.LindleyQueue(jq.Exponential(mean=1), jq.Lomax(alpha=3, scale=3)), jq.Tail(20), "large_buffer"),
        (jq.FluidQueue(SOURCE, 1.5), jq.Delay(50), "large_buffer"),
        (mg1(jq.Lomax(alpha=5, scale=4), 0.8), jq.Tail(60), "smooth"),
    ],
    ids=["Pakes", "stair-wave", "Cramér–Lundberg", "one source", "smooth"],
)
def test_gradients_match_finite_differences(queue, measure, method):
    assert_gradients_match(lambda question: jq.asymptotic(*question, method=method, log=True), (queue, measure))


def test_tracing_does_not_switch_to_a_formula_that_does_not_apply():
    formula = jax.jit(lambda queue: jq.asymptotic(queue, jq.Tail(30), log=True))
    light = mg1(jq.Weibull(shape=2, scale=1), 0.8)
    assert formula(light) == pytest.approx(math.log(jq.exact(light, jq.Tail(30)).value), abs=0.01)
    several = jq.FluidQueue(pareto_sources(), 5)
    assert formula(several) == pytest.approx(float(jq.asymptotic(several, jq.Tail(30), method="smooth", log=True)))


def test_levels_may_be_mapped_in_single_precision():
    with jax.enable_x64(False):
        for queue in (STAIRS, mg1(jq.Exponential(mean=1), 0.8)):
            levels = jnp.array([10.0, 450.0, 1000.0])
            mapped = jax.vmap(lambda level, queue=queue: jq.asymptotic(queue, jq.Tail(level), log=True))(levels)
            np.testing.assert_allclose(mapped, jq.asymptotic(queue, jq.Tail(levels), log=True), rtol=2e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jq.asymptotic(jq.FluidQueue(SOURCE, 1.5, 100), jq.Tail(1)), "infinite"),
        (lambda: jq.asymptotic(jq.LindleyQueue(jq.Exponential(mean=0.5), ONE, 9), jq.Loss()), "heavy-tailed"),
        (lambda: jq.bounds(mg1(SOURCE.on, 0.5), jq.Tail(1)), "light-tailed"),
        (lambda: jq.decay_exponent(STAIRS), "no power tail"),
    ],
)
def test_what_is_not_covered_points_to_estimate(call, cause):
    with pytest.raises(jq.InputError, match=f"{cause}.*estimate"):
        call()
