import math

import mpmath
import numpy as np
import pytest
from helpers import CAPPED, ONE, ZETA, exponential_sources, mg1, pareto_sources
from oracles import spectral

import jaxq as jq


def one_source(alpha, off, buffer=math.inf):
    return jq.FluidQueue(jq.OnOff(jq.Lomax(alpha=alpha, scale=1), jq.Exponential(mean=off), 3), 1.5, buffer)


def assert_within_stated_error(answer, truth, rounding=1e-12):
    assert answer.reliable
    assert np.all(answer.low * (1 - rounding) <= truth)
    assert np.all(truth <= answer.high * (1 + rounding))


# By transform inversion, or by another implementation of the lattice methods, to six digits.
@pytest.mark.parametrize(
    ("queue", "measure", "truth"),
    [
        (mg1(jq.Lomax(alpha=5, scale=4), 1 / 1.2), jq.Tail([50, 1e3, 1e4]), [2.84703e-3, 1.33094e-9, 1.28481e-13]),
        (mg1(jq.Lomax(alpha=1.3, scale=0.3), 0.5), jq.Tail(1e25), 2.20362e-8),
        (one_source(1.3, 20), jq.Tail([100, 1e4]), [0.0925745, 0.024166]),
        (one_source(2.5, 4, 2000), jq.Loss(), 1.02675e-5),
        (jq.LindleyQueue(ZETA, jq.Deterministic(value=2), 700), jq.LossRate(), 1.56273e-7),
        (CAPPED, jq.Tail([150, 450, 750]), [7.01521e-6, 1.03737e-11, 9.32492e-18]),
    ],
)
def test_known_values(queue, measure, truth):
    assert_within_stated_error(jq.exact(queue, measure), np.array(truth), rounding=5e-6)


def test_mm1_and_md1_closed_forms():
    levels = np.array([0, 0.01, 3, 170])
    assert_within_stated_error(jq.exact(mg1(jq.Exponential(mean=1), 0.8), jq.Tail(levels)), 0.8 * np.exp(-0.2 * levels))
    with mpmath.workdps(60):
        loads = [mpmath.mpf(0.5) * (k - mpmath.mpf(20.3)) for k in range(21)]
        erlang = 1 - sum(load**k * mpmath.exp(-load) / mpmath.factorial(k) for k, load in enumerate(loads)) / 2
    assert_within_stated_error(jq.exact(mg1(ONE, 0.5), jq.Tail(20.3)), float(erlang))


@pytest.mark.parametrize("buffer", [4, math.inf])
def test_one_exponential_source_matches_the_spectral_solution(buffer):
    link = jq.FluidQueue(exponential_sources(1, rate=2) + jq.Constant(0.5), 1.5, buffer)
    loss_rate, full, tail = spectral(1, 1, 2.5, 2, 1, buffer)
    assert_within_stated_error(jq.exact(link, jq.Tail([0, 3])), np.array([tail(0), tail(3)]))
    if buffer < math.inf:
        assert_within_stated_error(jq.exact(link, jq.LossRate()), loss_rate)
        assert_within_stated_error(jq.exact(link, jq.Full()), full)


def test_a_simple_walk_keeps_its_digits_at_1e_minus_60():
    work = jq.Mixture(weights=[0.8, 0.2], components=[jq.Deterministic(value=0), jq.Deterministic(value=2)])
    assert_within_stated_error(jq.exact(jq.LindleyQueue(work, ONE), jq.Tail(99.5)), 0.25**100)
    assert_within_stated_error(jq.exact(jq.LindleyQueue(work, ONE, 100), jq.Full()), 0.75 * 0.25**100)


@pytest.mark.slow
@pytest.mark.parametrize("drain", [jq.Deterministic(value=5), jq.Geometric(mean=3)], ids=["five", "geometric"])
def test_ladder_heights_match_the_chain_of_a_large_buffer(drain):
    work, measure = jq.Capped(base=jq.DiscretePareto(alpha=1.5), cap=20), jq.Tail([0, 7, 60])
    unbounded, large = (jq.exact(jq.LindleyQueue(work, drain, buffer), measure) for buffer in (math.inf, 900))
    assert (unbounded.method, large.method) == ("ladder_heights", "markov_chain")
    np.testing.assert_allclose(unbounded.value, large.value, rtol=1e-8)


def test_ladder_heights_reach_the_limit_of_pakes():
    queue, measure = jq.LindleyQueue(jq.Zeta(alpha=2.5), jq.Deterministic(value=3)), jq.Tail(10_000)
    assert jq.exact(queue, measure).value == pytest.approx(float(jq.asymptotic(queue, measure)), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("queue", "cause"),
    [
        (jq.FluidQueue(pareto_sources(), 8.5), "covers only"),
        (jq.LindleyQueue(jq.Exponential(mean=0.5), ONE), "covers only"),
        (jq.LindleyQueue(ZETA, ONE, 10_000), "4,000 steps"),
        (jq.LindleyQueue(ZETA, jq.Zeta(alpha=1.5)), "drain"),
    ],
)
def test_what_is_not_covered_points_to_estimate(queue, cause):
    with pytest.raises(jq.InputError, match=f"{cause}.*Use estimate"):
        jq.exact(queue, jq.Tail(5))
