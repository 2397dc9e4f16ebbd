"""The verb `save`."""

import dataclasses
import json
import math
import os
import reprlib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxq.display import printable
from jaxq.errors import InputError
from jaxq.model import (
    Deterministic,
    Distribution,
    FluidQueue,
    LindleyQueue,
    Model,
    Queue,
    SlottedQueue,
    Traffic,
    checked_queue,
)
from jaxq.model.base import as_own
from jaxq.model.quantities import dimension_of
from jaxq.scenario.building import DISTRIBUTIONS, QUEUES, TRAFFIC
from jaxq.scenario.files import FORMAT_VERSION, SUFFIXES, scenario_of
from jaxq.text import replace_file
from jaxq.units import COUNTED, Dimension, Units

_KINDS = {kind: name for name, kind in (QUEUES | TRAFFIC | DISTRIBUTIONS).items()}
_UNITS = {Dimension.TIME: "s", Dimension.WORK: "B", Dimension.RATE: "B/s", Dimension.FREQUENCY: "/s"}


def save(model: Queue | Traffic | Distribution, path: str | os.PathLike[str]) -> None:
    """Writes a scenario file that `load` and the command line read. It keeps any units, as bytes and seconds.

    Args:
        model: A queue. Traffic is saved in a link, and a law as the work of a Lindley queue, each at half load.
        path: A file whose name ends in .toml or .json. It is replaced if it exists.

    Returns:
        Nothing.

    Raises:
        InputError: If the file cannot be written, or the model has a `Trace` or a class of your own in it.

    Example:
        >>> import pathlib, tempfile, jaxq as jq
        >>> folder = tempfile.TemporaryDirectory()
        >>> link = jq.FluidQueue(jq.Constant("4 Mbit/s"), capacity="8 Mbit/s")
        >>> jq.save(link, path := pathlib.Path(folder.name, "link.toml"))
        >>> print(jq.load(path) == link)
        True
        >>> folder.cleanup()
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError("path", f"{reprlib.repr(path)} is not a file name", 'Give one such as "link.toml"')
    write_scenario(Path(path), as_own("model", model), "")


def write_scenario(path: Path, model: Any, remarks: str) -> None:
    """TOML keeps the `remarks`."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(str(path), "a scenario's name must end in .toml or .json", "Give such a name")
    queue = checked_queue(_in_a_queue(model))
    document = _document(queue, Units(queue._units if queue._units != COUNTED else Dimension.NONE))
    try:
        scenario_of(document)
    except InputError:
        # Some models have no form with units, as with periods on whole numbers.
        document = _document(queue, Units())
    if path.suffix.lower() == ".json":
        text = json.dumps(document, indent=2) + "\n"
    else:
        heading = "".join(f"# {line}\n" for line in printable(remarks).split("\n")) + "\n"
        text = heading * bool(remarks) + tomli_w.dumps(document)
    replace_file(path, text.encode())


def _in_a_queue(model: Any) -> Any:
    if isinstance(model, Distribution):
        return LindleyQueue(model, Deterministic(value=2 * float(model.mean)))
    if not hasattr(model, "parts"):
        return model
    kind = SlottedQueue if any(own._in_slots for own in model._chains) else FluidQueue
    return kind(model, 2 * float(model.mean_rate) if model.mean_rate > 0 else 1.0)


def _document(queue: Queue, units: Units) -> dict[str, Any]:
    document: dict[str, Any] = {"version": FORMAT_VERSION, "queue": _written(queue, Dimension.NONE, units)}
    if parts := queue._traffic.parts:
        names = ({"name": own._origin.name} if own._origin.name else {} for own in parts)
        document["traffic"] = [
            name | _written(own, Dimension.NONE, units) for name, own in zip(names, parts, strict=True)
        ]
    return document


def _written(value: Any, dimension: Dimension, units: Units) -> Any:
    if isinstance(value, Model):
        if type(value) not in _KINDS:
            cause = f"a scenario has no kind for {type(value).__name__}"
            raise InputError("model", cause, "Keep its own file or code, or save a model of it from fit")
        table = {"kind": _KINDS[type(value)]}
        for field in (field for field in dataclasses.fields(value) if field.name != "traffic"):
            own = dimension_of(value._rules()[field.name], item := getattr(value, field.name))
            if item is not None and not (isinstance(item, float | str) and item in (math.inf, "excess")):
                table[field.name] = _written(item, dimension if own == Dimension.INHERITED else own, units)
        return table
    if isinstance(value, tuple | np.ndarray):
        return [_written(item, dimension, units) for item in value]
    number = value if isinstance(value, int | str) else float(value)
    return f"{number!r} {_UNITS[units.of(dimension)]}" if units.of(dimension) in _UNITS else number
