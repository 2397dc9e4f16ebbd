"""Trends and daily cycles, which no stationary model has."""

import numpy as np

from jaxq.fitting.scales import BLOCKS, Bins, block_means

_DAY = 86_400.0
# A swing under this share of the mean hardly moves a design.
_LEAST_SWING = 0.2
_OFFER = "Fit the busy hour instead (--busy-hour)."


def pattern_notes(bins: Bins, paths: list[Bins]) -> list[str]:
    """Long memory looks like a trend, so one counts only if it is very steady or beyond those of the `paths`."""
    span, rise = len(bins.work) * bins.step, _rise(bins.work)
    if swing := _daily_swing(bins):
        return [f"The trace has a daily cycle: its rate swings by {swing:.0%} of the mean. {_OFFER}"]
    chance = np.quantile([abs(_rise(path.work)) for path in paths], 0.8) * 2
    if abs(rise) < _LEAST_SWING or (abs(rise) < chance and _steadiness(bins.work) < 7):
        return []
    remedy = _OFFER if span > 7200 else "Fit a steady stretch of it, or the busy hour of a longer one."
    return [
        f"The trace has a trend: its rate {'rises' if rise > 0 else 'falls'} by {abs(rise):.0%} of the mean. {remedy}"
    ]


def _rise(work: np.ndarray) -> float:
    return float(np.polyfit((np.arange(BLOCKS) + 0.5) / BLOCKS, block_means(work), 1)[0])


def _steadiness(work: np.ndarray) -> float:
    """The slope over its standard error, as if the blocks were independent."""
    correlation = np.corrcoef(np.arange(BLOCKS), block_means(work) + 1e-12 * (np.arange(BLOCKS) % 2))[0, 1]
    return float(abs(correlation) * np.sqrt((BLOCKS - 2) / (1 - correlation**2 + 1e-12)))


def _daily_swing(bins: Bins) -> float:
    """From trough to peak over the hours of the day, if the days agree on which hours are busy. Otherwise 0."""
    days = int(len(bins.work) * bins.step / _DAY + 0.02)
    if days < 2 or bins.step > _DAY / 8:
        return 0.0
    slots = min(24, int(_DAY / bins.step))
    total = np.interp(
        np.arange(days * slots + 1) * _DAY / slots / bins.step,
        np.arange(len(bins.work) + 1),
        np.append(0, bins.work.cumsum()),
    )
    work = np.diff(total).reshape(days, slots)
    # Ranks keep one huge burst from hiding the cycle, or from making one.
    ranks = work.argsort(1).argsort(1) - (slots - 1) / 2
    agreement = (np.square(ranks.sum(0)).sum() / np.square(ranks).sum() - 1) / (days - 1)
    swing = float(np.ptp(np.median(work, axis=0)) / work.mean())
    return swing if agreement > min(3 / days, 0.8) and swing > _LEAST_SWING else 0.0
