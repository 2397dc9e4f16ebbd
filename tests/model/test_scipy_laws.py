import numpy as np
import pytest
from helpers import assert_agrees, near, sampled
from scipy import integrate, stats

import jaxq as jq

KIND = jq.TailKind


def law_of(frozen):
    return jq.CompoundPoisson(1, frozen).size


@pytest.mark.parametrize(
    ("frozen", "ours", "kind"),
    [
        (stats.expon(scale=3), "Exponential", KIND.LIGHT),
        (stats.gamma(2.5, 0, 3), "Gamma", KIND.LIGHT),
        (stats.chi2(df=3), "Gamma", KIND.LIGHT),
        (stats.weibull_min(0.5, scale=2), "Weibull", KIND.SUBEXPONENTIAL),
        (stats.lognorm(1.2, scale=5), "LogNormal", KIND.SUBEXPONENTIAL),
        (stats.pareto(1.5, scale=2), "Pareto", KIND.POWER),
        (stats.lomax(2.5), "Lomax", KIND.POWER),
        (stats.genpareto(0.3), "GeneralizedPareto", KIND.POWER),
        (stats.geom(0.2), "Geometric", KIND.LIGHT),
        (stats.zipf(3.5), "Zeta", KIND.POWER),
        (stats.poisson(4), "Empirical", KIND.LIGHT),
        (stats.fisk(1.5, scale=2), "Tabulated", KIND.POWER),
        (stats.invgamma(3), "Tabulated", KIND.POWER),
        (stats.lognorm(1, loc=2), "Tabulated", KIND.SUBEXPONENTIAL),
        (stats.weibull_min(0.6, loc=1), "Tabulated", KIND.SUBEXPONENTIAL),
        (stats.gamma(0.5, loc=1), "Tabulated", KIND.LIGHT),
        (stats.halfnorm(), "Tabulated", KIND.LIGHT),
        (stats.uniform(1, 2), "Tabulated", KIND.LIGHT),
    ],
    ids=lambda own: getattr(getattr(own, "dist", None), "name", ""),
)
def test_a_frozen_distribution_is_the_same_law(frozen, ours, kind, x64):
    law, points = law_of(frozen), frozen.isf([0.9, 0.4, 1e-2, 1e-4])
    assert (type(law).__name__, law.tail_kind(), law.mean) == (ours, kind, near(frozen.mean(), 2e-4))
    assert np.exp(law.log_survival(points)) == near(frozen.sf(points), 2e-4)
    if ours == "Tabulated":
        beyond = integrate.quad(frozen.sf, points[2], frozen.support()[1])[0]
        assert np.exp(law.log_excess_survival(points[2])) == near(beyond / frozen.mean(), 1e-3)


def test_a_tables_power_tail_goes_on_beyond_it(x64):
    law = law_of(stats.fisk(3))
    assert (law.tail_exponent(), law.log_survival(1e30)) == (near(3, 1e-3), near(-3 * np.log(1e30), 1e-3))


@pytest.mark.slow
def test_a_table_is_sampled_and_solved_as_its_formula_is():
    def waits(work):
        return jq.LindleyQueue(work, stats.expon(scale=3))

    truth = jq.exact(waits(jq.GeneralizedPareto(shape=0.4, scale=0.5, threshold=1)), jq.Tail(1e4)).value
    table = waits(stats.genpareto(0.4, 1, 0.5))
    assert jq.exact(table, jq.Tail(1e4)).value == near(truth, 1e-3)
    assert_agrees(sampled(table, jq.Tail(1e4)), truth)
    link = jq.FluidQueue(jq.OnOff(stats.fisk(1.5), stats.expon(scale=20), 2), 1, 100)
    assert_agrees(sampled(link, jq.Loss()), jq.exact(link, jq.Loss()).value)


@pytest.mark.parametrize(
    ("frozen", "words"),
    [
        (stats.norm(5), "can be negative"),
        (stats.gamma, "a family"),
        (stats.gamma(-1), "not one valid number"),
        (stats.pareto(0.9), "mean is infinite"),
        (stats.yulesimon(2), "likely values"),
    ],
)
def test_what_cannot_serve_says_why(frozen, words):
    with pytest.raises(jq.InputError, match=f"CompoundPoisson.size: .*{words}"):
        law_of(frozen)
