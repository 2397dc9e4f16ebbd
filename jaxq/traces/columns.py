"""Decides which column is which, or asks."""

import contextlib
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxq.errors import InputError, suggest
from jaxq.traces.cells import titles
from jaxq.traces.cells.dates import is_date
from jaxq.traces.cells.titles import says, unit_in
from jaxq.traces.formats.table import SAMPLE_ROWS, Table, is_remark, is_value
from jaxq.traces.options import Options
from jaxq.units import Dimension

# Counts since 1970 that fall in the years 1985 to 2100 give away their unit.
EPOCH_SECONDS = (4.7e8, 4.1e9)
EPOCH_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_NAME_THE_SIZES = "Name it (--size-column), or count the rows (--count-rows)"


class Roles(NamedTuple):
    """Places of columns. `time` has two if the date and the time of day are apart. `labels` may tell series apart.

    With no `size`, each row counts 1. If `has_gaps`, the times are those since the row before.
    """

    time: tuple[int, ...]
    size: int | None
    duration: int | None
    end: int | None
    labels: tuple[int, ...]
    has_gaps: bool


def roles_of(table: Table, frame: pl.DataFrame, options: Options) -> Roles:
    names, given = table.names, _given(table, options)
    forms = [form_of(frame[str(place)]) for place in range(len(names))]
    free = [place for place, form in enumerate(forms) if form != "text" and place not in given.values()]
    free = [place for place in free if forms[place] != "number" or (names[place] and not _is_other(names[place]))]

    duration, end = given.get("duration_column"), None
    if duration is None and options.kind in (None, "flows") and not options.count_rows:
        duration = next((place for place in free if says(names[place], titles.DURATION)), None)
        if duration is None and any(says(name, titles.START) or name == "ts" for name in names):
            end = next((place for place in free if says(names[place], titles.END)), None)
    elif duration is not None and (says(names[duration], titles.END) or forms[duration] == "date"):
        duration, end = None, duration
    free = [place for place in free if place not in (duration, end)]
    time, has_gaps = _time(names, forms, free, given, frame, options)
    free = [place for place in free if place not in time and _is_quantity(names[place], forms[place])]
    if not time or not (free or given.keys() & {"size_column", "duration_column"} or options.count_rows):
        # A lone column of durations has the sizes.
        free, duration, end = free or [place for place in [duration] if place is not None], None, None
    # A column of sizes that cannot be read must not pass for none.
    is_unread = any(form == "text" and _is_size(name) for name, form in zip(names, forms, strict=True))
    if "size_column" in given or (time and (options.count_rows or not (free or (is_unread and duration is None)))):
        size = given.get("size_column")
    else:
        size = _size(names, free)
    if options.kind == "flows" and duration is end is None:
        if len(others := [place for place in free if place != size]) != 1:
            cause = "no column is known to have the durations"
            raise InputError("duration_column", cause, "Name it (--duration-column)")
        (duration,) = others
    return Roles(time, size, duration, end, _labels(names, forms, frame, (*time, size, duration, end)), has_gaps)


def _given(table: Table, options: Options) -> dict[str, int]:
    """By the user, and then by the format."""
    roles = ("time_column", "gap_column", "size_column", "duration_column")
    given = {role: _find(role, own, table.names) for role in roles if (own := getattr(options, role)) is not None}
    if len(set(given.values())) < len(given):
        raise InputError(", ".join(given), "they name the same column", "Name a different one for each")
    unwanted = {
        "time_column": "gap_column" in given,
        "size_column": options.count_rows,
        "duration_column": options.count_rows or options.kind not in (None, "flows"),
    }
    for role in (role for role in roles if role in table.known and role not in given and not unwanted.get(role)):
        with contextlib.suppress(InputError):
            if (place := _find(role, table.known[role], table.names)) not in given.values():
                given[role] = place
    return given


def form_of(column: pl.Series) -> str:
    """One of "number", "date", "clock" for a time of day alone, and "text"."""
    if column.dtype.is_numeric() or column.dtype == pl.Duration:
        return "number"
    if column.dtype.is_temporal():
        return "clock" if column.dtype == pl.Time else "date"
    if column.dtype != pl.String:
        return "text"
    cells = column.drop_nulls().head(20 * SAMPLE_ROWS).str.strip_chars().str.slice(0, 200).to_list()
    values = list(itertools.islice((own for own in cells if re.search(r"\d", own) and not is_remark(own)), SAMPLE_ROWS))
    tests: dict[str, Callable[[str], Any]] = {
        "clock": re.compile(r"\d{1,5}:\d\d[\d.,:]*(\s?[AaPp][Mm])?").fullmatch,
        "date": is_date,
        "number": lambda cell: is_value(cell) and not re.search(r"\d[-/:]\d", cell),
    }
    return next((form for form, test in tests.items() if 2 * sum(map(bool, map(test, values))) > len(values)), "text")


def _is_quantity(name: str, form: str) -> bool:
    return form == "number" or (form == "clock" and says(name, titles.SPANS, titles.DURATION))


def _is_size(name: str) -> bool:
    return says(name, titles.EVENT, titles.AMOUNT, {"value"}) or titles.says_rate(name)


def _is_other(name: str) -> bool:
    return says(name, titles.OTHER) and not says(name, titles.TIME, titles.EVENT, titles.AMOUNT)


def _time(
    names: list[str], forms: list[str], free: list[int], given: dict[str, int], frame: pl.DataFrame, options: Options
) -> tuple[tuple[int, ...], bool]:
    """Also whether they are gaps."""

    def is_timed(place: int) -> bool:
        name = names[place]
        is_unit = name.isalpha() and unit_in(name, Dimension.TIME) and len(titles.words_of(name)) == 1
        is_named, is_span = says(name, titles.TIME, titles.START) or is_unit, says(name, titles.SPANS, titles.DURATION)
        return forms[place] == "date" or bool((is_named or forms[place] == "clock") and not is_span)

    if options.kind == "samples":
        return (), False
    if "gap_column" in given:
        return (given["gap_column"],), True
    timed = [given["time_column"]] if "time_column" in given else [place for place in free if is_timed(place)]
    dates, clocks = ([place for place in {*free, *timed} if forms[place] == form] for form in ("date", "clock"))
    clocks = [place for place in clocks if place in timed or is_timed(place)]
    if len(dates) == len(clocks) == 1 and set(timed) <= {*dates, *clocks}:
        return (dates[0], clocks[0]), False
    is_alone = len(free) + ("size_column" in given) + ("duration_column" in given) <= 1
    if not (timed or options.interval):
        timed = [place for place in free if _looks_timed(names[place], frame[str(place)], is_alone)]
    timed = [place for place in timed if says(names[place], titles.START)] or timed
    if len(timed) == 1:
        if is_alone and not given and forms[timed[0]] == "number" and not (options.kind or options.count_rows):
            _check_are_moments(names[timed[0]], frame[str(timed[0])])
        return (timed[0],), False
    if not timed and is_alone and options.count_rows and free:
        return (free[0],), says(names[free[0]], titles.GAP)
    if not timed and (options.interval or is_alone):
        return (), False
    if not timed and len(gaps := [place for place in free if says(names[place], titles.GAP)]) == 1:
        return (gaps[0],), True
    is_bare = all(map(str.isdigit, names))
    if not timed and free and is_bare and (len(names) == 2 or (options.kind == "flows" and len(names) == 3)):
        return (free[0],), False
    cause = f"it is not clear which of {[names[place] for place in (timed or free)[:20]]} has the times"
    remedy = "Name it (--time-column or --gap-column), or say that there are none (--kind samples)"
    raise InputError("time_column", cause, remedy)


def _looks_timed(name: str, column: pl.Series, is_alone: bool) -> bool:
    """Its numbers rise, and they have a time's name or unit or are counts since 1970."""
    if says(name, titles.DURATION, titles.GAP, titles.EVENT, titles.AMOUNT) or not _rises(
        values := _first_values(column)
    ):
        return False
    is_dated = any(EPOCH_SECONDS[0] < values[0] * size < EPOCH_SECONDS[1] for size in EPOCH_UNITS.values())
    return says(name, titles.LOOSE_TIME) or (not is_alone and bool(is_dated or unit_in(name, Dimension.TIME)))


def _check_are_moments(name: str, column: pl.Series) -> None:
    if len(values := _first_values(column)) > 2 and not (_rises(values) or _rises(values[::-1])):
        cause = f"column {name!r} is the only one and is not in order, so it may be how long things took"
        raise InputError("kind", cause, "Say which: --kind samples, --kind events for arrivals, or --gap-column")


def _first_values(column: pl.Series) -> np.ndarray:
    cells = column.head(SAMPLE_ROWS).cast(pl.String, strict=False) if column.dtype != pl.Duration else pl.Series([""])
    return cells.str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls().to_numpy()


def _rises(values: np.ndarray) -> bool:
    """Logs are often a little out of order, and samples fall half of the time."""
    return len(values) > 1 and values[-1] > values[0] and bool(np.mean(values[1:] >= values[:-1]) > 0.8)


def _size(names: list[str], free: list[int]) -> int:
    if not free:
        raise InputError(
            "size_column",
            f"none of {names[:20]} is a column of sizes",
            _NAME_THE_SIZES,
        )
    sized = [own for own in free if says(names[own], titles.EVENT, titles.AMOUNT) or titles.says_rate(names[own])]
    untimed = [own for own in free if not says(names[own], titles.TIME, titles.SPANS, titles.DURATION, titles.END)]
    likely = [own for own in sized if own in untimed] or sized or untimed or free
    if len(others := [own for own in likely if not says(names[own], {"packets"})]) == 1:
        likely = others if unit_in(names[others[0]], Dimension.WORK) else likely
    if len(likely) > 1:
        cause = f"it is not clear which of {[names[place] for place in likely[:20]]} has the sizes"
        raise InputError("size_column", cause, _NAME_THE_SIZES)
    return likely[0]


def _labels(names: list[str], forms: list[str], frame: pl.DataFrame, used: tuple[int | None, ...]) -> tuple[int, ...]:
    def is_label(place: int) -> bool:
        kind = frame[str(place)].dtype
        is_plain = kind.is_numeric() or kind in (pl.String, pl.Categorical, pl.Enum, pl.Boolean)
        return is_plain and (forms[place] == "text" or _is_other(names[place]) or says(names[place], titles.INTERFACE))

    others = [place for place in range(len(names)) if place not in used and is_label(place)]
    named = [place for place in others if says(names[place], titles.LABEL)]
    return tuple((named or [place for place in others if 3 * frame[str(place)].n_unique() <= len(frame)])[:4])


def _find(field: str, wanted: str | int, names: list[str]) -> int:
    """By its name, that without the unit, its number, or the last word of a name in a group."""
    plain = [re.split(r"[(\[]", name.lower())[0].strip() for name in names]
    numbers, last_words = [str(n + 1) for n in range(len(names))], [own.rpartition(" ")[2] for own in plain]
    for known in (names, [name.lower() for name in names], plain, numbers, last_words):
        if known.count(word := str(wanted).strip() if known is names else str(wanted).strip().lower()) == 1:
            return known.index(word)
    raise InputError(field, f"there is no single column {wanted!r}", suggest(wanted, [own[:80] for own in names[:50]]))
