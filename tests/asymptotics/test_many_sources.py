import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CELLS, CYCLE, assert_gradients_match, designed_by_sampling, near, pareto_flows, pareto_sources
from scipy import linalg

import jaxq as jq
from jaxq.asymptotics.terms.cumulants import window
from jaxq.numerics.compiling import compiled

WEIBULL = jq.OnOff(jq.Weibull(shape=0.5, scale=1), jq.Exponential(mean=8), 1, 20)


def formula(link, measure, **options):
    return jq.asymptotic(link, measure, method="many_sources", **options)


@compiled
def cumulant(traffic, theta, time):
    return window(traffic, time).cumulant(theta)


@pytest.mark.parametrize(("theta", "time"), [(1.5, 0.01), (0.8, 6.0), (0.02, 3000.0)])
def test_cumulants_match_matrix_exponentials(theta, time, x64):
    def truth(source):
        law = linalg.null_space(source.generator.T)[:, 0]
        return np.log(law @ linalg.expm(time * (source.generator + theta * np.diag(source.rates))).sum(1) / law.sum())

    def assert_close(traffic, expected):
        mean = theta * time * traffic.mean_rate
        assert cumulant(traffic, theta, time) - mean == near(expected - mean, rel=0.01)

    assert_close(CYCLE, truth(CYCLE))
    for on in (jq.Exponential(mean=1), jq.Weibull(shape=1, scale=1)):
        sources = jq.OnOff(on, jq.Exponential(mean=2.5), 1, 20)
        assert_close(sources, 20 * truth(jq.MarkovFluid([[-0.4, 0.4], [1, -1]], [0, 1])))
    assert_close(jq.Flows(4, jq.Exponential(mean=1), 1), 1e6 * truth(jq.MarkovFluid([[-4e-6, 4e-6], [1, -1]], [0, 1])))
    step = np.tensordot(np.exp(theta * np.arange(4)), CELLS.matrices, 1)
    law = np.linalg.matrix_power(CELLS.matrices.sum(0), 1000)[0]
    expected = np.log(law @ np.linalg.matrix_power(step, int(time) + 1).sum(1))
    assert cumulant(CELLS, theta, int(time) + 1.0) == near(expected)


# By eight runs of an independent importance sampler.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "measure", "truth"),
    [
        (jq.FluidQueue(pareto_sources(1.5, 12, 1, 200), 55.3, 10), jq.Loss(), 6.531e-6),
        (jq.FluidQueue(pareto_sources(1.5, 12, 1, 200), 55.3, 100), jq.Loss(), 4.892e-10),
        (jq.FluidQueue(WEIBULL, 7.5, 50), jq.Loss(), 3.787e-7),
        (jq.FluidQueue(WEIBULL, 7.5, 200), jq.Loss(), 1.596e-14),
        (jq.FluidQueue(WEIBULL, 7.5), jq.Tail(200), 8.571e-14),
    ],
)
def test_within_a_factor_of_three_where_large_buffer_formulas_fail(link, measure, truth):
    assert 1 / 3 < formula(link, measure) / truth < 3


@pytest.mark.parametrize("buffer", [0, 0.5, 10, 100])
def test_within_a_factor_of_three_of_exact_for_light_tails(buffer):
    link = jq.FluidQueue(jq.Flows(4, jq.Exponential(mean=1), 1), 7.5, buffer)
    assert 1 / 3 < formula(link, jq.Loss()) / jq.exact(link, jq.Loss()).value < 3


@pytest.mark.slow
def test_gradients_in_both_precisions():
    link = jq.FluidQueue(pareto_flows(30), 90, 20)

    def log_loss(link):
        return formula(link, jq.Loss(), log=True)

    with jax.enable_x64(True):
        assert_gradients_match(log_loss, link, rel=3e-3)
        wanted = [jax.grad(lambda capacity: log_loss(jq.FluidQueue(link.traffic, capacity, 20)))(90.0)]
    slopes = jax.vmap(jax.grad(lambda capacity: log_loss(jq.FluidQueue(link.traffic, capacity, 20))))(jnp.array([90.0]))
    assert slopes.dtype == jnp.float32
    np.testing.assert_allclose(slopes, wanted, rtol=1e-4)


@pytest.mark.slow
def test_it_is_the_surrogate_where_many_bursts_overflow():
    many = designed_by_sampling(jq.FluidQueue(pareto_flows(), 1, 1), jq.Loss(), 1e-9, tolerance=0.03)
    assert (many.formula, many.formula_sizes["capacity"]) == ("many_sources", near(many.queue.capacity, rel=0.05))


def test_refusals():
    with pytest.raises(jq.InputError, match="above the mean rate"):
        formula(jq.FluidQueue(pareto_flows(), 2, 10), jq.Loss())
    with pytest.raises(jq.InputError, match="of a link with on/off sources"):
        formula(jq.LindleyQueue(jq.Exponential(mean=1), jq.Exponential(mean=2)), jq.Tail(1))
