"""What differs between devices: how kernels are compiled and sharded, their lanes, their loops and their scatters."""

import functools
import inspect
import math
import mmap
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxq.numerics.compiling import compiled
from jaxq.numerics.tracing import is_traced
from jaxq.numerics.xla import made_once, on_cpu

R = TypeVar("R")
_PATHS = "paths"
# On an accelerator the host waits once for each block. A state of up to so many rows stays in registers.
BLOCK, FEW_ROWS = 384, 16
# The steps in one trip of an accelerator's loop, and in one of its launches. Longer launches compile far more slowly.
_SMALL_STATE, _LARGE_STATE = (32, 8), (8, 1)
# With few clocks to a path, and with many.
_CPU_LANES, ACCELERATOR_LANES = (64, 32), (16_384, 2048)
# In bytes.
_MOST_COPIED = 2**20


def lane_count(clocks: int = 0) -> int:
    """How many paths one device runs side by side. Their `clocks` should fit a CPU's cache, or a GPU's memory."""
    return (_CPU_LANES if on_cpu() else ACCELERATOR_LANES)[clocks > 512]


def kernel(*, split: Sequence[str] = (), static: Sequence[str] = ()) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """`jax.jit` for speed. The arguments in `split`, and all results, are sharded along their first axis."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        names = list(inspect.signature(function).parameters)
        specs = tuple(PartitionSpec(_PATHS) if name in split else PartitionSpec() for name in names)

        @functools.wraps(function)
        def sharded(*arguments: Any) -> R:
            devices = jax.local_devices()
            if len(devices) == 1 or len(arguments[names.index(split[0])]) < len(devices):
                return function(*arguments)
            mesh, out_specs = Mesh(np.array(devices), (_PATHS,)), PartitionSpec(_PATHS)
            return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=out_specs, check_vma=False)(*arguments)

        return compiled(sharded if split else function, is_kernel=True, static=static)

    return decorate


def resident(tree: R) -> R:
    """For the arguments of several calls. On a CPU it is quicker to copy small ones with each than to put them."""
    is_small = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree)) <= _MOST_COPIED
    return tree if on_cpu() and is_small else jax.device_put(tree)


def unread(shapes: R) -> R:
    """For a split argument whose values do not matter, from its `shapes` on one device."""
    if len(devices := jax.local_devices()) > 1 or not on_cpu():
        place = NamedSharding(Mesh(np.array(devices), (_PATHS,)), PartitionSpec(_PATHS)) if len(devices) > 1 else None
        return jax.tree.map(
            lambda own: jnp.zeros((len(devices) * len(own), *own.shape[1:]), own.dtype, device=place), shapes
        )
    zeros = _zero_pages(8 * max(math.prod(own.shape) for own in jax.tree.leaves(shapes)))
    return jax.tree.map(lambda own: np.ndarray(own.shape, own.dtype, zeros), shapes)


def padded(table: np.ndarray, rows: int) -> Any:
    """With zeros up to so many `rows`, for the arguments of several calls. On a CPU those cost next to nothing."""
    shape = rows, *table.shape[1:]
    whole = np.ndarray(shape, table.dtype, _zero_pages(math.prod(shape) * table.itemsize))
    whole[: len(table)] = table
    return whole if on_cpu() else jax.device_put(whole)


def _zero_pages(size: int) -> mmap.mmap:
    """They take no memory until they are written. They are aligned, so a CPU's kernel reads them where they are."""
    return mmap.mmap(-1, max(size, 1), access=mmap.ACCESS_COPY)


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

    return lax.fori_loop(0, len(place), write, arrays, unroll=math.gcd(len(place), 4))


def overwritten(arrays: T, place: Array, entries: Any) -> T:
    """Like `scattered`, where a place may repeat. Its last entry stays."""
    if on_cpu():
        return scattered(arrays, place, entries)
    size, order = len(jax.tree.leaves(arrays)[0]), jnp.arange(len(place), dtype=jnp.int32)
    last = jnp.full(size, -1, jnp.int32).at[place].max(order, mode="promise_in_bounds")
    return jax.tree.map(lambda old, new: jnp.where(last < 0, old, new[last]), arrays, entries)


def block_length(on_a_cpu: int) -> int:
    """How many steps are taken between two looks at which lanes have finished."""
    return on_a_cpu if on_cpu() else BLOCK


def in_steps(step: Callable[[R, Any], tuple[R, Any]], state: R, inputs: Any, *, is_small: bool = True) -> tuple[R, Any]:
    """`lax.scan`, for a `step` that gives one number a lane in each leaf of its log.

    An accelerator launches kernels for every trip of a loop, so there each trip has many steps. If the state
    `is_small`, a step is plain arithmetic on each lane, and several fuse into one launch.
    """
    if on_cpu():
        return lax.scan(step, state, inputs)
    (trip, launch), once = _SMALL_STATE if is_small else _LARGE_STATE, jax.jit(step)
    leaves, shape = jax.tree.flatten(jax.eval_shape(once, state, jax.tree.map(lambda leaf: leaf[0], inputs))[1])

    def several(state: R, inputs: Any) -> tuple[R, Array | None]:
        logs: list[Array] = []
        for index in range(trip):
            state, log = once(state, jax.tree.map(operator.itemgetter(index), inputs))
            logs += jax.tree.leaves(log)
            if (index + 1) % launch == 0:
                state, logs = lax.optimization_barrier((state, logs))
        # As one array, they are written in one launch.
        return state, jnp.concatenate([leaf.astype(float) for leaf in logs]) if leaves else None

    state, logs = lax.scan(several, state, jax.tree.map(lambda leaf: leaf.reshape(-1, trip, *leaf.shape[1:]), inputs))
    columns = logs.reshape(len(logs) * trip, len(leaves), -1).swapaxes(0, 1) if logs is not None else ()
    return state, jax.tree.unflatten(shape, [own.astype(leaf.dtype) for own, leaf in zip(columns, leaves, strict=True)])


def apart(rows: Array) -> Any:
    """On an accelerator, a few rows become an array each: steps fuse only if all their arrays have one shape."""
    return tuple(rows) if 0 < len(rows) <= FEW_ROWS and not on_cpu() else rows


def by_row(function: Callable[..., Array], rows: Any, *others: Any) -> Any:
    """`function` of the number of each of the `rows`, that row, and the same row of the `others`."""
    if isinstance(rows, tuple):
        return tuple(function(np.int32(index), *own) for index, own in enumerate(zip(rows, *others, strict=True)))
    return jax.vmap(function)(jnp.arange(len(rows), dtype=jnp.int32), rows, *others)


def least(rows: Any) -> Array:
    """XLA makes one vector loop of this, and a slow, windowed one of `min` over more than 32 rows."""
    rows = list(rows)
    while len(rows) > 1:
        rows = [*map(jnp.minimum, rows[::2], rows[1::2]), *rows[len(rows) & -2 :]]
    return rows[0]


def plus_product(start: Array, left: Array, right: np.ndarray) -> Array:
    """`start + left @ right`. On a CPU it is spelled out, because `as_one_loop` cannot hold a matrix product."""
    if not on_cpu():
        return start + jnp.matmul(left, right, precision="highest")
    left = made_once(left)
    return lax.fori_loop(0, len(right), lambda k, total: total + _one(left, k, 1) * _one(right, k, 0), start)


def local_numbers(results: Any = None) -> Any:
    """What works on a kernel's results where they are. On a CPU that is NumPy, which copies and compiles nothing."""
    return np if on_cpu() and not is_traced(results) else jnp
