"""Reads a scenario file."""

import json
import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from jaxq.errors import InputError, check_choice
from jaxq.model.base import Number
from jaxq.model.queues import LindleyQueue, Queue, SlottedQueue
from jaxq.model.tandem import TandemQueue
from jaxq.scenario.building import DEEPEST, QUEUES, TRAFFIC, Builder, kind_of, typed_quantity
from jaxq.text import encoding_of, read_text
from jaxq.units import Dimension

FORMAT_VERSION = 1
SUFFIXES = (".toml", ".json")
_MOST_MEGABYTES = 10


class Scenario(NamedTuple):
    """A queue, what its work is measured in (NONE with no units), and a buffer in seconds that follows the capacity."""

    queue: Queue
    work: Dimension
    buffer_delay: float | None


def load(path: str | os.PathLike[str]) -> Queue:
    """The queue that a TOML or JSON scenario file describes. Quantities with units become bytes and seconds.

    Raises:
        InputError: If the file cannot be read or is not a valid scenario.
    """
    return scenario_of(read_document(Path(path))).queue


def is_scenario(path: Path) -> bool:
    """A JSON file is a trace if it is a list, one record a line, or a Prometheus reply."""
    if path.suffix.lower() != ".json":
        return path.suffix.lower() in SUFFIXES
    try:
        with path.open("rb") as file:
            text = (start := file.read(100_000)).decode(encoding_of(start), errors="replace")
    except OSError:
        return True
    return re.match(r'\s*(\[|\{\s*"(status|data)"\s*:|\{.*\}\s*\n\s*\{)|\x1f', text) is None


def scenario_of(
    document: dict[str, Any], overrides: dict[str, Any] | None = None, varied: Collection[str] = ()
) -> Scenario:
    """`overrides` replace keys of the queue. A capacity or buffer that is about to be `varied` may be left out."""
    for key in document:
        check_choice(key, key, ("version", "queue", "traffic"))
    if (version := document.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            "version", f"{version!r} is not {FORMAT_VERSION}, the one that this jaxq reads", "Upgrade jaxq"
        )
    if "queue" not in document:
        raise InputError("queue", "it is missing", 'Add a [queue] table with kind = "fluid", capacity and buffer')
    if (kind := kind_of("queue", document["queue"], QUEUES)) is LindleyQueue:
        return _lindley(document, dict(overrides or {}))
    table, builder = document["queue"] | (overrides or {}), Builder(in_slots=kind is SlottedQueue)
    if "traffic" in table:
        raise InputError("queue.traffic", "traffic does not belong inside the queue", "Give it as [[traffic]] tables")

    built: dict[str, Any] = {"traffic": _traffic(builder, document.get("traffic"))}
    if kind is not TandemQueue:
        built |= dict.fromkeys(({"capacity", "buffer"} & set(varied)) - set(table), 1.0)
    delay = buffer_delay("queue.buffer", table.get("buffer"))
    if delay is not None:
        builder.quantity("queue.buffer", table["buffer"], Dimension.TIME)
        built["buffer"] = delay * builder.model("queue", table, QUEUES, **built, buffer=0.0).capacity
    return Scenario(builder.model("queue", table, QUEUES, **built), builder.work_dimension(), following(delay, varied))


def _lindley(document: dict[str, Any], overrides: dict[str, Any]) -> Scenario:
    if "traffic" in document:
        raise InputError("traffic", "a Lindley queue takes none", "Describe its input by the queue's work and drain")
    builder, capacity = Builder(work=None), overrides.pop("capacity", None)
    queue = builder.model("queue", document["queue"] | overrides, QUEUES)
    if capacity is not None:
        mean_drain = Number(above=0)("capacity", builder.quantity("capacity", capacity, Dimension.WORK))
        queue = queue._resized(mean_drain, queue.buffer)
    return Scenario(queue, builder.work_dimension(), None)


def buffer_delay(where: str, buffer: Any) -> float | None:
    """The buffer in seconds, if it is given as a time."""
    if not isinstance(buffer, str):
        return None
    number, dimension = typed_quantity(where, buffer)
    return Number(at_least=0)(where, number) if dimension == Dimension.TIME else None


def following(delay: float | None, varied: Collection[str]) -> float | None:
    """A buffer that is given as a time follows a capacity that varies, unless it varies itself."""
    kinds = {name.removesuffix("_1") for name in varied}
    return delay if "capacity" in kinds and "buffer" not in kinds else None


def _traffic(builder: Builder, tables: Any) -> list[Any]:
    if not tables:
        raise InputError("traffic", "there is none", 'Add a [[traffic]] table, for example with kind = "on_off"')
    if not isinstance(tables, list):
        return [builder.model("traffic", tables, TRAFFIC)]
    return [builder.model(f"traffic[{index}]", table, TRAFFIC) for index, table in enumerate(tables)]


def read_document(path: Path) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(str(path), "a scenario's name must end in .toml or .json", "Rename it, or use read_trace")
    text = read_text(path, _MOST_MEGABYTES)
    try:
        document = tomllib.loads(text) if suffix == ".toml" else json.loads(text, object_pairs_hook=_without_repeats)
        document = _in_lower_case(document)
    except RecursionError:
        raise InputError(str(path), f"it is nested more than {DEEPEST} deep", "Flatten it") from None
    except ValueError as error:
        raise InputError(
            str(path),
            f"it is not valid {suffix[1:].upper()}: {error}",
            'Mend that place; a quantity with a unit needs quotes, as in "5 ms"',
        ) from None
    if not isinstance(document, dict):
        raise InputError(str(path), "it is not a JSON object", 'Write {"queue": {...}, "traffic": [...]}')
    return document


def _in_lower_case(value: Any) -> Any:
    """Letter case matters only in units."""
    if not isinstance(value, dict):
        return [_in_lower_case(item) for item in value] if isinstance(value, list) else value
    table = _without_repeats([(key.strip().lower(), _in_lower_case(item)) for key, item in value.items()])
    return table | ({"kind": table["kind"].strip().lower()} if isinstance(table.get("kind"), str) else {})


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table
