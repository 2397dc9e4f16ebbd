"""A short name for a question, which changes with anything that could change its answer."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import json
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxq.model.base import Model

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(*values: Any) -> str:
    """Files keep these, so a field that is left at its default does not count: a later release may add one."""
    return hashlib.sha256(json.dumps(values, default=_identity, sort_keys=True).encode()).hexdigest()[:16]


def _identity(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value) if field.compare)
        return [_name_of(type(value)), {field.name: own for field, own in fields if not _is_default(field, own)}]
    if callable(value):
        with contextlib.suppress(TypeError, OSError):
            return [inspect.getsource(value), repr(inspect.getclosurevars(value).nonlocals)]
    if not hasattr(value, "tolist"):
        return repr(value)
    return value.tolist() if value.size < 1000 else hashlib.sha256(np.asarray(value, "<f8").tobytes()).hexdigest()


def _name_of(kind: type) -> Any:
    """Public names never change, and a private class states one. The formulas of a user's class count too."""
    if issubclass(kind, Model) and not kind.__module__.startswith("jaxq."):
        with contextlib.suppress(TypeError, OSError):
            return inspect.getsource(kind)
    return vars(kind).get("_stored_as", kind.__name__)


def _is_default(field: dataclasses.Field[Any], value: Any) -> bool:
    return (value is None or np.isscalar(value)) and bool(value == field.default)


def outside_values(function: Any, seen: tuple[int, ...] = ()) -> list[Any]:
    """The data that a function reads besides its arguments and that `digest` would miss, by value.

    It is empty if the source and the `repr` of the closure say everything.
    """
    if not inspect.isfunction(function):
        return [_by_value(function, seen)]
    words = _names_in(function.__code__)
    found = {name: function.__globals__[name] for name in words if name in function.__globals__}
    found |= {name: own for name, own in inspect.getclosurevars(function).nonlocals.items() if not np.isscalar(own)}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            del found[name]
            found |= {f"{name}.{word}": vars(module)[word] for word in words if word in vars(module)}
    found |= {"defaults": function.__defaults__, "named defaults": function.__kwdefaults__}
    pairs = ([name, _by_value(own, (*seen, id(function)))] for name, own in sorted(found.items()))
    return [pair for pair in pairs if pair[1] is not None]


def _by_value(value: Any, seen: tuple[int, ...]) -> Any:
    """None for a library's code, which a user does not edit between two runs."""
    if value is None or id(value) in seen or inspect.ismodule(value):
        return None
    inner = functools.partial(_by_value, seen=(*seen, id(value)))
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if isinstance(value, Mapping | list | tuple):
        return [inner(item) for item in (value.items() if isinstance(value, Mapping) else value)]
    if hasattr(value, "__array__") and not inspect.isclass(value):
        return [np.shape(value), hashlib.sha256(repr(np.asarray(value).tolist()).encode()).hexdigest()]
    if hasattr(value, "__wrapped__") or inspect.isroutine(value) or inspect.isclass(value):
        value = inspect.unwrap(value)
        is_users = inspect.isfunction(value) and not value.__code__.co_filename.startswith(_LIBRARIES)
        return [_identity(value), outside_values(value, seen)] if is_users else None
    if isinstance(value, np.ufunc):
        return None
    return inner([type(value).__call__, vars(value)]) if hasattr(value, "__dict__") else repr(value)


def _names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(own) for own in code.co_consts if inspect.iscode(own)))
