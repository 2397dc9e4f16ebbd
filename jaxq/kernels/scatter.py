"""Writes one entry for each lane into large arrays, in place."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.devices import on_cpu

T = TypeVar("T")
_one = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)


def scattered(arrays: T, place: Array, entries: Any, *, add: bool = False) -> T:
    """Flat `arrays` with their `entries` put at `place`, or added there."""
    if not on_cpu():
        options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return jax.tree.map(
            lambda old, new: old.at[place].add(new, **options) if add else old.at[place].set(new, **options),
            arrays,
            entries,
        )

    # Spelled out, because `as_one_loop` cannot hold a scatter.
    def write(lane: Array, arrays: T) -> T:
        at = _one(place, lane, keepdims=False).astype(jnp.uint32)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(
                old, _one(old, at) + _one(new, lane) if add else _one(new, lane), at, 0, allow_negative_indices=False
            ),
            arrays,
            entries,
        )

    return lax.fori_loop(0, len(place), write, arrays, unroll=4)
