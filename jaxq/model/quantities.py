"""Fields that are given with units, as in capacity="10 Gbit/s".

A model keeps plain bytes and seconds, and remembers beside them that it had units. That is no part of its pytree or its
identity, so it compiles and compares as one without. A law remembers what its values measure, and any other model its
work.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxq.errors import InputError
from jaxq.tables import in_plain_notation
from jaxq.units import COUNTED, Dimension, parse_quantity

_NONE, _TIME, _WORK = Dimension.NONE, Dimension.TIME, Dimension.WORK
# For each dimension of a field: the units that it takes, and what each says of the work.
_MEANINGS: dict[Dimension, dict[Dimension, Dimension | None]] = {
    _TIME: {_TIME: None},
    Dimension.FREQUENCY: {Dimension.FREQUENCY: None},
    _WORK: {_WORK: _WORK, _TIME: _TIME},
    Dimension.RATE: {Dimension.RATE: _WORK, Dimension.FREQUENCY: COUNTED},
    Dimension.INHERITED: {_WORK: _WORK, _TIME: _TIME},
}


class Origin(NamedTuple):
    """A model's units, whether they were typed into its constructor, and its name in a scenario."""

    units: Dimension = _NONE
    is_typed: bool = False
    name: str = ""


def typed_quantity(where: str, text: str, wanted: Dimension | None = None) -> tuple[float, Dimension]:
    """It may have a decimal comma or thousands separators, if it can be read only one way."""
    return parse_quantity(where, in_plain_notation(where, text.strip(), None if "," in text else "."), wanted)


def dimension_of(rule: Any, value: Any = None) -> Dimension:
    """That of a field. A law in the place of a rate is that of the gaps."""
    while hasattr(rule, "item"):
        rule = rule.item
    dimension = getattr(rule, "dimension", _NONE)
    return _TIME if dimension == Dimension.FREQUENCY and getattr(value, "_is_law", False) else dimension


@dataclasses.dataclass
class FieldUnits:
    """Collects the units of one model's fields. `bare` is a field whose model should have had some.

    Only what `is_typed` with units is held to them. Parts of a scenario or a fit may be put to any use.
    """

    allows_time_as_work: bool
    work: dict[Dimension, str] = dataclasses.field(default_factory=dict)
    has_any: bool = False
    has_text: bool = False
    is_typed: bool = False
    bare: str | None = None

    def read(self, field: str, value: Any, rule: Any) -> Any:
        """`value`, with its texts as numbers."""
        if isinstance(value, list | tuple) and _may_have_units(value):
            return type(value)(self.read(f"{field}[{place}]", own, rule) for place, own in enumerate(value))
        if isinstance(value, str) and (wanted := dimension_of(rule)) != _NONE:
            value, found = typed_quantity(field, value, wanted)
            self.has_text |= found != _NONE
            self._note(field, wanted, found, is_typed=True)
        elif hasattr(value, "_units") and value._units == _NONE:
            has_dimensions = not value._is_data and _has_dimensions(value)
            self.bare = field if has_dimensions and not (value._is_law and dimension_of(rule) == _NONE) else self.bare
        elif hasattr(value, "_units") and value._is_law:
            self._note(field, dimension_of(rule, value), value._units, is_typed=value._origin.is_typed)
        elif hasattr(value, "_units"):
            self.has_any, self.is_typed = True, self.is_typed or value._origin.is_typed
            self.work |= {value._units: field} if value._units != COUNTED else {}
        return value

    def settled(self) -> Dimension:
        if self.has_text and self.bare:
            remedy = "Give a unit with every time, amount and rate, or with none"
            raise InputError(self.bare, "it has no units, but what is given beside it has", remedy)
        if len(self.work) > 1 and not self.is_typed:
            return _NONE
        if len(self.work) > 1:
            first, second, *_ = self.work.values()
            raise InputError(second, f"its unit does not go with that of {first}", "Measure all the work in one way")
        return next(iter(self.work), COUNTED if self.has_any else _NONE)

    def _note(self, field: str, wanted: Dimension, found: Dimension, *, is_typed: bool) -> None:
        if found == _NONE:
            return
        is_refused = (wanted, found) == (_WORK, _TIME) and not self.allows_time_as_work
        if is_refused or found not in _MEANINGS.get(wanted, ()):
            if not is_typed:
                return
            remedy = "a time or an amount of data" if wanted == Dimension.INHERITED else wanted.value
            raise InputError(field, "its unit does not match this field", f"Give {remedy}")
        self.has_any, self.is_typed = True, self.is_typed or is_typed
        self.work |= {meaning: field} if (meaning := _MEANINGS[wanted][found]) else {}


def marked(model: Any, work: Dimension, own: Dimension | None = None) -> Any:
    """Notes in a new `model`, and those inside it, that its numbers are seconds and this `work`."""
    if work != _NONE:
        model._keep(model._origin._replace(units=work if own is None or not model._is_law else own))
        for inner, wanted in _inside(model):
            values = {_WORK: _NONE if work == COUNTED else work, Dimension.INHERITED: model._units, _NONE: _NONE}
            marked(inner, work, values.get(wanted, _TIME))
    return model


def without_units(model: Any) -> Any:
    """A copy. Only the pytree is kept."""
    return jax.tree.map(lambda leaf: leaf, model)


def _inside(model: Any) -> Iterator[tuple[Any, Dimension]]:
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        for own in value if isinstance(value, tuple) else [value]:
            if hasattr(own, "_units"):
                yield own, dimension_of(model._rules().get(field.name))


def _has_dimensions(model: Any) -> bool:
    return not model._rules() or any(dimension_of(rule) != _NONE for rule in model._rules().values())


def _may_have_units(items: Any) -> bool:
    """A long list of plain numbers is not gone through twice."""
    return type(items) in (list, tuple) and any(not isinstance(own, float | int) for own in items)
