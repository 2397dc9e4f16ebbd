"""`jax.jit` for code whose first call, which compiles it, is what a user waits for."""

import functools
import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from jaxq.machines import cache
from jaxq.numerics.tracing import is_traced
from jaxq.numerics.xla import compiler_options

R = TypeVar("R")
_preparers: weakref.WeakKeyDictionary[Any, Callable[..., Any]] = weakref.WeakKeyDictionary()


def compiled(function: Callable[..., R], *, is_kernel: bool = False, static: Sequence[str] = ()) -> Callable[..., R]:
    """XLA takes compiler options on an outermost `jit` only, so a call with traced arguments goes without."""
    nested = jax.jit(function, static_argnames=tuple(static))

    @functools.cache
    def outermost() -> Any:
        return jax.jit(function, compiler_options=compiler_options(is_kernel=is_kernel), static_argnames=tuple(static))

    executables: dict[Any, Any] = {}
    parameters = list(inspect.signature(function).parameters)

    def through_cache(lower: Callable[..., Any], /, *arguments: Any, **named: Any) -> Callable[[], R]:
        by_place = dict(zip(parameters, arguments, strict=False))
        fixed = tuple((name, value) for name, value in (by_place | named).items() if name in static)
        varying = [{name: own for name, own in given.items() if name not in static} for given in (by_place, named)]
        key = fixed, form_of(varying), jax.enable_x64.value
        if key not in executables:
            signature = function.__module__, function.__qualname__, key
            executables[key] = cache.loaded_or_compiled(signature, functools.partial(lower, *arguments, **named))
        return functools.partial(executables[key], *varying[0].values(), **varying[1])

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> R:
        if is_traced((arguments, named)):
            return nested(*arguments, **named)
        with jax.core.eval_context():
            if cache.is_in_use():
                return through_cache(outermost().lower, *arguments, **named)()
            return outermost()(*arguments, **named)

    def prepare(given: Sequence[Any], once_lowered: Callable[[], None]) -> Any:
        def lower(*given: Any) -> Any:
            lowered = outermost().lower(*given)
            once_lowered()
            return lowered

        return through_cache(lower, *given) if cache.is_in_use() else lower(*given).compile()

    _preparers[call] = prepare
    return call


def compiled_if_traced(function: Callable[..., R]) -> Callable[..., R]:
    """For a small function that is written for `numbers_for` its arguments. A `jit` traces it once for many calls."""
    nested = jax.jit(function)
    return functools.wraps(function)(lambda *given: (nested if is_traced(given) else function)(*given))


def compile_ahead(function: Callable[..., Any], arguments: Sequence[Any], once_lowered: Callable[[], None]) -> None:
    """Compiles a `compiled` function for arguments of these shapes, and does not run it."""
    if prepare := _preparers.get(function):
        prepare(arguments, once_lowered)


def form_of(tree: Any) -> tuple[Any, ...]:
    """All that compiled code depends on in these arguments."""
    leaves, shape = jax.tree.flatten(tree)
    return shape, tuple(map(_form, leaves))


def _form(leaf: Any) -> tuple[Any, ...]:
    """An array that is spread over devices needs other code than one that is not."""
    form, sharding = jax.typeof(leaf), getattr(leaf, "sharding", None)
    return form.shape, form.dtype.str, form.weak_type, str(getattr(sharding, "spec", ""))
