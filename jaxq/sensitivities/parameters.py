"""The real parameters of a question: their names, and the question with one of them moved."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxq.errors import InputError, suggest
from jaxq.model import Distribution, Model

Question = tuple[Any, Any]
Path = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Parameter:
    """`path` leads from the pair of a queue and a measure to the number. `is_of_law` if it only shapes random draws."""

    name: str
    path: Path
    is_of_law: bool

    def value(self, question: Any) -> float:
        return float(functools.reduce(_part, self.path, question))

    def moved(self, question: Question, shift: float) -> Question:
        """With this parameter multiplied by e^shift. Raises `InputError` if that is out of its range."""
        return _moved(question, self.path, shift, "")


def parameters_of(question: tuple[Any, ...]) -> list[Parameter]:
    """Those that are 0 or infinite have no elasticity, and neither has a whole number of steps."""
    found = [own for place, model in enumerate(question) for own in _within(model, (place,), "", is_of_law=False)]

    return [own for own in found if not (question[0]._in_steps and own.name == "at")]


def chosen(parameters: list[Parameter], names: Any) -> list[Parameter]:
    """A name may also be that of a table of parameters, such as "traffic.on"."""
    if names is None:
        return parameters
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not names:
        raise InputError("parameters", "it is not a list of names", 'Give some, such as ["capacity"], or leave it out')
    found: list[Parameter] = []
    for name in names:
        named = [own for own in parameters if own.name == name or own.name.startswith((f"{name}.", f"{name}["))]
        if not named:
            cause = f"{name!r} is not a real parameter of this question, or is 0 or infinite"
            raise InputError("parameters", cause, suggest(name, [own.name for own in parameters]))
        found += named
    return list(dict.fromkeys(found))


def _within(value: Any, path: Path, name: str, *, is_of_law: bool) -> Iterator[Parameter]:
    if isinstance(value, Model) and not value._is_data:
        for key in (field.name for field in dataclasses.fields(value)):
            inner = name if key == "streams" else f"{name}.{key}".removeprefix(".")
            is_drawn = isinstance(value, Distribution) or key == "arrival_rate"
            found = _within(getattr(value, key), (*path, key), inner, is_of_law=is_drawn)
            # A user's source may make its rates hang on any of its fields.
            is_opaque = not (isinstance(value, Distribution) or type(value).__module__.startswith("jaxq."))
            yield from (dataclasses.replace(own, is_of_law=False) if is_opaque else own for own in found)
    elif isinstance(value, tuple) and path[-1] != "weights":
        for place, item in enumerate(value):
            yield from _within(item, (*path, place), f"{name}[{place}]", is_of_law=is_of_law)
    elif isinstance(value, tuple | np.ndarray):
        entries = np.asarray(value)
        is_free = (entries > 0) & ((entries < 1 - 1e-9) | (path[-1] not in ("weights", "matrices")))
        for index in np.argwhere(is_free).tolist():
            yield Parameter(name + "".join(f"[{place}]" for place in index), (*path, tuple(index)), is_of_law)
    elif isinstance(value, float) and (0 < abs(value) < math.inf or path[-1] == "mu"):
        yield Parameter(name, path, is_of_law)


def _part(value: Any, key: Any) -> Any:
    return (
        getattr(value, key) if isinstance(key, str) else (np.asarray(value) if isinstance(key, tuple) else value)[key]
    )


def _moved(value: Any, path: Path, shift: float, field: str) -> Any:
    if not path:
        # A lognormal's mu is already the log of a scale.
        return value + shift if field == "mu" else value * math.exp(shift)
    key, rest = path[0], path[1:]
    if isinstance(key, str):
        return dataclasses.replace(value, **{key: _moved(getattr(value, key), rest, shift, key)})
    if isinstance(key, int):
        return (*value[:key], _moved(value[key], rest, shift, field), *value[key + 1 :])
    entries = np.array(value)
    old, new = entries[key], entries[key] * math.exp(shift)
    if field == "generator":
        entries[key[0], key[0]] -= new - old
    elif field in ("weights", "matrices"):
        # The other chances make room in proportion.
        entries[(slice(None), *key[1:2])] *= (1 - new) / (1 - old)
    entries[key] = new
    return entries
