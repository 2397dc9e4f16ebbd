"""Turns a table's cells into numbers, and counts the rows that it cannot use."""

import collections
import itertools
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxq import progress
from jaxq.errors import InputError
from jaxq.traces.columns import form_of, roles_of
from jaxq.traces.dates import DateReader
from jaxq.traces.numbers import NumberReader, decimal_marks
from jaxq.traces.options import Options
from jaxq.traces.streams import too_large
from jaxq.traces.table import MOST_ROWS, REMARK, Table

# A file with more bad rows than this is more likely misunderstood than damaged.
_MOST_BAD = 0.1
_HARMLESS = ("title", "empty", "remark", "repeated header", "total", "missing size", "other series")
_MISSING = ["", "-", "na", "n/a", "nan", "null", "none", "undefined", "<na>"]


class Rows:
    """`columns` has the good rows by role. A role that is read as dates has "codes of" it too."""

    def __init__(self, name: str, table: Table, options: Options) -> None:
        first = next(table.frames, None)
        if first is None or not len(first):
            raise InputError(name, "it has no rows", "Give a time and a size on each line")
        self.name, self.table, self.roles = name, table, roles_of(table.names, first, options)
        self.skipped, self.examples = collections.Counter[str](), dict[str, str]()
        self.labels: dict[str, int] = {}
        places = {"time": self.roles.time, "size": (self.roles.size,)}
        places |= {role: (place,) for role in ("duration", "end") if (place := getattr(self.roles, role)) is not None}
        self.places = {role: own for role, own in places.items() if own}
        self.readers = self._readers(first, options)

        pieces, total = collections.defaultdict(list), 0
        for frame in itertools.chain([first], table.frames):
            if (total := total + len(frame)) > MOST_ROWS:
                raise too_large(name, f"{MOST_ROWS:,} rows")
            progress.report(f"reading: {total:,} rows")
            for role, values in self._good(frame).items():
                pieces[role].append(values)
            if total > 10_000:
                self.check_share(total)
        self.columns = {role: np.concatenate(pieces.pop(role)) for role in list(pieces)}
        self.skipped = table.skipped + self.skipped

    def title(self, role: str) -> str:
        return " and ".join(self.table.names[place] for place in self.places[role])

    def drop(self, cause: str, is_bad: np.ndarray) -> None:
        if is_bad.any():
            self.skipped[cause] += int(is_bad.sum())
            self.keep(~is_bad)

    def keep(self, chosen: np.ndarray) -> None:
        for role, values in self.columns.items():
            self.columns[role] = values[chosen]

    def check_share(self, total: int) -> None:
        bad = collections.Counter({cause: n for cause, n in self.skipped.items() if cause not in _HARMLESS})
        if bad.total() > max(_MOST_BAD * total, 1):
            cause = bad.most_common()[0][0]
            first = f", first at {self.examples[cause]}" if cause in self.examples else ""
            raise InputError(
                self.name,
                f"{bad.total():,} of {total:,} rows cannot be used, most of them for: {cause}{first}",
                "Mend them, or name the right columns (--time-column, --size-column) or decimal mark (--decimal)",
            )

    def _readers(self, frame: pl.DataFrame, options: Options) -> dict[str, NumberReader | DateReader]:
        columns = {role: self._column(frame, role) for role in self.places}
        dated = [role for role in ("time", "end") if role in columns and form_of(columns[role]) in ("date", "clock")]
        numeric = [role for role in columns if role not in dated]
        for role in numeric:
            if form_of(columns[role]) != "number":
                raise InputError(f"{role}_column", f"column {self.title(role)!r} does not hold numbers", "Name another")
        marks = decimal_marks([columns[role] for role in numeric], self.table.separator)
        readers = {
            role: NumberReader(self.title(role), options.decimal or own)
            for role, own in zip(numeric, marks, strict=True)
        }
        return {role: DateReader(self.title(role)) for role in dated} | readers

    def _column(self, frame: pl.DataFrame, role: str) -> pl.Series:
        date, *clock = (frame[str(place)] for place in self.places[role])
        return (
            date.cast(pl.String).str.replace(r"[ T]00:00:00[.0]*$", "") + " " + clock[0].cast(pl.String)
            if clock
            else date
        )

    def _good(self, frame: pl.DataFrame) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        flaws: dict[str, np.ndarray] = {}
        if (spill := str(len(self.table.names))) in frame.columns:
            flaws["too many cells"] = (frame[spill].str.strip_chars().fill_null("") != "").to_numpy()
        for role, reader in self.readers.items():
            if isinstance(reader, DateReader):
                found[f"codes of {role}"], found[role] = reader.read(self._column(frame, role))
                flaws[f"unreadable {role}"] = found[f"codes of {role}"] < 0
            else:
                found[role] = reader.read(self._column(frame, role))
                flaws[f"unreadable {role}"] = ~np.isfinite(found[role])
                flaws[f"negative {role}"] = (found[role] < 0) & (role in ("size", "duration"))
        if self.roles.labels:
            cells = [pl.col(str(place)).cast(pl.String).str.strip_chars().fill_null("") for place in self.roles.labels]
            labels = frame.select(pl.concat_str(cells, separator=" ")).to_series()
        is_bad = np.any(list(flaws.values()), axis=0)
        if is_bad.any():
            self._count(frame.filter(is_bad), {cause: flags[is_bad] for cause, flags in flaws.items()})
        found = {role: values[~is_bad] for role, values in found.items()}
        if self.roles.labels:
            labels = labels.filter(~is_bad)
            # Past this many, the labels are not those of series.
            seen = labels.unique(maintain_order=True).head(10_000 - min(len(self.labels), 9000))
            codes = {label: self.labels.setdefault(label, len(self.labels)) for label in seen}
            found["label"] = labels.replace_strict(codes, default=-1, return_dtype=pl.Int32).to_numpy()
        return found

    def _count(self, bad: pl.DataFrame, flaws: dict[str, np.ndarray]) -> None:
        """Each row counts for the first cause that fits."""

        def cell(place: int) -> pl.Expr:
            return pl.col(str(place)).cast(pl.String).str.strip_chars().fill_null("")

        def holds(test: Callable[[pl.Expr], pl.Expr], place: int) -> np.ndarray:
            return bad.select(test(cell(place))).to_series().to_numpy()

        used, title = [place for own in self.places.values() for place in own], self.table.names[self.roles.size]
        flaw = bad["flaw"] if "flaw" in bad.columns else pl.Series([None] * len(bad), dtype=pl.String)
        first = 0 if bad["0"].dtype == pl.String else used[0]
        tests = {cause: (flaw == cause).fill_null(False).to_numpy() for cause in flaw.drop_nulls().unique()}
        tests["remark"] = holds(lambda text: text.str.contains(REMARK), first)
        tests["empty"] = np.all([holds(lambda text: text == "", place) for place in {first, *used}], axis=0)
        tests["repeated header"] = holds(lambda text: text == title, self.roles.size)
        tests["total"] = holds(lambda text: text.str.contains(r"(?i)^(grand )?(total|sum)"), first)
        tests["missing size"] = holds(lambda text: text.str.to_lowercase().is_in(_MISSING), self.roles.size)
        tests["missing size"] = tests["missing size"] & ~flaws.get("unreadable time", np.False_)
        is_left = np.ones(len(bad), bool)
        for cause, flags in (tests | flaws).items():
            if (rows := np.flatnonzero(flags & is_left)).size:
                self.skipped[cause] += rows.size
                row = bad.row(int(rows[0]), named=True)
                self.examples.setdefault(cause, f"line {row['line']} {[str(row[str(own)] or '')[:40] for own in used]}")
                is_left[rows] = False
