"""A user's law, written on public names alone."""

import runpy

import jax.numpy as jnp
import mpmath
import pytest
from helpers import EXAMPLES, assert_agrees, designed_by_sampling, near, sampled

import jaxq as jq

Burr = runpy.run_path(str(EXAMPLES / "new_law.py"))["Burr"]
FILES = jq.CompoundPoisson(0.5, Burr(scale=1))


def tail(level, capacity=1):
    """Of the M/G/1 queue `FILES`, by Pollaczek and Khintchine's transform. The excess law's has Struve's function."""
    load = 0.5 / capacity

    def transform(s):
        excess = s * (mpmath.pi / 2 * (mpmath.struveh(1, s) - mpmath.bessely(1, s)) - 1)
        return (1 - (1 - load) / (1 - load * excess)) / s

    with mpmath.workdps(30):
        return float(mpmath.invertlaplace(transform, level, method="stehfest", degree=24))


@pytest.mark.slow
def test_it_is_estimated_simulated_and_dimensioned():
    link = jq.FluidQueue(FILES, 1)
    assert jq.exact(link, jq.Tail(50)).value == near(tail(50), rel=1e-3)
    assert_agrees(sampled(link, jq.Tail(50)), tail(50))
    assert_agrees(jq.simulate(link, jq.Tail(2), paths=64, horizon=1e5), tail(2))
    assert 1 <= designed_by_sampling(link, jq.Tail(50), tail(50)).queue.capacity < 1.02


@pytest.mark.slow
def test_it_mixes_with_the_built_in_laws_and_traffic():
    sizes = jq.Mixture(weights=[0.5, 0.5], components=[Burr(scale=1), jq.Exponential(mean=1)])
    link = jq.FluidQueue(jq.CompoundPoisson(0.5, sizes) + jq.Brownian(0.1, 0.5), 1, 30)
    assert_agrees(sampled(link, jq.Loss()), jq.exact(link, jq.Loss()).value)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"mean": property(lambda self: 1.1)}, "do not agree"),
        ({"log_excess_tail": Burr.log_tail}, "do not agree"),
        ({"log_tail": lambda self, x: jnp.log(1 - x)}, "not numbers"),
        ({"support": lambda self: (0, 5)}, "outside its support"),
        ({"inverse_hazard": lambda self: jnp.expm1}, "does not invert"),
    ],
)
def test_a_law_that_contradicts_itself_is_refused(mistake, cause):
    law = jq.Scaled(base=type("Mistaken", (Burr,), mistake)(scale=1), factor=2)
    with pytest.raises(jq.InputError, match=f"Mistaken: .*{cause}"):
        jq.simulate(jq.LindleyQueue(law, jq.Exponential(mean=9)), jq.Tail(1), paths=1, horizon=1)
