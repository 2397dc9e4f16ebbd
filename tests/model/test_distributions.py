import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxq as jq
from jaxq.kernels import bits
from jaxq.kernels.sampler import Axis, sampler

pytestmark = pytest.mark.usefixtures("x64")

LAWS = {
    "pareto": (jq.Pareto(alpha=2.5, minimum=2), stats.pareto(2.5, scale=2)),
    "lomax": (jq.Lomax(alpha=2.2, scale=3), stats.lomax(2.2, scale=3)),
    "heavy weibull": (jq.Weibull(shape=0.5, scale=2), stats.weibull_min(0.5, scale=2)),
    "light weibull": (jq.Weibull(shape=3, scale=2), stats.weibull_min(3, scale=2)),
    "lognormal": (jq.LogNormal(mu=0.3, sigma=1.5), stats.lognorm(1.5, scale=np.exp(0.3))),
    "generalised": (jq.GeneralizedPareto(shape=0.4, scale=2, threshold=1), stats.genpareto(0.4, 1, 2)),
    "exponential": (jq.Exponential(mean=3), stats.expon(scale=3)),
    "small gamma": (jq.Gamma(shape=0.3, scale=2), stats.gamma(0.3, scale=2)),
    "large gamma": (jq.Gamma(shape=40, scale=0.1), stats.gamma(40, scale=0.1)),
}
MIXTURE = jq.Mixture(
    weights=[0.3, 0.5, 0.2],
    components=[jq.Deterministic(value=0.5), jq.Pareto(alpha=1.5, minimum=2), jq.Exponential(mean=0.1)],
)


def draws(count=200_000):
    return bits.starting_exponentials(bits.make_key(1), jnp.arange(count // 100), 100).ravel()


@pytest.mark.parametrize(("law", "peer"), LAWS.values(), ids=LAWS)
def test_survival_and_excess_match_scipy_into_the_far_tail(law, peer):
    x = peer.isf([0.99, 0.5, 1e-2, 1e-4, 1e-8, 1e-15, 1e-30])
    assert law.mean == pytest.approx(peer.mean())
    np.testing.assert_allclose(law.log_survival(x), peer.logsf(x), rtol=1e-8)

    def stop_loss(start):
        ends = np.append(start, peer.isf(peer.sf(start) * np.exp(-np.arange(1.0, 60))))
        return sum(integrate.quad(peer.sf, a, b, epsabs=0)[0] for a, b in itertools.pairwise(ends))

    np.testing.assert_allclose(np.exp(law.log_excess_survival(x)), [stop_loss(s) / peer.mean() for s in x], rtol=1e-6)


def test_logs_hold_where_the_probabilities_underflow():
    z = mpmath.mpf(5000)
    with mpmath.workdps(50):
        gamma = (mpmath.gammainc(3.5, z) - z * mpmath.gammainc(2.5, z)) / mpmath.gamma(3.5)
        normal = mpmath.ncdf(-59) - mpmath.exp(59.5) * mpmath.ncdf(-60)
    assert jq.Gamma(shape=2.5, scale=1).log_excess_survival(5000) == pytest.approx(float(mpmath.log(gamma)), abs=1e-8)
    assert jq.LogNormal(mu=0, sigma=1).log_excess_survival(np.exp(60)) == pytest.approx(
        float(mpmath.log(normal)), abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("law", [*(law for law, _ in LAWS.values()), MIXTURE], ids=[*LAWS, "mixture"])
@pytest.mark.parametrize("excess", [False, True])
def test_samplers_invert_the_hazard_into_the_far_tail(law, excess):
    hazard = np.array([1e-3, 0.05, 0.9, 2, 5, 10, 20, 35], np.float32)
    values = np.asarray(sampler(law, excess).value(hazard), np.float64)
    found = -(law.log_excess_survival(values) if excess else law.log_survival(values))
    np.testing.assert_allclose(found, hazard, rtol=5e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "peer"), LAWS.values(), ids=LAWS)
def test_draws_pass_kolmogorov_smirnov(law, peer):
    assert stats.kstest(np.asarray(sampler(law).value(draws()), np.float64), peer.cdf).pvalue > 1e-4


def test_measured_laws_that_end():
    x = np.array([0.5, 1, 2.5, 4.9, 5, 9])
    values = np.array([5.0, 1, 1, 3])
    for law in (jq.Empirical(values=values), jq.Empirical(values=[1, 3, 5], weights=[2, 1, 1])):
        np.testing.assert_allclose(np.exp(law.log_survival(x)), (values > x[:, None]).mean(1))
        np.testing.assert_allclose(np.exp(law.log_excess_survival(x)), (values - x[:, None]).clip(0).mean(1) / 2.5)
    for shape in (-0.25, 0):
        law, peer = jq.GeneralizedPareto(shape=shape, scale=1, threshold=1), stats.genpareto(shape, 1)
        np.testing.assert_allclose(np.exp(law.log_survival(x)), peer.sf(x), atol=1e-9)
        stop_loss = [integrate.quad(peer.sf, start, 60, points=[1, 5])[0] / peer.mean() for start in x]
        np.testing.assert_allclose(np.exp(law.log_excess_survival(x)), stop_loss, atol=1e-7)


def test_a_table_keeps_atoms_and_gaps():
    values = np.asarray(sampler(MIXTURE).value(draws()))
    assert stats.binomtest(int((values == 0.5).sum()), len(values), 0.3).pvalue > 1e-4
    assert stats.binomtest(int((values >= 2).sum()), len(values), 0.5).pvalue > 1e-4
    assert MIXTURE.mean == pytest.approx(0.15 + 3 + 0.02)


COUNTS = np.arange(1, 2_000_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "values", "masses"),
    [
        (jq.Geometric(mean=4), COUNTS, stats.geom.pmf(COUNTS, 0.25)),
        (jq.Zeta(alpha=3.5), COUNTS, stats.zipf.pmf(COUNTS, 4.5)),
        (jq.DiscretePareto(alpha=3.5), COUNTS, -np.diff(np.arange(1.0, 2_000_001) ** -3.5)),
        (jq.Capped(base=jq.Zeta(alpha=3.5), cap=6.5), np.minimum(COUNTS, 6.5), stats.zipf.pmf(COUNTS, 4.5)),
        (jq.Scaled(base=jq.Geometric(mean=4), factor=0.5), COUNTS / 2, stats.geom.pmf(COUNTS, 0.25)),
    ],
    ids=["geometric", "zeta", "discrete pareto", "capped", "scaled"],
)
def test_discrete_laws_match_direct_sums(law, values, masses):
    x, mean = np.array([0, 0.4, 1, 2.5, 6, 100.25]), values @ masses
    assert law.mean == pytest.approx(mean)
    np.testing.assert_allclose(np.exp(law.log_survival(x)), [masses[values > at].sum() for at in x], rtol=1e-6)
    stop_losses = [np.maximum(values - at, 0) @ masses for at in x]
    np.testing.assert_allclose(np.exp(law.log_excess_survival(x)) * mean, stop_losses, rtol=1e-6)
    drawn = np.asarray(sampler(law).value(draws()))
    for value, mass in zip(values[:5], masses[:5], strict=True):
        assert stats.binomtest(int((drawn == value).sum()), len(drawn), mass).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("law", [*(law for law, _ in LAWS.values()), MIXTURE], ids=[*LAWS, "mixture"])
@pytest.mark.parametrize("is_double", [False, True])
def test_gradients_are_finite_at_every_scale(law, is_double):
    with jax.enable_x64(is_double):
        gradient = jax.vmap(jax.grad(lambda law, x: law.log_excess_survival(x), argnums=(0, 1)), in_axes=(None, 0))
        leaves = jax.tree.leaves(jax.jit(gradient)(law, jnp.array([0, 1e-9, 0.5, 2, 1e3, 1e9])))
    assert all(np.isfinite(leaf).all() for leaf in leaves)


@pytest.mark.parametrize("crowd", [1, 16, 40, 4000])
def test_a_table_is_searched_right_where_its_knots_crowd_into_one_cell(crowd):
    knots = np.sort(np.concatenate([[0], np.geomspace(1e-12, 200, 90), 9 + 1e-6 * np.arange(crowd)])).astype(np.float32)
    probes = np.concatenate([knots[:-1], np.nextafter(knots[1:], np.float32(0))])
    assert np.array_equal(Axis.of(knots).cell(probes), np.searchsorted(knots, probes, "right") - 1)
