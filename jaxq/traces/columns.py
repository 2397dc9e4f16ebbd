"""Decides which column is which, or asks."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import polars as pl

from jaxq.errors import InputError, suggest
from jaxq.traces import titles
from jaxq.traces.dates import is_date
from jaxq.traces.options import Options
from jaxq.traces.table import SAMPLE_ROWS, is_remark, is_value
from jaxq.traces.titles import says, unit_in
from jaxq.units import Dimension


class Roles(NamedTuple):
    """Places of columns. `time` has two if the date and the time of day are apart. `labels` may tell series apart."""

    time: tuple[int, ...]
    size: int
    duration: int | None
    end: int | None
    labels: tuple[int, ...]


def roles_of(names: list[str], frame: pl.DataFrame, options: Options) -> Roles:
    forms = [form_of(frame[str(place)]) for place in range(len(names))]
    given = {
        role: _find(role, wanted, names)
        for role in ("time_column", "size_column", "duration_column")
        if (wanted := getattr(options, role)) is not None
    }
    if len(set(given.values())) < len(given):
        raise InputError(", ".join(given), "they name the same column", "Name a different one for each")
    free = [place for place, form in enumerate(forms) if form != "text" and place not in given.values()]
    free = [place for place in free if forms[place] != "number" or (names[place] and not _is_other(names[place]))]

    duration, end = given.get("duration_column"), None
    if duration is None and options.kind in (None, "flows"):
        duration = next((place for place in free if says(names[place], titles.DURATION)), None)
        if duration is None and any(says(name, titles.START) or name == "ts" for name in names):
            end = next((place for place in free if says(names[place], titles.END)), None)
    elif duration is not None and (says(names[duration], titles.END) or forms[duration] == "date"):
        duration, end = None, duration
    free = [place for place in free if place not in (duration, end)]
    time = _time(names, forms, free, given, options)
    free = [place for place in free if place not in time and forms[place] == "number"]
    if not time or (not free and "size_column" not in given):
        # A lone column of durations is a list of samples.
        free, duration, end = free or [place for place in [duration] if place is not None], None, None
    size = given["size_column"] if "size_column" in given else _size(names, free)
    if options.kind == "flows" and duration is end is None:
        others = [place for place in free if place != size]
        if len(others) != 1:
            raise InputError(
                "duration_column", "no column is known to have the durations", "Name it (--duration-column)"
            )
        (duration,) = others
    return Roles(time, size, duration, end, _labels(names, forms, frame, (*time, size)))


def form_of(column: pl.Series) -> str:
    """One of "number", "date", "clock" for a time of day alone, and "text"."""
    if column.dtype.is_numeric() or column.dtype == pl.Duration:
        return "number"
    if column.dtype.is_temporal():
        return "clock" if column.dtype == pl.Time else "date"
    if column.dtype != pl.String:
        return "text"
    cells = column.drop_nulls().str.strip_chars().head(20 * SAMPLE_ROWS).to_list()
    values = [cell for cell in cells if any(map(str.isdigit, cell)) and not is_remark(cell)][:SAMPLE_ROWS]
    tests: dict[str, Callable[[str], Any]] = {
        "clock": re.compile(r"\d\d?:\d\d[\d.,:]*(\s?[AaPp][Mm])?").fullmatch,
        "date": is_date,
        "number": lambda cell: is_value(cell) and not re.search(r"\d[-/:]\d", cell),
    }
    return next((form for form, test in tests.items() if 2 * sum(map(bool, map(test, values))) > len(values)), "text")


def _is_other(name: str) -> bool:
    return says(name, titles.OTHER) and not says(name, titles.TIME, titles.EVENT, titles.AMOUNT)


def _time(
    names: list[str], forms: list[str], free: list[int], given: dict[str, int], options: Options
) -> tuple[int, ...]:
    def is_timed(place: int) -> bool:
        name = names[place]
        is_unit = name.isalpha() and unit_in(name, Dimension.TIME) and len(titles.words_of(name)) == 1
        is_named = says(name, titles.TIME, titles.START) or is_unit
        return forms[place] != "number" or bool(is_named and not says(name, titles.SPANS, titles.DURATION))

    if options.kind == "samples":
        return ()
    timed = [given["time_column"]] if "time_column" in given else [place for place in free if is_timed(place)]
    dates, clocks = ([place for place in {*free, *timed} if forms[place] == form] for form in ("date", "clock"))
    if len(dates) == len(clocks) == 1 and set(timed) <= {*dates, *clocks}:
        return dates[0], clocks[0]
    timed = [place for place in timed if says(names[place], titles.START)] or timed
    if len(timed) == 1:
        return (timed[0],)
    if not timed and (options.interval or len(free) + ("size_column" in given) <= 1):
        return ()
    is_bare = all(map(str.isdigit, names))
    if not timed and is_bare and (len(names) == 2 or (options.kind == "flows" and len(names) == 3)):
        return (free[0],)
    cause = f"it is not clear which of {[names[place] for place in timed or free]} has the times"
    raise InputError("time_column", cause, "Name it (--time-column), or say that there are none (--kind samples)")


def _size(names: list[str], free: list[int]) -> int:
    if not free:
        raise InputError("size_column", f"none of {names} is a column of sizes", "Name it (--size-column), or add one")
    sized = [own for own in free if says(names[own], titles.EVENT, titles.AMOUNT) or titles.says_rate(names[own])]
    untimed = [own for own in free if not says(names[own], titles.TIME, titles.SPANS, titles.DURATION, titles.END)]
    if len(likely := [own for own in sized if own in untimed] or sized or untimed or free) > 1:
        cause = f"it is not clear which of {[names[place] for place in likely[:20]]} has the sizes"
        raise InputError("size_column", cause, "Name it (--size-column)")
    return likely[0]


def _labels(names: list[str], forms: list[str], frame: pl.DataFrame, used: tuple[int, ...]) -> tuple[int, ...]:
    others = [
        place
        for place, name in enumerate(names)
        if place not in used and (forms[place] == "text" or _is_other(name)) and not frame[str(place)].dtype.is_nested()
    ]
    named = [place for place in others if says(names[place], titles.LABEL)]
    return tuple(named or [place for place in others if 3 * frame[str(place)].n_unique() <= len(frame)][:4])


def _find(field: str, wanted: str | int, names: list[str]) -> int:
    spellings = names, [name.lower() for name in names], [re.split(r"\s*[(\[]", name.lower())[0] for name in names]
    for known in (*spellings, [str(n + 1) for n in range(len(names))]):
        if known.count(word := str(wanted).strip() if known is names else str(wanted).strip().lower()) == 1:
            return known.index(word)
    raise InputError(field, f"there is no single column {wanted!r}", suggest(wanted, names))
