"""Nested lists, dictionaries, numbers and arrays as JSON. Unlike a pickle, reading it cannot run code."""

import base64
import dataclasses
import json
import zlib
from typing import Any

import numpy as np


def packed(value: Any) -> bytes:
    """Floats keep every bit. Tuples come back as lists."""
    return json.dumps(value, default=_plain).encode()


def unpacked(data: bytes) -> Any:
    return json.loads(data, object_hook=_restored)


def _plain(value: np.ndarray | np.generic) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    data = base64.b64encode(zlib.compress(value.tobytes(), 1)).decode()
    return {"array": data, "type": value.dtype.str, "shape": value.shape}


def _restored(fields: dict[str, Any]) -> Any:
    if fields.keys() != {"array", "type", "shape"}:
        return fields
    return np.frombuffer(zlib.decompress(base64.b64decode(fields["array"])), fields["type"]).reshape(fields["shape"])


class PickledByFields:
    """For a dataclass whose cached properties are large. A worker that needs one works it out again."""

    def __getstate__(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.init}
