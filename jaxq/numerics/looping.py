"""A loop that, under `vmap`, does not keep finished items waiting for the slowest."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

S = TypeVar("S")
_LEAST_LANES = 256
_ITEMS_PER_LANE = 16


def until_done(step: Callable[[Any, S], S], is_done: Callable[[S], Array], fixed: Any, state: S) -> S:
    """Repeats `state = step(fixed, state)` from a state that is not done. `fixed` must hold all that is traced."""

    def alone(fixed: Any, state: S) -> S:
        return lax.while_loop(lambda state: ~is_done(state), lambda state: step(fixed, state), state)

    def together(size: int, batched: list[Any], fixed: Any, state: S) -> tuple[S, Any]:
        axes, everywhere = jax.tree.map(lambda has: 0 if has else None, batched[0]), jax.tree.map(lambda _: True, state)
        state = jax.tree.map(lambda leaf, has: leaf if has else lax.broadcast(leaf, (size,)), state, batched[1])
        if size <= _LEAST_LANES:
            return jax.vmap(alone, (axes, 0))(fixed, state), everywhere
        lanes = max(size // _ITEMS_PER_LANE, _LEAST_LANES)

        def step_lanes(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
            """A lane that has finished takes the next item. Past the last one it writes nowhere."""
            state, items, taken = carry
            own = jax.tree.map(lambda leaf, has: leaf.at[items].get(mode="clip") if has else leaf, fixed, batched[0])
            after = jax.vmap(step, (axes, 0))(own, jax.tree.map(lambda leaf: leaf.at[items].get(mode="clip"), state))
            state = jax.tree.map(lambda old, new: old.at[items].set(new, mode="drop"), state, after)
            is_free = jax.vmap(is_done)(after) & (items < size)
            ranks = jnp.cumsum(is_free, dtype=items.dtype)
            return state, jnp.where(is_free, taken + ranks - 1, items), taken + ranks[-1]

        first = state, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes)
        return lax.while_loop(lambda carry: jnp.any(carry[1] < size), step_lanes, first)[0], everywhere

    loop = jax.custom_batching.custom_vmap(alone)
    loop.def_vmap(together)
    return loop(fixed, state)
