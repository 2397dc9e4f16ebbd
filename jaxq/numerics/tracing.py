"""Values that are plain numbers in an eager call, and traced under `jit`, `vmap` or `grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Real = float | jax.Array
_PLAIN = frozenset({type(None), bool, int, float, np.bool_, np.float64, np.ndarray})


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, so that its value cannot be inspected."""
    return type(tree) not in _PLAIN and any(map(_is_tracer, set(map(type, jax.tree.leaves(tree)))))


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def is_known(condition: Any) -> bool:
    """Whether `condition` holds anywhere. One that is traced cannot be checked, and counts as false."""
    return not is_traced(condition) and bool(np.any(condition))


def numbers_for(tree: Any) -> Any:
    """Plain numbers stay in NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def as_real(value: Any) -> Any:
    """A Python float, unless it is traced."""
    return value if is_traced(value) else float(value)
