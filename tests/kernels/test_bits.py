"""Random numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxq.kernels import bits

pytestmark = pytest.mark.usefixtures("x64")


def test_threefry_matches_jax():
    key, counters = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(64, dtype=jnp.uint32) * 99_991
    ours = bits.threefry((key[0], key[1]), counters[:32], counters[32:])
    np.testing.assert_array_equal(jnp.concatenate(ours), threefry_2x32(key, counters))


def test_exponentials_are_accurate_and_never_negative():
    high = np.unique(np.append(np.geomspace(1, 2**31 - 1, 100_000), 2**31 - np.arange(1, 2000)).astype(np.uint32)) * 2
    found = np.asarray(bits.exponential_from_bits(jnp.asarray(high), jnp.zeros_like(high)))
    np.testing.assert_allclose(found, -np.log(high / 2.0**32), rtol=2e-7, atol=1e-7)
    assert not np.signbit(found).any()


def test_the_two_exponentials_of_a_pair_are_independent():
    left, right = bits.exponential_pairs(bits.make_key(2), jnp.arange(2000), jnp.zeros(2000, int), 500)
    counts = np.histogram2d(np.exp(-left).ravel(), np.exp(-right).ravel(), bins=30, range=[[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_exponentials_have_no_early_cap():
    high, low = jnp.array([0, 0, 0, 2**32 - 1], jnp.uint32), jnp.array([0, 1000, 2**31, 2**32 - 1], jnp.uint32)
    expected = -np.log((np.asarray(high // 2, float) * 2**31 + np.asarray(low // 2, float) + 0.5) / 2.0**62)
    np.testing.assert_allclose(bits.exponential_from_bits(high, low), expected, rtol=1e-6, atol=1e-7)
