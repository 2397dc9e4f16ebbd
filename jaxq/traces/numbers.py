"""Reads a column of numbers in any common notation, perhaps with a unit in each cell."""

import dataclasses

import numpy as np
import polars as pl

from jaxq.errors import InputError
from jaxq.tables import WRITTEN_WITH, decimal_mark, shown_marks
from jaxq.units import Dimension, unit_named

_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}(?:$|[^\d.,])"


@dataclasses.dataclass
class NumberReader:
    """`mark` is the decimal mark, or None if it is not known. `dimension` is that of the units seen in cells."""

    title: str
    mark: str | None
    dimension: Dimension | None = None

    def read(self, column: pl.Series) -> np.ndarray:
        """NaN where a cell is not a number."""
        if column.dtype == pl.Duration:
            self.dimension = Dimension.TIME
            return (column.dt.total_nanoseconds() / 1e9).to_numpy()
        if column.dtype.is_numeric():
            return column.cast(pl.Float64).to_numpy()
        cells = column.str.strip_chars()
        if self.mark is None and len(unclear := cells.filter(cells.str.contains(_EITHER_WAY))):
            cause = f"in column {self.title!r}, {unclear[0]!r} may have a decimal mark or a thousands separator"
            raise InputError("decimal", cause, 'Say which the decimal mark is (--decimal . or --decimal ",")')
        mark = self.mark or "."
        plain = cells if mark == "." else cells.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
        is_plain = np.isfinite(values) & (values != 0)
        if (others := np.flatnonzero(np.isnan(values) & cells.is_not_null().to_numpy())).size:
            values[others], is_plain[others] = self._written_out(cells.gather(others), mark)
        if self.dimension and is_plain.any():
            cause = f"some cells of column {self.title!r} have a unit, and some have none"
            raise InputError("size_unit", cause, "Export the numbers without formatting")
        return values

    def _written_out(self, cells: pl.Series, mark: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which are numbers with no unit."""
        form = rf"^(?P<number>{WRITTEN_WITH[mark].pattern})(?P<power>[eE][-+]?\d+)?\s*(?P<unit>[\pL/]*)$"
        parts = cells.str.extract_groups(form).struct.unnest()
        digits = parts["number"].str.replace("\u2212", "-").str.replace_all(rf"[^-\d{mark}]", "").str.replace(",", ".")
        values = (digits + parts["power"].fill_null("")).cast(pl.Float64, strict=False).to_numpy()
        units, sizes = parts["unit"].fill_null(""), {"": 1.0}
        for text in units.filter(values == values).unique().sort():
            if text and (found := unit_named(text)) and self.dimension in (None, found[1]):
                sizes[text], self.dimension = found
        factors = units.replace_strict(sizes, default=np.nan, return_dtype=pl.Float64).to_numpy()
        return values * factors, (units == "").to_numpy() & (np.abs(values) > 0)


def decimal_marks(columns: list[pl.Series], separator: str | None) -> list[str | None]:
    """Each column's own numbers decide, and failing that those of the others."""
    marked = [
        column.filter(column.str.contains("[.,]")).str.strip_chars().unique(maintain_order=True).head(5000).to_list()
        if column.dtype == pl.String
        else []
        for column in columns
    ]
    shared = decimal_mark([cell for cells in marked for cell in cells], separator)
    return [shown.most_common()[0][0] if (shown := shown_marks(cells)) else shared for cells in marked]
