"""`jax.jit` for code whose first call, which compiles it, is what a user waits for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxq.model.base import is_traced

R = TypeVar("R")
# Together these cut the time to compile by two fifths. Not every version of XLA knows both.
_QUICK = {"xla_llvm_disable_expensive_passes": True, "xla_cpu_use_fusion_emitters": False}


def compiled(
    function: Callable[..., R], compiler_options: dict[str, Any] | None = None, **options: Any
) -> Callable[..., R]:
    """XLA takes compiler options on an outermost `jit` only, so a call with traced arguments goes without."""
    nested = jax.jit(function, **options)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_known_options() | (compiler_options or {}), **options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> R:
        if is_traced((arguments, named)):
            return nested(*arguments, **named)
        with jax.core.eval_context():
            return outermost()(*arguments, **named)

    return call


@functools.cache
def _known_options() -> dict[str, Any]:
    nothing, known = jax.jit(lambda: None).lower(), {}
    for name, value in _QUICK.items():
        try:
            nothing.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
