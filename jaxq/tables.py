"""Delimited text as spreadsheets save it: the separator, and numbers in any common notation."""

import collections
import csv
import re
from collections.abc import Iterable, Sequence

from jaxq.errors import InputError

SEPARATORS = "\t;,|"
_GAPS = " '\u2019\u00a0\u202f\u2009"
_NUMERAL = re.compile(rf"[-+\u2212]?(?:\d|[.,]\d)(?:[\d.,]|[{_GAPS}](?=\d{{3}}(?!\d)))*")
WRITTEN_WITH = {
    mark: re.compile(rf"[-+\u2212]?(\d*|[1-9]\d{{0,2}}([{other}{_GAPS}]\d{{3}})+)([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
# A spreadsheet runs a cell that starts with one of these, and may split a cell at a separator that it prefers.
_SIGNS = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
_FORMULA_START = re.compile(rf"^(?=\s*{_SIGNS}|[\t\r])|(?<=[;,\t\r\n])(?=\"*{_SIGNS})")


def separator_of(lines: Sequence[str]) -> str | None:
    """The one that splits most of `lines` into the same number of cells. Excel may name it in a first line."""
    if lines and (named := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n "), re.IGNORECASE)):
        return named[1]

    def agreement(separator: str) -> int:
        try:
            widths = collections.Counter(len(row) for row in csv.reader(lines, delimiter=separator) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    agreements = {separator: agreement(separator) for separator in SEPARATORS}
    # Decimal commas split rows evenly too, so a comma wins only by a clear lead.
    best = max(SEPARATORS, key=lambda separator: agreements[separator] * (0.6 if separator == "," else 1))
    return best if agreements[best] else None


def decimal_mark(cells: Iterable[str], separator: str | None) -> str | None:
    """The mark that the numbers at the start of `cells` show. None if "1,000" or "1.000" could be either."""
    cells = list(cells)
    shown = shown_marks(cells)
    if not shown and (separator == "," or (separator != ";" and not any("," in cell for cell in cells))):
        return "."
    return next(iter(shown)) if len(shown) == 1 else None


def shown_marks(cells: Iterable[str]) -> collections.Counter[str]:
    """How many of `cells` can be read with only the one mark or only the other."""
    return collections.Counter(marks[0] for cell in cells if len(marks := _possible_marks(cell)) == 1)


def in_plain_notation(field: str, cell: str, mark: str | None) -> str:
    """`cell` with a decimal point and no thousands separator in the number that it starts with, if it does."""
    numeral, marks = _NUMERAL.match(cell), _possible_marks(cell)
    if not numeral or not marks:
        return cell
    readings = {own: re.sub(rf"[^-+\d{own}]", "", numeral[0].replace("\u2212", "-")).replace(",", ".") for own in marks}
    if mark not in readings and len(set(readings.values())) > 1:
        raise InputError(
            field,
            f"{cell!r} may mean {readings['.']} or {readings[',']}",
            "Write it with no thousands separator, and with other than three decimals",
        )
    return readings.get(mark or "", readings[marks[0]]) + cell[numeral.end() :]


def as_text(cell: str) -> str:
    """With an apostrophe wherever a spreadsheet would otherwise see a formula."""
    return _FORMULA_START.sub("'", cell)


def _possible_marks(cell: str) -> list[str]:
    numeral = _NUMERAL.match(cell)
    return [mark for mark, form in WRITTEN_WITH.items() if numeral and form.fullmatch(numeral[0])]
