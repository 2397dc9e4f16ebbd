"""The table of designs. It grows a row at a time, so that an interrupt loses none that was finished."""

import csv
import functools
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxq.errors import InputError
from jaxq.fleets.links import Style
from jaxq.tables import as_text, separator_of
from jaxq.text import read_text, replace_file, writing
from jaxq.units import format_quantity

Cells = dict[str, str]
_MOST_MEGABYTES = 500


class Sheet:
    """A `key` to the row's inputs follows the figures. A row that was cut short has none, so it is done again.

    After it come the sizes again, with their units. They are only for people, and are never read back.
    """

    def __init__(self, path: Path, question: Any, style: Style) -> None:
        self.path, self._question, self.style = path, question, style

    @functools.cached_property
    def columns(self) -> list[str]:
        return self._question.columns()

    @functools.cached_property
    def _header(self) -> list[str]:
        return [*self.columns, *(f"{name}_with_unit" for name in self._question.with_units)]

    def cells(self, values: dict[str, Any]) -> Cells:
        return {column: self._cell(values.get(column)) for column in self.columns}

    def read(self) -> list[Cells]:
        text = read_text(self.path, _MOST_MEGABYTES)
        reader = csv.DictReader(io.StringIO(text), delimiter=separator_of(text.split("\n", 1)[:1]) or ",")
        try:
            if reader.fieldnames in (None, self.columns, self._header):
                return [{column: row[column] for column in self.columns} for row in reader if row["key"]]
        except csv.Error:
            pass
        raise InputError(str(self.path), "it is not a table of these designs", "Give another file, or overwrite it")

    def replace(self, rows: Iterable[Cells]) -> None:
        # Without the mark, Excel reads UTF-8 as a legacy code page. Scripts are better off without it.
        mark = "" if self.style.is_plain_utf8 else "\ufeff"
        replace_file(self.path, (mark + self._lines([self._header, *map(self._with_units, rows)])).encode())

    def append(self, row: Cells) -> None:
        with writing(self.path), self.path.open("ab") as file:
            file.write(self._lines([self._with_units(row)]).encode())
            file.flush()
            os.fsync(file.fileno())

    def _with_units(self, row: Cells) -> list[str]:
        texts = []
        for name, dimension in self._question.with_units.items():
            try:
                text = format_quantity(float(row[name].replace(",", ".")), dimension).replace(",", "")
            except ValueError:
                text = ""
            texts.append(text.replace(".", self._mark))
        return [*row.values(), *texts]

    @property
    def _mark(self) -> str:
        return self.style.mark or ("," if self.style.separator == ";" else ".")

    def _lines(self, rows: Iterable[Iterable[str]]) -> str:
        csv.writer(text := io.StringIO(), delimiter=self.style.separator).writerows(rows)
        return text.getvalue()

    def _cell(self, value: Any) -> str:
        if value is None or isinstance(value, str):
            return as_text(value or "")
        return repr(value if isinstance(value, int) else float(value)).replace(".", self._mark)
