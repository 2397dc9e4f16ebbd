"""Data that are already in memory."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxq.errors import InputError
from jaxq.traces.formats.table import Table, in_pieces


def table_of(data: Any) -> Table:
    """From a NumPy array, a pandas or polars frame or series, a dictionary of columns, or a pair of them."""
    try:
        columns = _columns(data)
        frame = pl.DataFrame({str(place): _series(column) for place, column in enumerate(columns.values())})
    except (TypeError, ValueError, pl.exceptions.PolarsError):
        remedy = "Give a path, a data frame, or columns of equal length as in (times, sizes)"
        raise InputError("source", f"{reprlib.repr(data)} is not a table", remedy) from None
    return Table(type(data).__name__, list(map(str, columns)), in_pieces(frame), has_own_units=True)


def _columns(data: Any) -> dict[Any, Any]:
    data = data.collect() if isinstance(data, pl.LazyFrame) else data
    if isinstance(data, pl.DataFrame | pl.Series):
        return {column.name or 1: column for column in (data if isinstance(data, pl.DataFrame) else [data])}
    if type(data).__module__.startswith("pandas"):
        frame = data.to_frame() if data.ndim == 1 else data
        has_times = frame.index.name is not None or frame.index.dtype.kind in "Mmf"
        return ({frame.index.name or "time": frame.index} if has_times else {}) | dict(frame.items())
    if isinstance(data, Mapping):
        return dict(data)
    if isinstance(data, tuple) and all(np.ndim(column) == 1 for column in data):
        return dict(zip(("time", "size", "duration"), data, strict=False)) if 1 < len(data) < 4 else {1: data[0]}
    array = np.asarray(data)
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim not in (1, 2) or (array.shape[-1] > len(array) > 0 and array.ndim == 2):
        raise ValueError
    return dict(enumerate(array.reshape(len(array), -1).T, start=1))


def _series(column: Any) -> pl.Series:
    if isinstance(column, pl.Series):
        return column
    if getattr(getattr(column, "dtype", None), "tz", None):
        return pl.Series(column.to_numpy("datetime64[ns]")).dt.replace_time_zone("UTC")
    array = np.asarray(column)
    if array.ndim != 1:
        raise ValueError
    if array.dtype.kind in "Mm":
        return pl.Series(array.astype(f"{array.dtype.kind}8[ns]"))
    return pl.Series(array) if array.dtype.kind in "fiu" else pl.Series([str(cell) for cell in array], dtype=pl.String)
