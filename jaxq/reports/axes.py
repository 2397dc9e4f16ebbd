"""Axes that show units. The data stay in bytes and seconds."""

from typing import Any

import numpy as np
from matplotlib import ticker

from jaxq.units import Dimension, unit_for, units_in_use


class _InUnits(ticker.Locator):
    """Round numbers in a unit of this `size`, few enough that their labels never overlap."""

    def __init__(self, size: float, is_log: bool) -> None:
        self.size, self.is_log = size, is_log

    def __call__(self) -> Any:
        return self.tick_values(*self.axis.get_view_interval())  # type: ignore[union-attr]

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted([vmin / self.size, vmax / self.size])
        if not self.is_log or low <= 0 or high < 6 * low:
            return self.size * np.asarray(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=7)
        return self.size * np.asarray(locator.tick_values(low, high))


def label(axis: Any, title: str, dimension: Dimension) -> None:
    """Once the axis has its data and its scale."""
    low, high = np.abs(axis.get_view_interval())
    is_log = axis.get_scale() == "log"
    unit, size = unit_for(np.sqrt(low * high) if is_log else max(low, high) / 2, units_in_use().of(dimension))
    axis.set_label_text(f"{title} ({'1' * unit.startswith('/')}{unit})" if unit else title)
    axis.set_major_locator(_InUnits(size, is_log))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda own, _: f"{own / size:,.0f}" if 1e3 <= own / size < 1e7 else f"{own / size:.4g}")
