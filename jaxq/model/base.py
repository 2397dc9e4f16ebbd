"""Models declare a rule for each field. Rules check concrete values and let traced ones through."""

import dataclasses
import functools
import inspect
import math
import numbers
import operator
import reprlib
import types
import typing
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxq.errors import InputError, check_choice
from jaxq.model.quantities import FieldUnits, Origin
from jaxq.numerics.tracing import is_traced
from jaxq.units import Dimension

ModelT = TypeVar("ModelT", bound="Model")
_MOST_SHOWN, _PLAIN = 100, Origin()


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

    def admits(self, value: Any) -> Any:
        """For a value that may be traced."""
        is_inside = (value > self.above) & (value >= self.at_least) & (value < self.below) & (value <= self.at_most)
        return jnp.all(is_inside | ((value == math.inf) & self.infinite))

    def __call__(self, field: str, value: Any) -> Any:
        if is_traced(value):
            return value
        if type(value) is float and self.above < value < self.below and self.at_least <= value <= self.at_most:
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


def as_own(field: str, value: Any) -> Any:
    """A distribution of scipy.stats as a law. Anything else stays as it is."""
    if not (type(value).__module__.startswith("scipy.stats") and hasattr(value, "logsf")):
        return value
    # The laws are built on this module.
    from jaxq.model.laws.tabulated import from_scipy

    return from_scipy(field, value)


@dataclasses.dataclass(frozen=True)
class NumberOr:
    """A number under a rule, or a model of one of some `kinds`."""

    item: Number
    kinds: tuple[type, ...]

    def __call__(self, field: str, value: Any) -> Any:
        value = as_own(field, value)
        return value if isinstance(value, self.kinds) else self.item(field, value)


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of some words."""

    words: tuple[str, ...]

    def __call__(self, field: str, value: Any) -> str:
        check_choice(field, value, self.words)
        return value


class ArgumentError(InputError, TypeError):
    """A constructor was called with names or places that it does not have."""


if TYPE_CHECKING:
    _Module = eqx.Module
else:

    class _Checked(type(eqx.Module)):
        """Puts Python's complaints about a constructor's arguments into words that name the right ones."""

        def __call__(cls, *arguments: Any, **named: Any) -> Any:
            try:
                model = super().__call__(*arguments, **named)
            except TypeError:
                _check_arguments(cls, arguments, named)
                raise
            object.__setattr__(model, "_is_constructed", True)
            return model

    class _Module(eqx.Module, metaclass=_Checked):
        pass


def _check_arguments(kind: type, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
    signature = inspect.signature(kind.__init__)  # type: ignore[misc]
    try:
        signature.bind(None, *arguments, **named)
    except TypeError as error:
        fields = list(signature.parameters.values())[1:]
        usage = ", ".join(
            own.name + "=..." * (own.kind == own.KEYWORD_ONLY or own.default is not own.empty) for own in fields
        )
        cause = str(error).replace("too many positional arguments", "too many arguments have no name")
        if unknown := [name for name in named if name not in signature.parameters]:
            cause = f"it has no argument {unknown[0]!r}"
        raise ArgumentError(kind.__name__, cause, f"Write {kind.__name__}({usage})") from None


class Model(_Module):
    """A pytree whose fields are `Annotated` with their rules.

    The members that begin with an underscore are the facts that the other layers work from. Users do not need them.
    """

    # Whether its fields are measurements, and not parameters.
    _is_data: ClassVar[bool] = False
    _is_law: ClassVar[bool] = False
    # Whether its work may be a time, as that of a job is.
    _has_timed_work: ClassVar[bool] = False
    # Anything in its __dict__ would change its pytree.
    __slots__ = ("_is_constructed", "_kept")

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """Equinox makes a pytree of each method that is looked up. That is slow, and only public ones need it."""
            value = object.__getattribute__(self, name)
            return super().__getattribute__(name) if type(value) is types.MethodType and name[0] != "_" else value

    def __post_init__(self) -> None:
        units, own_rules = FieldUnits(self._has_timed_work), rules(type(self))
        for name in (field.name for field in dataclasses.fields(self) if field.init):
            field, rule = f"{type(self).__name__}.{name}", own_rules.get(name)
            value = units.read(field, self._before_rule(name), rule)
            object.__setattr__(self, name, rule(field, value) if rule else value)
        if (found := units.settled()) != Dimension.NONE:
            self._keep(Origin(found, units.is_typed))

    def __repr__(self) -> str:
        return repr_with_values(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": self._origin}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._keep(vars(self).pop("_kept", _PLAIN))

    @property
    def _origin(self) -> Origin:
        return getattr(self, "_kept", _PLAIN)

    @property
    def _units(self) -> Dimension:
        return self._origin.units

    @property
    def _for_display(self) -> dict[str, Any]:
        return {"_units": self._units.name, "_name": self._origin.name} if self._origin != _PLAIN else {}

    def _keep(self, origin: Origin) -> None:
        object.__setattr__(self, "_kept", origin)

    def _before_rule(self, name: str) -> Any:
        """A field as it was given. Those before it have been checked."""
        return getattr(self, name)

    def _rules(self) -> dict[str, Rule]:
        return rules(type(self))

    @property
    def _kind(self) -> type:
        """The class under which registries look for it."""
        return type(self)

    def _is_consistent(self) -> Any:
        """What `__check_init__` asks of its fields together, for values that are traced."""
        return True


def repr_with_values(module: eqx.Module) -> str:
    """Equinox shows only the shape of an array, which hides a gradient."""

    def plain(leaf: Any) -> Any:
        is_small = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.size <= _MOST_SHOWN
        return np.vectorize(lambda own: float(str(own)), [float])(np.asarray(leaf)).tolist() if is_small else leaf

    return eqx.tree_pformat(jax.tree.map(plain, module))


@functools.cache
def rules(kind: type[Model]) -> dict[str, Rule]:
    """The rule of each field that has one. A plain `float`, as a user's class may have, is any number."""
    hints = typing.get_type_hints(kind, include_extras=True)
    names = (field.name for field in dataclasses.fields(kind))
    hints = {name: Annotated[float, Number()] if hint is float else hint for name, hint in hints.items()}
    return {name: hints[name].__metadata__[0] for name in names if typing.get_origin(hints[name]) is Annotated}


def is_checked(value: Any) -> bool:
    """Whether a model has been through its constructor, and holds only plain values that cannot have changed since."""
    if isinstance(value, Model):
        return getattr(value, "_is_constructed", False) and all(map(is_checked, vars(value).values()))
    return all(map(is_checked, value)) if type(value) is tuple else type(value) in (float, int, bool, str, type(None))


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
        new = type(value)(**{field.name: rebuild(getattr(value, field.name)) for field in dataclasses.fields(value)})
        new._keep(new._origin if value._origin == _PLAIN else value._origin)
        return new

    return rebuild(model)


def is_in_domain(value: Any, rule: Any = None, *, jointly: bool = True) -> Any:
    """Whether every traced number in a model would have passed its checks. The plain ones have.

    Unless `jointly`, only the range of each is checked, and not that chances sum to 1.
    """
    if not is_traced(value):
        return True
    if isinstance(value, Model):
        own = rules(type(value))
        names = (field.name for field in dataclasses.fields(value))
        each = [is_in_domain(getattr(value, name), own.get(name), jointly=jointly) for name in names]
        return functools.reduce(operator.and_, each, not jointly or value._is_consistent())
    while hasattr(rule, "item"):
        rule = rule.item
    if isinstance(value, tuple):
        return functools.reduce(operator.and_, (is_in_domain(item, rule, jointly=jointly) for item in value))
    return (rule if hasattr(rule, "admits") else Number()).admits(value)
