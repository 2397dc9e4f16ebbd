"""The times at which many running periods end, and the earliest of them, in each lane.

A clock is a time with a label in its low bits. Positive floats sort as integers, so one integer `min` finds the next
event and says what it is. Up to 64 clocks are scanned in full. More sit in a tournament, where each entry of a tier
is the least of eight in the tier below.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.machine import on_cpu
from jaxq.kernels.sampler import look_up
from jaxq.kernels.walk import LanesFirst

_MOST_SCANNED = 64
_FAN_BITS = 3
_FAN = 1 << _FAN_BITS
# A finite time that no path reaches, with room for any label.
NEVER = np.float64(2.0**1000)


class Packing(NamedTuple):
    """A label holds one of `slots` numbers, and one of `tags`."""

    slots: int
    tags: int

    def pack(self, time: Array, slot: Array, tag: Array) -> Array:
        label = ((slot << self._tag_bits) | tag).astype(jnp.int64)
        return ((lax.bitcast_convert_type(time, jnp.int64) + self._mask // 2) & ~self._mask) | label

    def time(self, clock: Array) -> Array:
        return lax.bitcast_convert_type(clock & ~self._mask, jnp.float64)

    def slot(self, clock: Array) -> Array:
        return (clock & self._mask).astype(jnp.int32) >> self._tag_bits

    def tag(self, clock: Array) -> Array:
        return (clock & ((1 << self._tag_bits) - 1)).astype(jnp.int32)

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
            values = _put(tier.ravel(), place, clock)
            tiers.append(LanesFirst(values.reshape(tier.shape)))
            rivals = (place & -_FAN)[None] + jnp.arange(_FAN, dtype=jnp.int32)[:, None]
            slot, clock = slot >> _FAN_BITS, look_up(values, rivals).min(0)
        is_own = jnp.arange(len(self.top))[:, None] == slot.astype(jnp.int64)[None]
        top = jnp.where(is_own, clock[None], self.top)
        return Clocks(tuple(tiers), top, top.min(0))


def wound(clocks: Array) -> Clocks:
    """From an array of shape (count, lanes)."""
    depth = 0
    while len(clocks) > _MOST_SCANNED * _FAN**depth:
        depth += 1
    clocks = jnp.pad(clocks, ((0, -len(clocks) % _FAN**depth), (0, 0)), constant_values=np.iinfo(np.int64).max)
    tiers = []
    for _ in range(depth):
        tiers.append(LanesFirst(clocks.T))
        clocks = clocks.reshape(-1, _FAN, clocks.shape[1]).min(1)
    return Clocks(tuple(tiers), clocks, clocks.min(0))


def _put(values: Array, place: Array, new: Array) -> Array:
    if not on_cpu():
        return values.at[place].set(new, unique_indices=True, mode="promise_in_bounds")

    # A scatter, spelled out because `as_one_loop` cannot hold one.
    def put_one(lane: Array, values: Array) -> Array:
        at, one = (lax.dynamic_slice(part, (lane,), (1,), allow_negative_indices=False) for part in (place, new))
        return lax.dynamic_update_slice(values, one, (at[0],), allow_negative_indices=False)

    return lax.fori_loop(0, len(place), put_one, values)
