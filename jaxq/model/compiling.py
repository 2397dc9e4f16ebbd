"""`jax.jit` for code whose first call, which compiles it, is what a user waits for."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from jaxq.machines import cache
from jaxq.model.base import is_traced

R = TypeVar("R")
# Together these cut the time to compile by two fifths. Not every version of XLA knows both.
_QUICK = {"xla_llvm_disable_expensive_passes": True, "xla_cpu_use_fusion_emitters": False}


def compiled(
    function: Callable[..., R],
    compiler_options: dict[str, Any] | None = None,
    *,
    donate: Sequence[str] = (),
    static: Sequence[str] = (),
) -> Callable[..., R]:
    """XLA takes compiler options on an outermost `jit` only, so a call with traced arguments goes without."""
    options: dict[str, Any] = {"donate_argnames": tuple(donate), "static_argnames": tuple(static)}
    nested = jax.jit(function, **options)

    @functools.cache
    def outermost() -> Any:
        return jax.jit(function, compiler_options=_known_options() | (compiler_options or {}), **options)

    executables: dict[Any, Any] = {}
    parameters = list(inspect.signature(function).parameters)

    def through_cache(*arguments: Any, **named: Any) -> R:
        by_place = dict(zip(parameters, arguments, strict=False))
        fixed = tuple((name, value) for name, value in (by_place | named).items() if name in static)
        varying = [{name: own for name, own in given.items() if name not in static} for given in (by_place, named)]
        leaves, shape = jax.tree.flatten(varying)
        key = fixed, shape, tuple(map(_form, leaves)), jax.enable_x64.value
        if key not in executables:
            lower = functools.partial(outermost().lower, *arguments, **named)
            executables[key] = cache.loaded_or_compiled((function.__module__, function.__qualname__, key), lower)
        return executables[key](*varying[0].values(), **varying[1])

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> R:
        if is_traced((arguments, named)):
            return nested(*arguments, **named)
        with jax.core.eval_context():
            return (through_cache if cache.is_in_use() else outermost())(*arguments, **named)

    return call


def _form(leaf: Any) -> tuple[Any, ...]:
    """What compiled code depends on. An array that is spread over devices needs other code than one that is not."""
    form, sharding = jax.typeof(leaf), getattr(leaf, "sharding", None)
    return form.shape, form.dtype.str, form.weak_type, str(getattr(sharding, "spec", ""))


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
