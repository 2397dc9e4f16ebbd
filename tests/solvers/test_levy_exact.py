"""Solvers and formulas for Lévy input, mostly from Dębicki, Mandjes and van Uitert (2006)."""

import math

import jax
import mpmath
import numpy as np
import pytest
from helpers import JOBS, assert_gradients_match, near, sampled
from oracles import poisson_tandem
from scipy import special

import jaxq as jq
from jaxq.solvers.inversion import levy_tail

pytestmark = pytest.mark.usefixtures("x64")


def tandem(traffic, first, second=1):
    return jq.TandemQueue(traffic, [first, second])


def exact(queue, level):
    answer = jq.exact(queue, jq.Tail(level))
    assert answer.reliable, answer.notes
    return answer.value


def lomax_jobs(alpha):
    return jq.CompoundPoisson(0.5, jq.Lomax(alpha=alpha, scale=alpha - 1))


@pytest.mark.parametrize(("first", "level"), [(3, 10), (2, 10), (1.5, 8), (1.001, 0.2), (1.9, 100)])
def test_theorem_4_3_against_its_printed_form_in_200_digits(first, level):
    with mpmath.workdps(200):
        c, root = mpmath.mpf(first), mpmath.sqrt(level / (mpmath.mpf(first) - 1))
        truth = ((c - 2) * mpmath.exp(-2 * level) * mpmath.ncdf((c - 2) * root) + c * mpmath.ncdf(-c * root)) / (c - 1)
    assert exact(tandem(jq.Brownian(), first), level) == near(truth, 1e-8)
    assert exact(tandem(jq.Brownian(5, 3), 5 + 3 * first, 8), 3 * level) == near(truth, 1e-8)
    assert levy_tail(jq.Brownian(), 1.0, first - 1.0, level)[0] == near(truth, 1e-5)


# By Talbot's inversion in many digits, without jaxq.
@pytest.mark.parametrize(
    ("queue", "level", "truth"),
    [
        (tandem(JOBS, 3), 30, 7.93727e-8),
        (tandem(JOBS, 1.5), 30, 2.8677e-9),
        (tandem(lomax_jobs(1.5), 2), 1000, 0.0182259),
        (tandem(lomax_jobs(3.5), 2), 1000, 1.13944e-7),
        (tandem(jq.Stable(1.5, 1), 3, 2), 10, 0.0717201),
    ],
)
def test_inversion_of_theorem_3_2(queue, level, truth):
    assert exact(queue, level) == near(truth, 2e-5)


def test_inversion_keeps_its_relative_accuracy():
    assert exact(jq.FluidQueue(JOBS, 1), [0, 80]) == near([0.5, 0.5 * math.exp(-40)], 1e-5)
    heavy = lomax_jobs(3.5)
    by_renewal = jq.exact(jq.LindleyQueue(heavy.size, jq.Exponential(mean=2)), jq.Tail(3e5)).value
    assert by_renewal < 1e-12
    assert exact(jq.FluidQueue(heavy, 1), 3e5) == near(by_renewal, 2e-5)
    # With stable input the tail is a Mittag-Leffler function, here E½(−z) = erfcx(z).
    levels = np.array([0.01, 1e24])
    assert exact(jq.FluidQueue(jq.Stable(1.5, 1), 2), levels) == near(special.erfcx(np.sqrt(2 * levels)), 2e-5)


def test_a_finite_buffer_matches_the_closed_form_for_exponential_jumps():
    top = 0.5 * math.exp(-0.5 * 40)
    assert jq.exact(jq.FluidQueue(JOBS, 1, 40), jq.Loss()).value == near(top / (1 - top), 1e-5)
    assert jq.exact(jq.FluidQueue(JOBS, 1, 40), jq.Full()).value == 0


def test_theorem_4_6_and_the_slip_in_lemma_4_5():
    units = jq.CompoundPoisson(0.5, jq.Deterministic(value=1))
    answer = jq.exact(tandem(units, 2), jq.Tail(2.3))
    assert answer.method == "poisson_series"
    assert answer.value == near(poisson_tandem(0.5, 2, 1, 2.3), 1e-4)
    assert answer.value != near(poisson_tandem(0.5, 2, 1, 2.3, when_swamped=0.0), 1e-3)
    assert exact(tandem(units, 2), 18.3) == near(levy_tail(units, 0.5, 1.0, 18.3)[0], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("traffic", [JOBS, jq.Brownian()], ids=["jumps", "Brownian"])
def test_the_pollaczek_khintchine_form_of_theorem_3_6(traffic):
    """H has the transform ϑ(s) / (ϱ s). Its geometric sum is taken on a lattice."""
    first, mean, cells, level = 3, traffic.mean_rate, 200, 2.0
    share = (first - 1) / (first - mean)

    def root(s):
        if traffic is not JOBS:
            return mpmath.sqrt(first**2 + 2 * (first - 1) * s) - first
        b = first - 0.5 - (first - 1) * s
        return (mpmath.sqrt(b**2 + 4 * first * (first - 1) * s) - b) / (2 * first)

    edges = (np.arange(cells + 1) + 0.5) * level / (cells + 0.5)
    below = [float(mpmath.invertlaplace(lambda s: root(s) / (share * s**2), x, method="stehfest")) for x in edges]
    masses = power = np.diff(below, prepend=0.0)
    total = 0.0
    for terms in range(120):
        total, power = total + (1 - share) * share**terms * power.sum(), np.convolve(power, masses)[: cells + 1]
    assert exact(tandem(traffic, first), level) == near(1 - total, 0.01)


@pytest.mark.parametrize(
    ("first", "name", "formula"),
    [
        (3, "transparent", lambda u: math.exp(-2 * u) / 2),
        (2, "critical", lambda u: math.exp(-2 * u) / math.sqrt(2 * math.pi * u)),
        (1.5, "shaping", lambda u: (0.5 / u) ** 1.5 * 4 / 0.75**2 * math.exp(-2.25 * u) / math.sqrt(2 * math.pi)),
    ],
)
def test_corollary_4_4(first, name, formula):
    queue = tandem(jq.Brownian(), first)
    assert jq.asymptotic(queue, jq.Tail(100)) == near(formula(100))
    assert exact(queue, 100) == near(formula(100), 0.07)
    assert (jq.regime(queue).name, jq.regime(queue).critical_rate) == (name, near(2))


@pytest.mark.slow
def test_the_two_regimes_of_jumps():
    """For these jobs θ* = ½ and c₁* = 2. Proposition 4.1 as printed would swap the two decay rates."""
    for first, decay in ((4, 0.5), (1.2, (math.sqrt(1.2) - math.sqrt(0.5)) ** 2 / 0.2)):
        queue, levels = tandem(JOBS, first), np.array([1.0, 100.0])
        found, tail = jq.regime(queue), exact(queue, levels)
        assert (found.critical_rate, found.decay_rate) == near([2, decay], 1e-3)
        assert jq.asymptotic(queue, jq.Tail(levels))[1] == near(tail[1], 0.1)
        assert np.all(tail < jq.bounds(queue, jq.Tail(levels)).high)
    assert_gradients_match(lambda queue: jq.asymptotic(queue, jq.Tail(30), log=True), queue)
    assert jq.asymptotic(jq.FluidQueue(JOBS, 1), jq.Tail(30)) == near(0.5 * math.exp(-15), 2e-3)


@pytest.mark.parametrize(("rate", "first"), [(0.5, 1.3), (0.1, 2)])
def test_remark_4_7(rate, first):
    found = jq.regime(tandem(jq.CompoundPoisson(rate, jq.Deterministic(value=1)), first))
    theta = math.log(found.critical_rate / rate)
    assert rate * math.expm1(theta) == near(theta, 1e-4)
    assert found.decay_rate == near((first * math.log(first / rate) - first + rate) / (first - 1), 1e-4)


def test_theorems_5_3_5_5_and_5_7():
    alpha, beta, u = 1.5, 0.3, 1e8
    tan, cos = math.tan(math.pi * alpha / 2), math.gamma(2 - alpha) * math.cos(math.pi * (alpha - 2) / 2)
    b1 = (
        math.gamma(1 + alpha)
        / math.pi
        * math.hypot(1, beta * tan)
        * math.sin(math.pi * alpha / 2 + math.atan(beta * tan))
    )
    b2, power = (1 + beta) / 2 * (alpha - 1) / cos, (3 * u) ** (1 - alpha)
    skewed = tandem(jq.Stable(alpha, beta), 3, 2)
    found = jq.bounds(skewed, jq.Tail(u))
    assert found.asymptotic
    assert tuple(found) == near([b1 / 1.5 * power, (b1 / 1.5 + b2 / 3) * power])
    with pytest.warns(jq.AssumptionWarning, match="conjecture"):
        assert jq.asymptotic(skewed, jq.Tail(u)) == near(found.low)
    upward = tandem(jq.Stable(alpha, 1), 3, 2)
    assert jq.asymptotic(upward, jq.Tail(u)) == near(power / cos / 2)
    assert exact(upward, u) == near(power / cos / 2, 1e-3)
    jumps = tandem(lomax_jobs(alpha), 2)
    assert jq.asymptotic(jumps, jq.Tail(u)) == near(1.5**-0.5 * 2 * u**-0.5 * 0.5**1.5)
    assert (jq.regime(jumps).name, jq.decay_exponent(jumps)) == ("heavy_tailed", 0.5)
    slope = jax.grad(lambda first: jq.asymptotic(tandem(jumps.traffic, first), jq.Tail(u), log=True))(2.0)
    assert slope == near(0.5 * (1 - 1 / 1.5))


def test_a_node_sees_only_the_slowest_link_before_it():
    row = jq.TandemQueue(JOBS, [4, 1.5, 2, 1])
    found = [jq.exact(row, jq.Tail(3, node=node)).value for node in (1, 2, 3, 4)]
    assert found == [exact(jq.FluidQueue(JOBS, 4), 3), exact(tandem(JOBS, 4, 1.5), 3), 0, exact(tandem(JOBS, 1.5), 3)]
    assert jq.exact(row, jq.Delay(2, node=2)).value == found[1]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: jq.Stable(2, 0), "Stable.alpha: 2 gives .* above 1 and below 2"),
        (lambda: jq.Stable(1.5, -1.2), "Stable.beta: -1.2 is out of range.*at least -1 and at most 1"),
        (lambda: jq.Brownian(0, 0), "Brownian.sigma"),
        (lambda: jq.TandemQueue(JOBS, [2]), "two or more"),
        (lambda: jq.SlottedQueue(JOBS, 2), "Use a FluidQueue"),
        (lambda: sampled(tandem(JOBS, 2, 0.4), jq.Tail(1)), "node 2: the load is 1.25"),
        (lambda: jq.exact(tandem(JOBS, 0.4, 2), jq.Tail(1)), "node 1: the load is 1.25"),
        (lambda: sampled(tandem(JOBS, 2), jq.Tail(1, node=3)), "no node 3. Give a number from 1 to 2"),
        (lambda: jq.Tail(1, node=0), "whole number from 1"),
        (lambda: sampled(tandem(JOBS, 2), jq.Loss()), "loses nothing"),
        (lambda: sampled(jq.FluidQueue(jq.Brownian(), 1, 5), jq.Loss()), "Ask for LossRate"),
        (lambda: sampled(jq.FluidQueue(jq.Brownian(), 1, 0), jq.LossRate()), "without limit"),
        (lambda: jq.exact(jq.FluidQueue(jq.Stable(1.5, 0), 1), jq.Tail(1)), "Use estimate"),
        (lambda: jq.asymptotic(jq.FluidQueue(JOBS, 1), jq.Tail(1, at=5)), "Use estimate"),
        (lambda: sampled(jq.LindleyQueue(JOBS.size, JOBS.size), jq.Tail(1, at=2.5)), "whole number"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(jq.InputError, match=message):
        ask()
