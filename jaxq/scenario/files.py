"""Reads a scenario file."""

import json
import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from jaxq.errors import InputError, check_choice
from jaxq.model import LindleyQueue, Number, Queue, ServerPool, SlottedQueue, TandemQueue
from jaxq.model.quantities import marked, typed_quantity
from jaxq.scenario.building import DEEPEST, QUEUES, TRAFFIC, Builder, kind_of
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

    The queue remembers that it had units, so results and messages show them.

    Args:
        path: A file whose name ends in .toml or .json.

    Returns:
        The queue.

    Raises:
        InputError: If the file cannot be read or is not a valid scenario.

    Example:
        >>> import pathlib, tempfile, jaxq as jq
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = pathlib.Path(folder.name, "link.toml")
        >>> _ = path.write_text('''queue = { kind = "fluid", capacity = "8 Mbit/s" }
        ... traffic = { kind = "constant", rate = "4 Mbit/s" }''')
        >>> jq.load(path).capacity
        1000000.0
        >>> folder.cleanup()
    """
    return scenario_of(read_document(Path(path))).queue


def is_scenario(path: Path) -> bool:
    """A JSON file is a trace if it is a list, one record a line, or an object of lists with no queue."""
    if path.suffix.lower() != ".json":
        return path.suffix.lower() in SUFFIXES
    try:
        with path.open("rb") as file:
            text = (start := file.read(100_000)).decode(encoding_of(start), errors="replace")
    except OSError:
        return True
    if re.match(r"\s*(\[|\{.*\}\s*\n\s*\{)|\x1f", text):
        return False
    is_reply = re.match(r'\s*\{\s*"(status|data)"\s*:', text)
    return not is_reply and bool(re.search(r'(?i)"(queue|traffic)"\s*:\s*[{\[]', text) or "[" not in text)


def scenario_of(
    document: dict[str, Any], overrides: dict[str, Any] | None = None, varied: Collection[str] = ()
) -> Scenario:
    """`overrides` replace keys of the queue. A capacity or buffer that is about to be `varied` may be left out."""
    for key in document:
        check_choice(key, key, ("version", "queue", "traffic", "$schema"))
    if (version := document.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            "version", f"{version!r} is not {FORMAT_VERSION}, the one that this jaxq reads", "Upgrade jaxq"
        )
    if "queue" not in document:
        raise InputError("queue", "it is missing", 'Add a [queue] table with kind = "fluid", capacity and buffer')
    if (kind := kind_of("queue", document["queue"], QUEUES)) is LindleyQueue:
        return _lindley(document, dict(overrides or {}))
    if kind is ServerPool:
        return _pool(document, dict(overrides or {}), varied)
    table, builder = document["queue"] | (overrides or {}), Builder(in_slots=kind is SlottedQueue)
    if "traffic" in table:
        raise InputError("queue.traffic", "traffic does not belong inside the queue", "Give it as [[traffic]] tables")

    built: dict[str, Any] = {"traffic": _traffic(builder, document.get("traffic"))}
    if kind is not TandemQueue:
        built |= dict.fromkeys(({"capacity", "buffer"} & set(varied)) - set(table), 1.0)
    delay = buffer_delay("queue.buffer", table.get("buffer"))
    if delay is not None:
        builder.quantity("queue.buffer", table["buffer"], Dimension.TIME)
        built["buffer"] = delay * builder.model("queue", table, QUEUES, **built, buffer=0.0)._capacities[0]
    return _scenario(builder.model("queue", table, QUEUES, **built), builder, following(delay, varied))


def _scenario(queue: Queue, builder: Builder, delay: float | None = None) -> Scenario:
    return Scenario(marked(queue, work := builder.work_dimension()), work, delay)


def _lindley(document: dict[str, Any], overrides: dict[str, Any]) -> Scenario:
    if "traffic" in document:
        raise InputError("traffic", "a Lindley queue takes none", "Describe its input by the queue's work and drain")
    builder, capacity = Builder(work=None), overrides.pop("capacity", None)
    queue = builder.model("queue", document["queue"] | overrides, QUEUES)
    if capacity is not None:
        mean_drain = Number(above=0)("capacity", builder.quantity("capacity", capacity, Dimension.WORK))
        queue = queue._resized(mean_drain, queue.buffer)
    return _scenario(queue, builder)


def _pool(document: dict[str, Any], overrides: dict[str, Any], varied: Collection[str]) -> Scenario:
    if "traffic" in document:
        raise InputError("traffic", "a pool takes none", "Describe its jobs by the queue's arrivals and service")
    builder, capacity = Builder(work=None), overrides.pop("capacity", None)
    table = dict.fromkeys({"servers"} & set(varied), 1) | document["queue"] | overrides
    pool = builder.model("queue", table, QUEUES)
    if builder.work == Dimension.WORK and "speed" not in table and not {"speed", "capacity"} & set(varied):
        raise InputError("queue.speed", "it is missing, and the service is an amount of data", "Give it as a rate")
    if capacity is not None:
        pool = pool._resized(Number(above=0)("capacity", builder.quantity("capacity", capacity, Dimension.RATE)), 0.0)
    return _scenario(pool, builder)


def buffer_delay(where: str, buffer: Any) -> float | None:
    """The buffer in seconds, if it is given as a time."""
    if not isinstance(buffer, str):
        return None
    number, dimension = typed_quantity(where, buffer, Dimension.WORK)
    return Number(at_least=0)(where, number) if dimension == Dimension.TIME else None


def following(delay: float | None, varied: Collection[str]) -> float | None:
    """A buffer that is given as a time follows a capacity that varies, unless it varies itself."""
    kinds = {name.removesuffix("_1") for name in varied}
    return delay if "capacity" in kinds and "buffer" not in kinds else None


def _traffic(builder: Builder, tables: Any) -> list[Any]:
    if not tables:
        raise InputError("traffic", "there is none", 'Add a [[traffic]] table, for example with kind = "on_off"')
    if not isinstance(tables, list):
        return [_named_part(builder, "traffic", tables)]
    return [_named_part(builder, f"traffic[{index}]", table) for index, table in enumerate(tables)]


def _named_part(builder: Builder, where: str, table: Any) -> Any:
    """Its name is only for people."""
    kind_of(where, table, TRAFFIC)
    if not isinstance(name := table.get("name", ""), str):
        raise InputError(f"{where}.name", "it is not text", "Put it in quotes")
    part = builder.model(where, {key: own for key, own in table.items() if key != "name"}, TRAFFIC)
    part._keep(part._origin._replace(name=name))
    return part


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
