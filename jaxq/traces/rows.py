"""Turns a table's cells into numbers, and counts the rows that it cannot use."""

import collections
import functools
import itertools
import operator

import numpy as np
import polars as pl

from jaxq import progress
from jaxq.errors import InputError
from jaxq.traces.cells.dates import DateReader
from jaxq.traces.cells.numbers import NumberReader, decimal_marks
from jaxq.traces.columns import form_of, roles_of
from jaxq.traces.formats.streams import MOST_ROWS, too_large
from jaxq.traces.formats.table import REMARK, Table, no_rows
from jaxq.traces.options import Options

# A file with more bad rows than this is more likely misunderstood than damaged.
_MOST_BAD = 0.1
# Products and sums of numbers below this do not overflow.
_LARGEST = 1e100
_HARMLESS = ("title", "empty", "remark", "repeated header", "total", "missing size", "other series")
_UNTIMED = _HARMLESS[:5]
_MEANT = ("warm-up", "before the first step")
_MISSING = ["", "-", "na", "n/a", "nan", "null", "none", "undefined", "<na>", "(empty)"]


class Rows:
    """`columns` has the good rows by role, and marks each that comes "after a skip" in the file.

    A role that is read as dates has "codes of" it too. `notes` and `warnings` collect what the user is to be told.
    """

    def __init__(self, name: str, table: Table, options: Options) -> None:
        first = next(table.frames, None)
        if first is None or not len(first):
            raise no_rows(name)
        self.name, self.table, self.roles = name, table, roles_of(table, first, options)
        self.skipped, self.examples = collections.Counter[str](), dict[str, str]()
        self.labels: dict[str, int] = {}
        self.places = {"time": self.roles.time} if self.roles.time else {}
        for role in ("size", "duration", "end"):
            self.places |= {role: (place,)} if (place := getattr(self.roles, role)) is not None else {}
        used = {0, len(table.names), *self.roles.labels, *itertools.chain(*self.places.values())}
        table.places[:] = [place for place in table.places if place in used]
        self.readers = self._readers(first, options)
        self._sign, self._unset, self._elapsed = 0, 0, 0.0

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
        self.skipped, self.notes, self.warnings = table.skipped + self.skipped, table.notes, table.warnings
        if self._sign < 0:
            self.notes.append("The sizes are all negative, as if drawn below an axis. Their sign is dropped.")
        if self._unset:
            self.notes.append(f"{self._unset:,} rows have no duration. Each is taken to be over at once.")

    def title(self, role: str) -> str:
        return " and ".join(self.table.names[place] for place in self.places.get(role, ()))

    def drop(self, cause: str, is_bad: np.ndarray) -> None:
        if is_bad.any():
            self.skipped[cause] += int(is_bad.sum())
            self.keep(~is_bad)

    def keep(self, chosen: np.ndarray) -> None:
        for role, values in self.columns.items():
            self.columns[role] = values[chosen]

    def check_share(self, total: int) -> None:
        bad = collections.Counter({cause: n for cause, n in self.skipped.items() if cause not in (*_HARMLESS, *_MEANT)})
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
        forms = {role: form_of(column) for role, column in columns.items()}
        moments = [role for role in ("time", "end") if role in columns and not self.roles.has_gaps]
        dated = [role for role in moments if forms[role] in ("date", "clock")]
        numeric = [role for role in columns if role not in dated]
        for role in numeric:
            is_unset = role == "duration" and columns[role].dtype == pl.String and _is_missing(columns[role]).all()
            if forms[role] not in ("number", "clock") and not is_unset:
                raise InputError(f"{role}_column", f"column {self.title(role)!r} does not hold numbers", "Name another")
        marks = decimal_marks([columns[role] for role in numeric], self.table.separator)
        readers = {
            role: NumberReader(self.title(role), options.decimal or self.table.known.get("decimal") or own)
            for role, own in zip(numeric, marks, strict=True)
        }
        for role in set(moments) & set(readers):
            readers[role].count_from_first(columns[role])
        return {role: DateReader(self.title(role)) for role in dated} | readers

    def _column(self, frame: pl.DataFrame, role: str) -> pl.Series:
        date, *clocks = (frame[str(place)] for place in self.places[role])
        if not clocks:
            return date.cast(pl.String) if date.dtype in (pl.Categorical, pl.Enum) else date
        clock = clocks[0].dt.to_string("%T%.9f") if clocks[0].dtype == pl.Time else clocks[0].cast(pl.String)
        return date.cast(pl.String).str.replace(r"[ T]00:00:00[.0]*$", "") + " " + clock

    def _good(self, frame: pl.DataFrame) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        flaws: dict[str, np.ndarray] = {}
        if (spill := str(len(self.table.names))) in frame.columns and frame[spill].count():
            flaws["too many cells"] = (frame[spill].str.strip_chars().fill_null("") != "").to_numpy()
        for role, reader in self.readers.items():
            if isinstance(reader, DateReader):
                found[f"codes of {role}"], found[role] = reader.read(self._column(frame, role))
                flaws[f"unreadable {role}"] = found[f"codes of {role}"] < 0
            else:
                found[role] = reader.read(self._column(frame, role))
        is_unset = self._settled(frame, found)
        for role in (role for role, reader in self.readers.items() if isinstance(reader, NumberReader)):
            flaws[f"unreadable {role}"] = ~(np.abs(found[role]) < _LARGEST)
            if role in ("size", "duration") or self.roles.has_gaps:
                flaws[f"negative {role}"] = found[role] < 0
        if self.roles.has_gaps:
            # A row with a bad size still takes its time.
            times = self._elapsed + np.cumsum(np.where(flaws["unreadable time"], 0.0, found["time"].clip(0)))
            found["time"], self._elapsed = times, times[-1] if len(times) else self._elapsed
        found.setdefault("size", np.ones(len(frame)))
        found["after a skip"] = np.zeros(len(frame), bool)
        if (is_bad := functools.reduce(np.logical_or, flaws.values())).any():
            is_lost = self._count(frame.filter(is_bad), {cause: flags[is_bad] for cause, flags in flaws.items()})
            good = np.flatnonzero(~is_bad)
            next_good = np.searchsorted(good, np.flatnonzero(is_bad)[is_lost])
            found["after a skip"][good[next_good[next_good < len(good)]]] = True
            found, frame = {role: values[good] for role, values in found.items()}, frame.filter(~is_bad)
        self._unset += int(np.count_nonzero(is_unset & ~is_bad))
        return found | ({"label": self._label_codes(frame)} if self.roles.labels else {})

    def _settled(self, frame: pl.DataFrame, found: dict[str, np.ndarray]) -> np.ndarray | bool:
        """Turns sizes that are all negative, and makes a missing duration 0. Returns where one is missing."""
        if "size" in found and not self._sign:
            self._sign = 1 if (found["size"] > 0).any() else -int((found["size"] < 0).sum() > 1)
        if self._sign < 0:
            found["size"] = 0.0 - found["size"]
        if "duration" not in found or not np.isnan(found["duration"]).any():
            return False
        cells = self._column(frame, "duration")
        is_unset = _is_missing(cells).to_numpy() if cells.dtype == pl.String else np.isnan(found["duration"])
        found["duration"] = np.where(is_unset, 0.0, found["duration"])
        return is_unset

    def _label_codes(self, frame: pl.DataFrame) -> np.ndarray:
        cells = [pl.col(str(place)).cast(pl.String).str.strip_chars().fill_null("") for place in self.roles.labels]
        labels = frame.select(pl.concat_str(cells, separator=" ")).to_series()
        # Past this many, the labels are not those of series.
        seen = labels.unique(maintain_order=True).head(10_000 - min(len(self.labels), 9000))
        codes = {label: self.labels.setdefault(label, len(self.labels)) for label in seen}
        return labels.replace_strict(codes, default=-1, return_dtype=pl.Int32).to_numpy()

    def _count(self, bad: pl.DataFrame, flaws: dict[str, np.ndarray]) -> np.ndarray:
        """Each row counts for the first cause that fits. Returns which rows were meant as data."""

        def cell(place: int) -> pl.Series:
            column = bad[str(place)]
            return column.cast(pl.Int64 if column.dtype == pl.Duration else pl.String).cast(pl.String).str.strip_chars()

        used = [place for own in self.places.values() for place in own]
        size = used[0] if self.roles.size is None else self.roles.size
        flaw = bad["flaw"] if "flaw" in bad.columns else pl.Series([None], dtype=pl.String)
        first = cell(lead := 0 if bad["0"].dtype == pl.String else used[0])
        tests = {cause: flaw == cause for cause in flaw.drop_nulls().unique()}
        tests["remark"] = first.str.contains(REMARK)
        tests["empty"] = functools.reduce(operator.and_, (cell(place).fill_null("") == "" for place in {lead, *used}))
        tests["repeated header"] = cell(size).is_in([title := self.table.names[size], title.partition(" (")[0]])
        tests["total"] = first.str.contains(r"(?i)^(grand )?(total|sum)")
        if self.roles.size is not None:
            tests["missing size"] = _is_missing(cell(size)) & pl.Series(
                ~flaws.get("unreadable time", np.zeros(len(bad), bool))
            )
        is_left, is_lost = np.ones(len(bad), bool), np.ones(len(bad), bool)
        for cause, flags in ({cause: own.fill_null(False).to_numpy() for cause, own in tests.items()} | flaws).items():
            if (rows := np.flatnonzero(flags & is_left)).size:
                self.skipped[cause] += rows.size
                if cause not in self.examples:
                    cells = [(cell(place)[int(rows[0])] or "")[:40] for place in used]
                    self.examples[cause] = f"line {bad['line'][int(rows[0])]} {cells}"
                is_left[rows], is_lost[rows] = False, cause not in _UNTIMED
        return is_lost


def _is_missing(cells: pl.Series) -> pl.Series:
    return cells.str.strip_chars().str.to_lowercase().is_in(_MISSING).fill_null(True)
