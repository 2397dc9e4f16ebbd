"""Running totals: how to tell one, and what it counted in each step."""

import numpy as np

_WRAP = 2.0**32
# Amounts rise so many times in a row by chance once in 700.
LEAST_RISES = 5
# Amounts that rise steadily by less than this share in a step would have to be free of noise.
_SLOW = 0.02
# A fall that implies more than so many times the highest rate is a reset, not a wrap.
_FASTEST_WRAP = 3


def rises_of(values: np.ndarray) -> int:
    """How often they rise, or 0 if they fall other than by a wrap, a rare reset or a stray sample."""
    steps = np.diff(values)
    rises, is_fall = np.count_nonzero(steps > 0), steps < 0
    if len(steps) >= 2 * LEAST_RISES and may_wrap(values) and np.mean(steps % _WRAP < _WRAP / 2) > 0.9:
        return int(rises + is_fall.sum())
    resets = np.count_nonzero(values[1:] < values[:-1] / 2)
    is_rising = resets <= (rises + LEAST_RISES) // 10 and is_fall.sum() - resets <= rises // 100
    return int(rises * is_rising)


def stands_high(values: np.ndarray) -> bool:
    """Whether its steps are small beside its values, or it wraps."""
    steps = np.diff(values)
    is_wrapping = may_wrap(values) and bool((steps < -_WRAP / 2).any())
    return is_wrapping or bool(steps.clip(0).mean() < _SLOW * np.median(values))


def increases(times: np.ndarray, values: np.ndarray, notes: list[str], warnings: list[str]) -> tuple[np.ndarray, ...]:
    """The start, increase and length of each step whose increase is known."""
    times, values = _updates(times, values, notes)
    steps, rises = np.diff(times), np.diff(values)
    is_unknown = rises < 0
    if is_unknown.any() and may_wrap(values) and (rises > 0).any():
        rates = rises % _WRAP / steps
        is_wrap = is_unknown & (rates <= _FASTEST_WRAP * rates[~is_unknown].max())
        # Where it wraps in most steps, the rises alone show only its slowest ones.
        is_wrap |= is_unknown & (is_unknown.mean() > 0.5)
        if is_wrap.any():
            notes.append(f"The counter has 32 bits, and wrapped {is_wrap.sum():,} times. Their traffic is counted.")
            is_unknown = (is_unknown & ~is_wrap) | (np.median(rates) * steps > _WRAP)
            rises = rises % _WRAP
            if np.mean(rises[~is_unknown] > 0.75 * _WRAP) > 0.01:
                warnings.append("The counter may wrap more than once in a step. Poll it more often, or use 64 bits.")
    if is_unknown.any():
        notes.append(f"The counter was reset {is_unknown.sum():,} times. Those steps are left empty.")
    return times[:-1][~is_unknown], rises[~is_unknown], steps[~is_unknown]


def may_wrap(values: np.ndarray) -> bool:
    return bool(_WRAP / 2 < values.max() < _WRAP)


def _updates(times: np.ndarray, values: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """A counter that is read more often than it is updated changes at an even pace. An idle one does not."""
    changes = np.flatnonzero(np.diff(values)) + 1
    if len(changes) <= LEAST_RISES or len(changes) > 0.9 * (len(values) - 1):
        return times, values
    apart, threes = np.diff(changes), changes[3:] - changes[:-3]
    is_even = np.abs(threes - (usual := np.median(threes))) <= 1
    if is_even.mean() < 0.9 or usual == 3:
        return times, values
    pace = np.median(times[changes[3:]] - times[changes[:-3]]) / 3
    notes.append(f"The counter changes only about every {pace:.3g} s, so the readings in between are left out.")
    if is_even.all() and np.ptp(apart) == 1:
        # The readings fall early and late in turn, which would look like bursts.
        return np.linspace(times[changes[0]], times[changes[-1]], len(changes)), values[changes]
    kept = np.append(0, changes) if changes[0] >= apart.min() else changes
    return times[kept], values[kept]
