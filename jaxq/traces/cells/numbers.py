"""Reads a column of numbers in any common notation, perhaps with a unit in each cell."""

import dataclasses
import re

import numpy as np
import polars as pl

from jaxq.errors import InputError
from jaxq.tables import WRITTEN_WITH, decimal_mark, shown_marks
from jaxq.traces.cells.titles import period_in
from jaxq.traces.formats.table import CURRENCY
from jaxq.units import Dimension, unit_named

_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}(?:$|[^\d.,])"
# Grafana's short forms. Its B is always bytes.
_SCALES = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "Bil": 1e9, "T": 1e12, "Tri": 1e12}
_ELAPSED = r"^(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)$"
# A float holds so many digits.
_DIGITS = 15


@dataclasses.dataclass
class NumberReader:
    """Keeps what it learns of a column from one piece to the next.

    Attributes:
        title: The column's.
        mark: The decimal mark, or None if it is not known.
        origin: What is taken off each value before it is rounded to a float.
        dimension: That of the units seen in cells.
        counted: The currencies or the things, such as "req", that the cells count.
    """

    title: str
    mark: str | None
    origin: int = 0
    dimension: Dimension | None = None
    counted: set[str] = dataclasses.field(default_factory=set)

    def read(self, column: pl.Series) -> np.ndarray:
        """NaN where a cell is not a number."""
        if column.dtype in (pl.Duration, pl.Time):
            self.dimension = Dimension.TIME
            return column.cast(pl.Duration("ns")).dt.total_nanoseconds().cast(pl.Float64).to_numpy() / 1e9
        values = column.cast(pl.Float64).to_numpy() if column.dtype.is_numeric() else self._from_text(column)
        if not self.origin:
            return values
        exact = column.cast(pl.Decimal(38, 9), strict=False) - self.origin
        return np.where(exact.is_null(), values - self.origin, exact.cast(pl.Float64).to_numpy())

    def count_from_first(self, column: pl.Series) -> None:
        """Sets the `origin` if a float would round the values, as it does nanoseconds since 1970."""
        if not (column.dtype.is_integer() or column.dtype in (pl.String, pl.Decimal)) or self.mark != ".":
            return
        cells = column.head(1000).cast(pl.String).drop_nulls()
        long = [own for own in cells if len(own) > _DIGITS + 1 and re.fullmatch(r"\d{9,19}(\.\d+)?", own)]
        self.origin = int(long[0].partition(".")[0]) if long else 0

    def _from_text(self, cells: pl.Series) -> np.ndarray:
        if self.mark == "." and not self.dimension:
            quick = cells.cast(pl.Float64, strict=False)
            if quick.null_count() == cells.null_count():
                return quick.to_numpy()
        cells = self._without_currency(cells.str.strip_chars())
        if self.mark is None and len(unclear := cells.filter(cells.str.contains(_EITHER_WAY))):
            cause = f"in column {self.title!r}, {unclear[0]!r} may have a decimal mark or a thousands separator"
            raise InputError("decimal", cause, 'Say which the decimal mark is (--decimal . or --decimal ",")')
        mark = self.mark or "."
        plain = cells if mark == "." else cells.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
        is_plain = np.isfinite(values) & (values != 0)
        if (others := np.flatnonzero(np.isnan(values) & (cells != "").fill_null(False).to_numpy())).size:
            values[others], is_plain[others] = self._written_out(cells.gather(others), mark)
        if self.dimension and is_plain.any():
            raise self._mixed("some have a unit, and some have none")
        return values

    def _without_currency(self, cells: pl.Series) -> pl.Series:
        signs = cells.str.extract(rf"^[-+(]?({CURRENCY})\s*[-.\d]").fill_null(
            cells.str.extract(rf"\d\s*({CURRENCY})\)?$")
        )
        self._count(signs.drop_nulls().unique().to_list())
        return without_currency(cells) if signs.count() else cells

    def _written_out(self, cells: pl.Series, mark: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which are numbers with no unit."""
        form = rf"^(?P<number>{WRITTEN_WITH[mark].pattern})(?P<power>[eE][-+]?\d+)?\s*(?P<unit>[\pL/][\pL/ ]{{0,20}})?$"
        parts = cells.str.extract_groups(form).struct.unnest()
        digits = parts["number"].str.replace("\u2212", "-").str.replace_all(rf"[^-\d{mark}]", "").str.replace(",", ".")
        values = (digits + parts["power"].fill_null("")).cast(pl.Float64, strict=False).to_numpy()
        units, sizes = parts["unit"].fill_null(""), {"": 1.0} | _SCALES
        for text, count in units.filter(values == values).value_counts(name="n").sort("unit").rows():
            if text not in sizes and (found := self._unit(text)):
                sizes[text] = found
            elif text not in sizes and count > 1:
                # A unit that changes with the size would take out just the peaks.
                raise self._mixed(f"{count:,} end in {text!r}, which is not a known unit")
        with np.errstate(over="ignore"):
            values = values * units.replace_strict(sizes, default=np.nan, return_dtype=pl.Float64).to_numpy()
        if (is_elapsed := cells.str.contains(_ELAPSED).to_numpy()).any():
            self._measure(Dimension.TIME)
            clock = (
                cells.str.replace(",", ".").str.extract_groups(_ELAPSED).struct.unnest().cast(pl.Float64, strict=False)
            )
            values = np.where(is_elapsed, clock.to_numpy() @ [3600, 60, 1], values)
        return values, units.is_in(["", *_SCALES]).to_numpy() & (np.abs(values) > 0) & ~is_elapsed

    def _unit(self, text: str) -> float | None:
        scale, _, rest = text.partition(" ")
        size, text = (_SCALES[scale], rest) if scale in _SCALES and rest else (1.0, text)
        if found := unit_named(text):
            self._measure(found[1])
            return size * found[0]
        if (period := period_in(text)) and text.endswith(period[0]):
            thing = text.removesuffix(period[0]).strip()
            prefix = thing[0] if len(thing) > 1 and thing[0] in "kKMG" else ""
            self._measure(Dimension.FREQUENCY)
            self._count([thing.removeprefix(prefix)])
            return size * _SCALES.get(prefix, 1.0) / period[1]
        return None

    def _measure(self, dimension: Dimension) -> None:
        if self.dimension not in (None, dimension):
            raise self._mixed("their units measure different things")
        self.dimension = dimension

    def _count(self, things: list[str]) -> None:
        self.counted.update(things)
        if len(self.counted) > 1:
            raise self._mixed(f"some count {' and some '.join(map(repr, sorted(self.counted)[:2]))}")

    def _mixed(self, how: str) -> InputError:
        cause = f"of the cells of column {self.title!r}, {how}"
        return InputError("size_unit", cause, "Export the numbers in one unit, without formatting")


def without_currency(cells: pl.Series) -> pl.Series:
    """Accounts put what is negative in brackets."""
    return cells.str.replace(r"^\((.*)\)$", "-$1").str.replace(rf"^([-+]?)(?:{CURRENCY})\s*|\s*(?:{CURRENCY})$", "$1")


def decimal_marks(columns: list[pl.Series], separator: str | None) -> list[str | None]:
    """Each column's own numbers decide, and failing that those of the others."""
    marked = [
        without_currency(column.filter(column.str.contains("[.,]")).str.strip_chars().head(20_000))
        .unique(maintain_order=True)
        .head(5000)
        .to_list()
        if column.dtype == pl.String
        else []
        for column in columns
    ]
    shared = decimal_mark([cell for cells in marked for cell in cells], separator)
    return [shown.most_common()[0][0] if (shown := shown_marks(cells)) else shared for cells in marked]
