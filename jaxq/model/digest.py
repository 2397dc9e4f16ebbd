"""A short name for a question, which changes with anything that could change its answer."""

import contextlib
import dataclasses
import hashlib
import inspect
import json
from typing import Any

import numpy as np


def digest(*values: Any) -> str:
    """Files keep these, so a field that is left at its default does not count: a later release may add one."""
    return hashlib.sha256(json.dumps(values, default=_identity, sort_keys=True).encode()).hexdigest()[:16]


def _identity(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return [type(value).__name__, {field.name: own for field, own in fields if not _is_default(field, own)}]
    if callable(value):
        with contextlib.suppress(TypeError, OSError):
            return [inspect.getsource(value), repr(inspect.getclosurevars(value).nonlocals)]
    if not hasattr(value, "tolist"):
        return repr(value)
    return value.tolist() if value.size < 1000 else hashlib.sha256(np.asarray(value, "<f8").tobytes()).hexdigest()


def _is_default(field: dataclasses.Field[Any], value: Any) -> bool:
    return (value is None or np.isscalar(value)) and bool(value == field.default)
