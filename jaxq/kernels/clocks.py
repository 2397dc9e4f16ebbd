"""The times at which many running periods end, and the earliest of them, in each lane.

A clock is a time with a label in its low bits, so one `min` finds the next event and says what it is. Up to 64 clocks
are scanned in full. More sit in a tournament, where each entry of a tier is the least of eight in the tier below.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.sampler import look_up
from jaxq.kernels.scatter import scattered
from jaxq.kernels.walk import LanesFirst

_MOST_SCANNED = 64
_FAN_BITS = 3
_FAN = 1 << _FAN_BITS
# A finite time that no path reaches, with room for any label.
NEVER = np.float64(2.0**1000)
# A clock at time 0 would be a subnormal number, which XLA flushes to 0, label and all.
_SOONEST = np.float64(2.0**-900)


class Packing(NamedTuple):
    """A label holds one of `slots` numbers, and one of `tags`."""

    slots: int
    tags: int

    def pack(self, time: Array, slot: Array, tag: Array) -> Array:
        label = ((slot << self._tag_bits) | tag).astype(jnp.int64)
        return _as_time(((_as_bits(time + _SOONEST) + self._mask // 2) & ~self._mask) | label)

    def time(self, clock: Array) -> Array:
        return _as_time(_as_bits(clock) & ~self._mask)

    def slot(self, clock: Array) -> Array:
        return (_as_bits(clock) & self._mask).astype(jnp.int32) >> self._tag_bits

    def tag(self, clock: Array) -> Array:
        return (_as_bits(clock) & ((1 << self._tag_bits) - 1)).astype(jnp.int32)

    @property
    def _tag_bits(self) -> int:
        return (self.tags - 1).bit_length()

    @property
    def _mask(self) -> int:
        return (1 << (self._tag_bits + (self.slots - 1).bit_length())) - 1


class Clocks(NamedTuple):
    """`tiers` go from the clocks themselves upwards, and `top` is above them."""

    tiers: tuple[LanesFirst, ...]
    top: Array
    earliest: Array

    def every(self, count: int) -> Array:
        """Shape (count, lanes)."""
        return (self.tiers[0].values.T if self.tiers else self.top)[:count]

    def at(self, slot: Array) -> Array:
        lane = jnp.arange(len(slot), dtype=jnp.int32)
        if not self.tiers:
            return look_up(self.top.ravel(), slot * len(slot) + lane)
        return look_up(self.tiers[0].values.ravel(), lane * self.tiers[0].values.shape[1] + slot)

    def set(self, slot: Array, clock: Array) -> "Clocks":
        tiers, lane = [], jnp.arange(len(slot), dtype=jnp.int32)
        for (tier,) in self.tiers:
            place = lane * tier.shape[1] + slot
            values = scattered(tier.ravel(), place, clock)
            tiers.append(LanesFirst(values.reshape(tier.shape)))
            slot, clock = slot >> _FAN_BITS, _least([clock, *(look_up(values, place ^ i) for i in range(1, _FAN))])
        top = scattered(self.top.ravel(), slot * len(slot) + lane, clock).reshape(self.top.shape)
        return Clocks(tuple(tiers), top, _least(list(top)))


def wound(clocks: Array) -> Clocks:
    """From an array of shape (count, lanes)."""
    depth = 0
    while len(clocks) > _MOST_SCANNED * _FAN**depth:
        depth += 1
    clocks = jnp.pad(clocks, ((0, -len(clocks) % _FAN**depth), (0, 0)), constant_values=np.inf)
    tiers = []
    for _ in range(depth):
        tiers.append(LanesFirst(clocks.T))
        clocks = clocks.reshape(-1, _FAN, clocks.shape[1]).min(1)
    return Clocks(tuple(tiers), clocks, clocks.min(0))


def _least(clocks: list[Array]) -> Array:
    """XLA makes one vector loop of this, and a slow, windowed one of `min` over more than 32 rows."""
    while len(clocks) > 1:
        clocks = [*map(jnp.minimum, clocks[::2], clocks[1::2]), *clocks[len(clocks) & -2 :]]
    return clocks[0]


def _as_bits(time: Array) -> Array:
    return lax.bitcast_convert_type(time, jnp.int64)


def _as_time(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)
