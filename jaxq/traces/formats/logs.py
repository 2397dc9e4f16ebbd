"""Logs in which each line follows a pattern."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import polars as pl

from jaxq.traces.formats.delimited import lines_of
from jaxq.traces.formats.streams import Source
from jaxq.traces.formats.table import Table, is_remark, numbered


@dataclasses.dataclass(frozen=True)
class Log:
    """The `pattern` has a group for each of the `names`. A line that matches `other` is a title or a total."""

    title: str
    pattern: str
    names: tuple[str, ...]
    known: dict[str, Any]
    row: str = "request"
    other: str = r"^\s*$"

    def matches(self, source: Source) -> bool:
        lines = pl.Series([line for line in source.lines if not is_remark(line)], dtype=pl.String)
        return 2 * lines.str.contains(self.pattern).sum() > (~lines.str.contains(self.other)).sum()

    def read(self, source: Source) -> Table:
        return Table(self.title, list(self.names), self._frames(source), known=dict(self.known))

    def _frames(self, source: Source) -> Iterator[pl.DataFrame]:
        line = 1
        for lines in map(lines_of, source.blocks()):
            found = numbered(lines.str.extract_groups(self.pattern).struct.unnest(), line)
            flaw = pl.when(pl.col("0").is_null() & ~lines.str.contains(self.other)).then(pl.lit(f"not a {self.row}"))
            # A size of "-" means that no body was sent.
            yield found.with_columns(pl.col("1").replace("-", "0"), flaw=flaw)
            line += len(lines)


_FIRST_TWO = {"time_column": 1, "size_column": 2}
# The common and the combined format of Apache and nginx.
ACCESS = Log(
    "web access log",
    r'\[(\d\d/\w{3}/\d{4}:[^\]]+)\] "(?:[^"\\]|\\.)*" \d{3} (\d+|-)',
    ("time", "size (bytes)"),
    _FIRST_TWO | {"kind": "events"},
)
# Its HTTP format has five timers and a status, and its TCP format three timers.
HAPROXY = Log(
    "HAProxy log",
    r"\[(\d\d/\w{3}/\d{4}:[\d:.]+)\] \S+ \S+/\S+ (?:(?:-?\d+/){4}\+?\d+ -?\d+|(?:-?\d+/){2}\+?\d+) \+?(\d+) ",
    ("time", "size (bytes)"),
    _FIRST_TWO | {"kind": "events"},
)
_SCALED = r"([\d.]+(?: [MGT])?)"
NFDUMP = Log(
    "nfdump listing",
    rf"^(\d{{4}}-\d\d-\d\d [\d:.]+) +([\d:.]+) +\S+ +\S+ +-> +\S+ +{_SCALED} +{_SCALED} +\d+\s*$",
    ("start", "duration (s)", "packets", "bytes"),
    {"time_column": 1, "duration_column": 2, "size_column": 4},
    "flow",
    r"^(\s*$|Date |Summary|Time window|Total |Sys: )",
)
