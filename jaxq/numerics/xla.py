"""All that rests on behaviour that XLA does not document. None of it changes an answer.

With `JAXQ_PLAIN_XLA=1` in the environment none of it is used, and kernels are slower.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

R = TypeVar("R")
# Together these halve the time to compile. XLA would split each function for 32 threads, and pay for every part.
QUICK = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# The widest vectors, and a `min` of one instruction. At level 3 LLVM would unroll each short loop over the lanes before
# it could make vectors of it.
FAST = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
    "xla_backend_optimization_level": 2,
    # Each core has a call of its own, so to share out one operation would only make the cores wait for each other.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_KEPT_BYTES = 30 * 2**20


def is_plain() -> bool:
    return os.environ.get("JAXQ_PLAIN_XLA", "0") not in ("", "0")


def compiler_options(*, is_kernel: bool) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    wanted = {} if is_plain() else QUICK | FAST if is_kernel else QUICK
    # Each trial compiles, so all are tried at once first.
    knows_all = not wanted or _are_known(*(QUICK | FAST).items())
    return {name: value for name, value in wanted.items() if knows_all or _are_known((name, value))}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def on_cpu() -> bool:
    return _platform() == "cpu"


def _platform() -> str:
    return jax.default_backend()


def as_one_loop(function: Callable[..., R], *arguments: Any, updated: int = 0) -> R:
    """Calls `function`, asking XLA to compile all of it into one native function on a CPU.

    XLA's CPU runtime otherwise dispatches each operation of a loop body on its own, which costs more than the step
    does unless there are a thousand lanes. The function must not scatter or sort. It returns its last `updated`
    arguments with changes, which are then made in place.
    """
    if not on_cpu() or is_plain():
        return function(*arguments)

    leaves, shape = jax.tree.flatten(arguments)
    read = len(leaves) - len(jax.tree.leaves(arguments[len(arguments) - updated :]))

    # XLA in JAX 0.10 aborts if such a function has an argument that it never reads. So this one reads them all, and
    # makes the empty ones itself. To read one that is updated would cost two copies.
    @jax.jit
    def reading_everything(given: list[Any]) -> tuple[R, list[jax.Array]]:
        whole = [
            jnp.zeros(leaf.shape, leaf.dtype) if own is None else own for leaf, own in zip(leaves, given, strict=True)
        ]
        return function(*jax.tree.unflatten(shape, whole)), [_corner(own) for own in given[:read] if own is not None]

    results = reading_everything([leaf if np.size(leaf) else None for leaf in leaves])
    return jax.lax.optimization_barrier(set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false"))[0]


def _corner(array: jax.Array) -> jax.Array:
    return jax.lax.slice(array, [0] * array.ndim, [1] * array.ndim) if array.ndim else array


@functools.cache
def keep_freed_memory() -> None:
    """Each call's buffers would go back to the system, and the next call would fault their pages in again.

    Once glibc has freed one large block, it keeps up to twice that much (see M_MMAP_THRESHOLD in mallopt(3)).
    """
    if not is_plain():
        np.empty(_KEPT_BYTES, np.uint8)


def made_once(array: jax.Array) -> jax.Array:
    """The same array, in a loop of its own on a CPU.

    XLA would work it out again for each use. And fused with a transposition or a padding, the work is not in vectors.
    It must not be a constant.
    """
    return as_one_loop(jnp.ravel, array).reshape(array.shape)


def never_constant(arrays: R) -> R:
    """The same numbers, for `as_one_loop` within a larger program.

    XLA would move a constant into the function, and then abort on the argument that is no longer read.
    """
    if not on_cpu() or is_plain():
        return arrays
    is_never = jax.lax.rng_uniform(np.float32(0), np.float32(1), ()) > 2
    return jax.tree.map(lambda leaf: leaf + is_never.astype(jnp.result_type(leaf)), arrays)
