"""Measured traffic."""

import math
import reprlib
from typing import Annotated, Any

import numpy as np

from jaxq.errors import InputError
from jaxq.model.traffic import Traffic


def _as_samples(field: str, value: Any) -> np.ndarray:
    try:
        samples = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(field, f"{reprlib.repr(value)} is not numeric", "Give an array of numbers") from None
    if samples.ndim != 1 or samples.size < 2:
        raise InputError(field, f"its shape is {samples.shape}", "Give a flat array of at least two numbers")
    if not np.isfinite(samples).all():
        raise InputError(f"{field}[{np.argmin(np.isfinite(samples))}]", "it is not finite", "Mend or drop that arrival")
    samples.flags.writeable = False
    return samples


class Trace(Traffic):
    """Measured arrivals: `sizes[i]` of work enters at once at `times[i]`."""

    times: Annotated[np.ndarray, _as_samples]
    sizes: Annotated[np.ndarray, _as_samples]

    def __check_init__(self) -> None:
        if len(self.times) != len(self.sizes):
            raise InputError(
                "Trace.sizes", f"there are {len(self.sizes)} for {len(self.times)} times", "Give one for each time"
            )
        if (early := np.flatnonzero(np.diff(self.times) < 0)).size:
            raise InputError(f"Trace.times[{early[0] + 1}]", "it is before the time above", "Sort the arrivals by time")
        if (negative := np.flatnonzero(self.sizes < 0)).size:
            raise InputError(f"Trace.sizes[{negative[0]}]", "it is negative", "Mend or drop that arrival")
        if self.duration == 0:
            raise InputError("Trace.times", "they are all the same", "Give arrivals that span some time")
        if not self.sizes.any():
            raise InputError("Trace.sizes", "they are all 0", "Give arrivals that carry some work")

    @property
    def duration(self) -> float:
        """The time from the first arrival to the last."""
        return float(self.times[-1] - self.times[0])

    @property
    def mean_rate(self) -> float:
        return float(self.sizes.sum()) / self.duration

    @property
    def peak_rate(self) -> float:
        return math.inf

    @property
    def hurst(self) -> float:
        raise InputError("traffic", "a Trace has no Hurst parameter of its own", "Describe the traffic by a model")

    def _check_addable(self) -> None:
        raise InputError(
            "traffic",
            "a Trace is replayed alone and cannot be added to other traffic",
            "Merge traces into one, and take a constant rate off the capacity",
        )

    def _check_queue(self, *, is_slotted: bool) -> None:
        if is_slotted:
            raise InputError("traffic", "a Trace arrives at its own times, not in slots", "Use a FluidQueue")
