"""Reads a table of links. Each row sets some keys of a scenario."""

import contextlib
import copy
import csv
import dataclasses
import functools
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from jaxq.errors import InputError, suggest
from jaxq.scenario.files import Scenario, read_document, scenario_of
from jaxq.tables import decimal_mark, in_plain_notation, separator_of
from jaxq.text import decoded, encoding_of, read_bytes
from jaxq.units import Dimension, parse_quantity

_MOST_MEGABYTES = 50
_QUEUE_KEYS: tuple[str, ...] = ("kind", "capacity", "capacities", "buffer", "work", "drain")
_QUEUE_KEYS += ("arrivals", "service", "servers", "waiting_room", "patience", "speed", "drop")
_KEY = re.compile(r"[a-z_]+(\.[a-z_]+|\[\d{1,3}\]){0,24}")
_TOTAL = re.compile(r"(?i)(grand|sub)?[ -]?totals?\W*|sum(me)?\W*|gesamt\W*")
_TARGET = re.compile(r"target(?:_([1-9]\d?))?")


class Style(NamedTuple):
    """How a file is written, so that the answer opens in the same spreadsheet."""

    separator: str
    mark: str | None
    is_plain_utf8: bool


class Row(NamedTuple):
    """`cells` are by column. `spill` says that there are more of them than columns, or fewer."""

    line: int
    name: str
    cells: dict[str, str]
    spill: str | None


@dataclasses.dataclass(frozen=True)
class Fleet:
    """`template` is the scenario document that the rows change. The sizes that are `varied` may be left out.

    Rows of `totals` are not links.
    """

    path: Path
    rows: list[Row]
    style: Style
    template: dict[str, Any]
    varied: Collection[str]
    totals: list[Row]

    @functools.cached_property
    def example(self) -> Scenario:
        """The first good row, which decides whether the fleet has units."""
        errors = []
        for row in self.rows:
            try:
                return scenario_of(self.document(row), varied=self.varied)
            except InputError as error:
                errors.append(error)
        cause = f"no row is a valid link. In line {self.rows[0].line}, {errors[0].field}: {errors[0].cause}"
        raise InputError(str(self.path), cause, errors[0].remedy)

    def scenario(self, row: Row) -> Scenario:
        found = scenario_of(self.document(row), varied=self.varied)
        if found.work != self.example.work:
            raise InputError("units", "they are not those of the first row", "Give units in every row, or in none")
        return found

    def document(self, row: Row) -> dict[str, Any]:
        if row.spill:
            raise InputError("row", row.spill, "Give one cell for each column, and quote any with a separator in it")
        document = copy.deepcopy(self.template)
        for column, cell in row.cells.items():
            if not _TARGET.fullmatch(column):
                _put(document, column, self._value(column, cell))
        return document

    def targets(self, row: Row, usual: list[float]) -> list[float]:
        targets = list(usual)
        for column, cell in row.cells.items():
            if found := _TARGET.fullmatch(column):
                if (which := int(found[1] or 1)) > len(targets):
                    raise InputError(column, f"there are only {len(targets)} measures", "Drop the column")
                text = in_plain_notation(column, cell, self.style.mark)
                number, dimension = parse_quantity(
                    column, text.removesuffix("%"), None if "/" in text else Dimension.NONE
                )
                if dimension not in (Dimension.NONE, Dimension.RATE):
                    raise InputError(column, f"{cell!r} is not a probability or a rate", "Give one such as 1e-9")
                targets[which - 1] = number / 100 if text.endswith("%") else number
        return targets

    def _value(self, column: str, cell: str) -> Any:
        """Text that is no plain number is left to its field, which knows what it wants."""
        if column.endswith(("kind", "drop", "name")):
            return cell if column.endswith("name") else cell.lower()
        text = in_plain_notation(column, cell, self.style.mark)
        with contextlib.suppress(InputError):
            number, dimension = parse_quantity(column, text)
            return number if dimension == Dimension.NONE else text
        return text


def read_fleet(path: Path, template: Path | None, varied: Collection[str]) -> Fleet:
    text = decoded(str(path), data := read_bytes(path, _MOST_MEGABYTES))
    separator = separator_of([line for line in text.split("\n", 200)[:200] if line.strip()]) or ","
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if "".join(cells).strip()]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}", f"it cannot be read ({error})", "Mend its quotes") from None
    first = next((index for index, (_, cells) in enumerate(lines) if "name" in map(str.lower, cells)), None)
    if first is None or first + 1 == len(lines):
        cause = "no row has a column called name" if first is None else "it has no links"
        raise InputError(str(path), cause, "Start with a header such as name,buffer,traffic.count, then a row a link")
    columns = _columns(path, lines[first][1])
    rows = [_row(line, columns, cells) for line, cells in lines[first + 1 :]]
    totals = [row for row in rows if _TOTAL.fullmatch(row.name)] if len(rows) > 1 else []
    rows = [row for row in rows if row not in totals] or rows
    mark = decimal_mark((cell for row in rows for cell in row.cells.values()), separator)
    document = read_document(template) if template else {"queue": {"kind": "fluid"}}
    return Fleet(path, rows, Style(separator, mark, encoding_of(data) == "utf-8"), document, varied, totals)


def _columns(path: Path, header: list[str]) -> list[str | None]:
    """None for a remark."""
    columns: list[str | None] = []
    for title in header:
        key = re.sub(r"\s+", "_", title.lower()).removeprefix("queue.")
        is_key = _KEY.fullmatch(key) and re.split(r"[.\[]", key)[0] in (*_QUEUE_KEYS, "traffic")
        if key.startswith("#") or key.removesuffix("s") in ("remark", "note", "comment", "description"):
            columns.append(None)
        elif key and key in columns:
            raise InputError(f"{path}, column {title}", "it is there twice", "Keep one")
        elif is_key or key in ("name", "") or _TARGET.fullmatch(key):
            columns.append(key)
        else:
            known = suggest(key, ["name", "target", "capacity", "buffer", "traffic.count", "traffic[1].on.alpha"])
            remedy = f"{known}, or another key of a scenario. Start the title of a column of remarks with #"
            raise InputError(f"{path}, column {title[:60]!r}", "it is not known", remedy)
    return columns


def _row(line: int, columns: list[str | None], cells: list[str]) -> Row:
    given = {column: cell for column, cell in zip(columns, cells, strict=False) if cell and column is not None}
    is_off = "" in given or any(cells[len(columns) :]) or any(columns[len(cells) :])
    spill = f"its {len(cells)} cells do not match the titles of the columns" if is_off else None
    return Row(line, given.pop("name", ""), given, spill)


def _put(document: dict[str, Any], column: str, value: Any) -> None:
    """Makes any tables and lists on the way. "traffic" alone stands for the only one."""
    keys: list[Any] = [int(key) if key.isdigit() else key for key in re.findall(r"\w+", column)]
    if keys[0] != "traffic":
        keys.insert(0, "queue")
    else:
        if not isinstance(parts := document.setdefault("traffic", []), list):
            parts = document["traffic"] = [parts]
        if len(keys) == 1 or isinstance(keys[1], str):
            if len(parts) > 1:
                raise InputError(column, "there are several kinds of traffic", "Number it, as in traffic[0]")
            keys.insert(1, 0)
    place: Any = document
    for key, after in zip(keys, [*keys[1:], None], strict=True):
        if not isinstance(place, list if isinstance(key, int) else dict) or (isinstance(key, int) and key > len(place)):
            raise InputError(column, "the scenario has no such place", "Name a key as in a scenario file")
        if isinstance(place, list) and key == len(place):
            place.append(None)
        if after is None:
            place[key] = value
        elif (place.get(key) if isinstance(place, dict) else place[key]) is None:
            place[key] = [] if isinstance(after, int) else {}
        place = place[key]
