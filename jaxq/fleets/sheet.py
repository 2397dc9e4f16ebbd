"""The table of designs. It grows a row at a time, so that an interrupt loses none that was finished."""

import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxq.errors import InputError
from jaxq.fleets.links import Style
from jaxq.tables import as_text, separator_of
from jaxq.text import read_text, replace_file, writing

Cells = dict[str, str]
_MOST_MEGABYTES = 500


class Sheet:
    """The last column is a `key` to the row's inputs. A row that was cut short has none, so it is done again."""

    def __init__(self, path: Path, columns: list[str], style: Style) -> None:
        self.path, self.columns, self.style = path, columns, style

    def cells(self, values: dict[str, Any]) -> Cells:
        return {column: self._cell(values.get(column)) for column in self.columns}

    def read(self) -> list[Cells]:
        text = read_text(self.path, _MOST_MEGABYTES)
        reader = csv.DictReader(io.StringIO(text), delimiter=separator_of(text.split("\n", 1)[:1]) or ",")
        try:
            if reader.fieldnames in (None, self.columns):
                return [row for row in reader if row["key"]]
        except csv.Error:
            pass
        raise InputError(str(self.path), "it is not a table of these designs", "Give another file, or overwrite it")

    def replace(self, rows: Iterable[Cells]) -> None:
        # Without the mark, Excel reads UTF-8 as a legacy code page. Scripts are better off without it.
        mark = "" if self.style.is_plain_utf8 else "\ufeff"
        replace_file(self.path, (mark + self._lines([self.columns, *(row.values() for row in rows)])).encode())

    def append(self, row: Cells) -> None:
        with writing(self.path), self.path.open("ab") as file:
            file.write(self._lines([row.values()]).encode())
            file.flush()
            os.fsync(file.fileno())

    def _lines(self, rows: Iterable[Iterable[str]]) -> str:
        csv.writer(text := io.StringIO(), delimiter=self.style.separator).writerows(rows)
        return text.getvalue()

    def _cell(self, value: Any) -> str:
        if value is None or isinstance(value, str):
            return as_text(value or "")
        has_comma = self.style.mark == "," or (self.style.mark is None and self.style.separator == ";")
        return repr(value if isinstance(value, int) else float(value)).replace(".", "," if has_comma else ".")
