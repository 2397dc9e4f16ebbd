"""The Hurst parameter, from the slope of the wavelet variance across octaves (Abry and Veitch, 1998)."""

import math
from typing import NamedTuple

import numpy as np
import pywt
from scipy import stats

_LEAST_COEFFICIENTS, _LEAST_OCTAVES = 8, 5


class Slope(NamedTuple):
    hurst: float
    std_error: float
    first_octave: int


def hurst_of(work: np.ndarray, first_octave: int | None = None) -> Slope | None:
    """By default from the finest octave after which the line fits. None if there are too few octaves."""
    rows, smooth = [], work - work.mean()
    while len(smooth) >= 2 * _LEAST_COEFFICIENTS + 4:
        smooth, detail = (part[2:-3] for part in pywt.dwt(smooth, "db3", mode="zero"))
        if (variance := np.square(detail).mean()) < 1e-18:
            break
        spread = max(np.square(detail).var() / variance**2, 2.0) / len(detail)
        # The log of a mean is too low by half its relative variance.
        rows.append((math.log2(variance) + spread / 2 / math.log(2), math.sqrt(spread) / math.log(2)))
    if len(rows) < 3 + (first_octave or 0):
        return None
    logs, errors = np.array(rows).T
    for first in range(max(len(rows) - _LEAST_OCTAVES, 0) + 1) if first_octave is None else [first_octave]:
        octaves = np.arange(first, len(rows))
        line, covariance = np.polyfit(octaves, logs[first:], 1, w=1 / errors[first:], cov="unscaled")
        misfit = np.square((np.polyval(line, octaves) - logs[first:]) / errors[first:]).sum()
        if stats.chi2.sf(misfit, len(octaves) - 2) > 0.05:
            break
    return Slope(float(line[0] + 1) / 2, math.sqrt(covariance[0, 0]) / 2, first)
