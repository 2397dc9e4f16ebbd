"""Runs a formula in 64 bits from within a 32-bit trace.

JAX would narrow its constants again if a later `vmap` or `grad` looked inside, so both get rules of their own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def in_double_precision(formula: Callable[..., Array]) -> Callable[..., Array]:
    """For a formula of one number. In 32-bit mode it has first derivatives only."""
    with_slopes = _sealed(jax.value_and_grad(lambda arguments: formula(*arguments)))
    rounded = jax.custom_jvp(_sealed(lambda arguments: formula(*arguments)))

    @rounded.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, slopes = with_slopes(*primals)
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents), strict=True)
        return value, sum(((slope * tangent).sum() for slope, tangent in pairs), 0 * value)

    @functools.wraps(formula)
    def in_any_precision(*arguments: Any) -> Array:
        return formula(*arguments) if jnp.result_type(float) == jnp.float64 else rounded(arguments)

    return in_any_precision


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a `function` of arrays that needs 64 bits and has long loops. `vmap` takes its cases in turn.

    It is lowered by itself, since some of JAX's own lowering reads the precision of the outermost program.
    """

    @functools.cache
    def exported(structure: Any, *shapes: Any) -> Any:
        def widened(*arguments: Any) -> Any:
            return _cast(function(*_cast(arguments, jnp.float64)), shapes[0].dtype)

        with jax.enable_x64(True):
            return jax.export.export(jax.jit(widened))(*structure.unflatten(shapes))

    @jax.custom_batching.sequential_vmap
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return exported(structure, *(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)).call(*arguments)

    return call


def _sealed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    @jax.jit
    def widened(arguments: Any) -> Any:
        with jax.enable_x64(True):
            return _cast(function(_cast(arguments, jnp.float64)), jnp.float32)

    sealed = jax.custom_batching.custom_vmap(widened)

    @sealed.def_vmap
    def mapped(_: int, is_batched: list[Any], arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, is_batched[0])
        result = _sealed(jax.vmap(function, (axes,)))(arguments)
        return result, jax.tree.map(lambda _: True, result)

    return lambda arguments: sealed(arguments)


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if leaf.dtype == jnp.uint32 else leaf.astype(dtype), tree)
