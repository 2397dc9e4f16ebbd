"""Poisson arrivals of several classes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Arrivals(NamedTuple):
    """For each class: the time of its next arrival, the mean gap, and the number so far."""

    times: Array
    mean_gaps: Array
    counts: Array

    @property
    def next_time(self) -> Array:
        return self.times.min(0)

    @property
    def next_class(self) -> Array:
        kind = jnp.zeros(self.times.shape[1], jnp.int32)
        for i in range(1, len(self.times)):
            kind = jnp.where(self.times[i] == self.next_time, np.int32(i), kind)
        return kind

    def passed(self, go: Array, exponential: Array) -> "Arrivals":
        is_own = go[None] & (jnp.arange(len(self.times), dtype=jnp.int32)[:, None] == self.next_class[None])
        gaps = jnp.where(is_own, self.mean_gaps * exponential.astype(float)[None], 0.0)
        return Arrivals(self.times + gaps, self.mean_gaps, self.counts + is_own.astype(float))


def first_arrivals(rates: Array, exponentials: Array) -> Arrivals:
    return Arrivals(exponentials.astype(float) / rates, 1 / rates, jnp.zeros(rates.shape))
