"""Values that are plain numbers in an eager call, and traced under `jit`, `vmap` or `grad`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Real = float | jax.Array


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, so that its value cannot be inspected."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def is_known(condition: Any) -> bool:
    """Whether `condition` holds anywhere. One that is traced cannot be checked, and counts as false."""
    return not is_traced(condition) and bool(np.any(condition))


def numbers_for(tree: Any) -> Any:
    """Plain numbers stay in NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def as_real(value: Any) -> Any:
    """A Python float, unless it is traced."""
    return value if is_traced(value) else float(value)
