"""Models declare a rule for each field. Rules check concrete values and let traced ones through."""

import dataclasses
import functools
import math
import numbers
import reprlib
import typing
from typing import Annotated, Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxq.errors import InputError
from jaxq.units import Dimension

Real = float | jax.Array
ModelT = TypeVar("ModelT", bound="Model")


class Rule(Protocol):
    """Returns a field's value in its normal form, or raises `InputError`."""

    def __call__(self, field: str, value: Any) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Number:
    """A real number in a range."""

    dimension: Dimension = Dimension.NONE
    above: float = -math.inf
    at_least: float = -math.inf
    below: float = math.inf
    at_most: float = math.inf
    infinite: bool = False
    otherwise: str = "is out of range"

    def __call__(self, field: str, value: Any) -> Any:
        if is_traced(value):
            return value
        remedy = f"Give {self._wanted()}"
        is_scalar_array = isinstance(value, np.ndarray | jax.Array) and value.shape == () and value.dtype.kind in "fiu"
        if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_scalar_array):
            raise InputError(field, f"{reprlib.repr(value)} is not a single number", remedy)
        try:
            number = float(value)
        except OverflowError:
            raise InputError(field, "the number is too large", remedy) from None
        if math.isnan(number):
            raise InputError(field, "it is NaN, not a number", remedy)
        if math.isinf(number) and not (self.infinite and number > 0):
            raise InputError(field, f"{number} is not finite", remedy)
        if number <= self.above or number < self.at_least or self.below <= number < math.inf or number > self.at_most:
            is_negative = number < 0 <= max(self.above, self.at_least)
            raise InputError(field, f"{number:g} {'is negative' if is_negative else self.otherwise}", remedy)
        return number

    def _wanted(self) -> str:
        limits = {"above": self.above, "of at least": self.at_least, "below": self.below, "at most": self.at_most}
        stated = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if math.isfinite(limit))
        return f"a number {stated}".strip()


@dataclasses.dataclass(frozen=True)
class Whole:
    """An integer in a range."""

    at_least: int
    at_most: int

    def __call__(self, field: str, value: Any) -> int:
        remedy = f"Give a whole number from {self.at_least:,} to {self.at_most:,}"
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InputError(field, f"{reprlib.repr(value)} is not a whole number", remedy)
        if not self.at_least <= int(value) <= self.at_most:
            raise InputError(field, f"{reprlib.repr(value)} is out of range", remedy)
        return int(value)


@dataclasses.dataclass(frozen=True)
class Several:
    """A list that is not empty, each item under one rule."""

    item: Rule

    def __call__(self, field: str, value: Any) -> tuple[Any, ...]:
        if not (isinstance(value, list | tuple) or np.ndim(value) == 1) or len(value) == 0:
            raise InputError(
                field, f"{reprlib.repr(value)} is not a flat list, or is empty", "Give a list of one or more"
            )
        return tuple(self.item(f"{field}[{index}]", item) for index, item in enumerate(value))


@dataclasses.dataclass(frozen=True)
class OneOrMore:
    """A number, or a flat array of numbers, under one rule."""

    item: Number

    def __call__(self, field: str, value: Any) -> Any:
        if not (isinstance(value, list | tuple | range) or np.ndim(value) > 0):
            return self.item(field, value)
        if is_traced(value):
            return jnp.asarray(value)
        values = np.array(Several(self.item)(field, np.asarray(value) if isinstance(value, jax.Array) else value))
        values.flags.writeable = False
        return values


@dataclasses.dataclass(frozen=True)
class Maybe:
    """None, or a value under a rule."""

    item: Rule

    def __call__(self, field: str, value: Any) -> Any:
        return None if value is None else self.item(field, value)


class Model(eqx.Module):
    """A pytree whose fields are `Annotated` with their rules."""

    def __post_init__(self) -> None:
        for name, rule in rules(type(self)).items():
            object.__setattr__(self, name, rule(f"{type(self).__name__}.{name}", getattr(self, name)))


@functools.cache
def rules(kind: type[Model]) -> dict[str, Rule]:
    """The rule of each field that has one."""
    hints = typing.get_type_hints(kind, include_extras=True)
    names = (field.name for field in dataclasses.fields(kind))
    return {name: hints[name].__metadata__[0] for name in names if typing.get_origin(hints[name]) is Annotated}


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_known(condition: Any) -> bool:
    """Whether `condition` holds anywhere. One that is traced cannot be checked, and counts as false."""
    return not is_traced(condition) and bool(np.any(condition))


def rechecked(model: ModelT) -> ModelT:
    """A copy with plain, checked numbers: `jax.tree.map` and optimisers build models without running their rules."""
    if is_traced(model):
        raise InputError(
            type(model).__name__,
            "this verb needs plain numbers, and got traced ones",
            "Call it outside jit, vmap and grad, or use asymptotic, which works inside them",
        )

    def rebuild(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(rebuild, value))
        if not isinstance(value, Model):
            return value
        return type(value)(**{field.name: rebuild(getattr(value, field.name)) for field in dataclasses.fields(value)})

    return rebuild(model)
