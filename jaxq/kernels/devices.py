"""How kernels are compiled, and sharded over this machine's devices."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, PartitionSpec

from jaxq.model.compiling import compiled

R = TypeVar("R")
# The widest vectors, a `min` of one instruction, and full optimisation whatever the environment says.
_FAST = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True, "xla_backend_optimization_level": 3}
_PATHS = "paths"


def on_cpu() -> bool:
    return _platform() == "cpu"


def _platform() -> str:
    return jax.default_backend()


def lane_count(clocks: int = 0) -> int:
    """How many paths one device runs side by side. Their `clocks` should fit a CPU's cache, or a GPU's memory."""
    if on_cpu():
        return 64 if clocks <= 512 else 32
    return 16_384 if clocks <= 512 else 2048


def kernel(
    *, split: Sequence[str] = (), donate: Sequence[str] = (), static: Sequence[str] = ()
) -> Callable[[Callable[..., R]], Callable[..., R]]:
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

        return compiled(sharded if split else function, _FAST, donate=donate, static=static)

    return decorate


def as_one_loop(function: Callable[..., R], *arguments: Any) -> R:
    """Calls `function`, asking XLA to compile all of it into one native function on a CPU.

    XLA's CPU runtime otherwise dispatches each operation of a loop body on its own, which costs more than the step
    does unless there are a thousand lanes. The function must not scatter or sort.
    """
    if not on_cpu():
        return function(*arguments)

    leaves, shape = jax.tree.flatten(arguments)

    # XLA in JAX 0.10 aborts if such a function has an argument that it never reads. So this one reads them all, and
    # makes the empty ones itself.
    @jax.jit
    def reading_everything(given: list[Any]) -> tuple[R, list[jax.Array]]:
        whole = [
            jnp.zeros(leaf.shape, leaf.dtype) if own is None else own for leaf, own in zip(leaves, given, strict=True)
        ]
        return function(*jax.tree.unflatten(shape, whole)), [own.ravel()[0] for own in given if own is not None]

    results = reading_everything([leaf if np.size(leaf) else None for leaf in leaves])
    return jax.lax.optimization_barrier(set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false"))[0]
