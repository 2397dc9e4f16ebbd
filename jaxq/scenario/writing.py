"""Writes a queue as a scenario file."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxq.display import printable
from jaxq.errors import InputError
from jaxq.model.base import Model, rules
from jaxq.model.queues import Link, Queue
from jaxq.model.tandem import TandemQueue
from jaxq.scenario.building import DISTRIBUTIONS, QUEUES, TRAFFIC
from jaxq.scenario.files import FORMAT_VERSION, SUFFIXES
from jaxq.text import replace_file
from jaxq.units import Dimension

_KINDS = {kind: name for name, kind in (QUEUES | TRAFFIC | DISTRIBUTIONS).items()}
_UNITS = {Dimension.TIME: "s", Dimension.WORK: "B", Dimension.RATE: "B/s", Dimension.FREQUENCY: "/s"}


def write_scenario(path: Path, queue: Queue, remarks: str, *, has_units: bool) -> None:
    """With `has_units`, the numbers are bytes and seconds. TOML keeps the `remarks`."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(str(path), "a scenario's name must end in .toml or .json", "Give such a name")
    document: dict[str, Any] = {"version": FORMAT_VERSION, "queue": _written(queue, Dimension.NONE, has_units)}
    if isinstance(queue, Link | TandemQueue):
        document["traffic"] = [_written(part, Dimension.NONE, has_units) for part in queue.traffic.parts]
    if path.suffix.lower() == ".json":
        text = json.dumps(document, indent=2) + "\n"
    else:
        text = "".join(f"# {line}\n" for line in printable(remarks).split("\n")) + "\n" + tomli_w.dumps(document)
    replace_file(path, text.encode())


def _written(value: Any, dimension: Dimension, has_units: bool) -> Any:
    if isinstance(value, Model):
        table = {"kind": _KINDS[type(value)]}
        for name in (field.name for field in dataclasses.fields(value) if field.name != "traffic"):
            rule, item = rules(type(value))[name], getattr(value, name)
            while hasattr(rule, "item"):
                rule = rule.item
            own = getattr(rule, "dimension", Dimension.NONE)
            if item is not None and not (isinstance(item, float) and item == math.inf):
                table[name] = _written(item, dimension if own == Dimension.INHERITED else own, has_units)
        return table
    if isinstance(value, tuple | np.ndarray):
        return [_written(item, dimension, has_units) for item in value]
    number = value if isinstance(value, int) else float(value)
    return f"{number!r} {_UNITS[dimension]}" if has_units and dimension in _UNITS else number
