"""How traffic varies at each time scale.

The wavelet is −1, 2, −1 on three windows in a row. It is blind to the mean and to a straight trend, and unlike Haar's
it has a third moment, which tells a few fast bursts from many slow ones.
"""

from typing import NamedTuple

import numpy as np

from jaxq.errors import InputError
from jaxq.model import Pieces, Trace

LEAST_BINS, BLOCKS = 64, 16
_USUAL_BINS, _MOST_BINS = 2**16, 2**19
_LEAST_WINDOWS = 16


class Bins(NamedTuple):
    """The `work` in each `step` of time, of which the `jumps` enter at once, so many steps `early`."""

    work: np.ndarray
    step: float
    jumps: np.ndarray | float = 0.0
    early: np.ndarray | None = None

    @property
    def windows(self) -> np.ndarray:
        """The time scales, in steps."""
        return 2 ** np.arange(int(np.log2(len(self.work) / _LEAST_WINDOWS)) + 1)

    @property
    def is_flat(self) -> bool:
        return bool(np.ptp(self.work) <= 1e-6 * self.work.mean())

    def pieces(self) -> Pieces:
        gaps = self.step if self.early is None else self.step * (1 - np.diff(self.early, prepend=0.0))
        return Pieces(*np.broadcast_arrays(gaps, (self.work - self.jumps) / self.step, self.jumps))


def binned(trace: Trace, finest: float | None = None) -> Bins:
    """No finer than the trace's own clock. `finest` is a step to reach if that allows."""
    span, tick = trace.times[-1] - trace.times[0], 0.0
    if trace._step:
        span, tick = trace.duration, trace._step
    elif span and np.mean((gaps := np.diff(trace.times[:100_000])) == 0) > 0.1 and gaps.any():
        span += (tick := float(gaps[gaps > 0].min()))
    wanted = min(len(trace.times) * (1 if trace.durations is None else 4), _USUAL_BINS)
    step = span / max(wanted, min(span / finest, 4 * len(trace.times), _MOST_BINS) if finest else 0)
    step = tick * np.ceil(step / tick - 1e-9) if tick else step
    if not span or (count := int(span / step + 1e-6)) < LEAST_BINS:
        raise InputError("data", "the trace is too short to show how it varies", f"Give at least {LEAST_BINS} steps")
    return Bins(trace._work_in_steps(step, count), float(step))


def block_means(work: np.ndarray) -> np.ndarray:
    """Over the whole mean."""
    return np.array([block.mean() for block in np.array_split(work, BLOCKS)]) / (work.mean() or 1.0)


def block_sums(bins: Bins) -> np.ndarray:
    """For each block of the trace and each scale: the number of coefficients, and the sums of their powers 2 to 4."""
    total, sums = np.append(0.0, np.cumsum(bins.work - bins.work.mean())), []
    for window in bins.windows:
        stride = max(window // 4, 1)
        edges, lag = total[::stride], window // stride
        work = edges[lag:] - edges[:-lag]
        wave = 2 * work[lag:-lag] - work[: -2 * lag] - work[2 * lag :]
        square, firsts = wave * wave, np.arange(BLOCKS) * len(wave) // BLOCKS
        sums.append(
            [np.add.reduceat(power, firsts) for power in (np.ones_like(wave), square, square * wave, square**2)]
        )
    return np.transpose(sums, (2, 1, 0))


def profile(sums: np.ndarray) -> np.ndarray:
    """From `block_sums`: the log variance, the skewness and the kurtosis at each scale, on even footing."""
    count, *powers = sums.sum(0)
    second, third, fourth = powers / count
    return profile_of(np.array([second, third, fourth - 3 * second**2]))


def profile_of(cumulants: np.ndarray) -> np.ndarray:
    variance = cumulants[0].clip(1e-12)
    kurtosis = (3 + cumulants[2] / variance**2).clip(1.0)
    return np.concatenate([np.log(variance), np.arcsinh(cumulants[1] / variance**1.5), np.log(kurtosis)])
