"""Measured traffic."""

import dataclasses
import math
import reprlib
from typing import Annotated, Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from jaxq.display import Shown
from jaxq.errors import InputError
from jaxq.model.base import Maybe
from jaxq.model.quantities import marked
from jaxq.model.sources.base import Traffic
from jaxq.units import COUNTED, Dimension


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading(Shown):
    """What `read_trace` understood.

    Attributes:
        source: The name of the file.
        kind: "events", "amounts", "rates", "counter", "flows" or "samples".
        in_bytes: Whether the sizes are known to be bytes. Otherwise they are in the file's own unit.
        start: The date and time at which the trace's time is 0, if the file says.
        facts: Its format, columns, units, span and mean rate, as pairs of a label and a text.
        skipped: Pairs of a cause and the number of rows left out for it.
        notes: Gaps, repeated times and the like, after the `warnings`.
        warnings: What is implausible or may be missing. With any, no answer from the trace is reliable.
        in_seconds: Whether the sizes are known to be times, such as those of service.
        window: The time over which each value of a series was averaged, if its title says.
        skipped_spans: The start and end of the longest spans in which rows are missing or were skipped.
    """

    source: str
    kind: str
    in_bytes: bool
    start: str | None
    facts: tuple[tuple[str, str], ...]
    skipped: tuple[tuple[str, int], ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    in_seconds: bool = dataclasses.field(default=False, compare=False)
    window: float = dataclasses.field(default=0.0, compare=False)
    skipped_spans: tuple[tuple[float, float], ...] = dataclasses.field(default=(), compare=False)
    _has_seconds: bool = dataclasses.field(default=False, compare=False)

    @property
    def _work(self) -> Dimension:
        if self.in_bytes or self.in_seconds:
            return Dimension.WORK if self.in_bytes else Dimension.TIME
        return COUNTED if self._has_seconds else Dimension.NONE

    def _rows(self) -> list[tuple[str, str]]:
        skipped = [("Skipped", f"{count:,} row{'s' * (count > 1)}: {cause}") for cause, count in self.skipped]
        notes = [("Warning" if note in self.warnings else "Note", note) for note in self.notes]
        return [*self.facts, *(skipped or [("Skipped", "nothing")]), *notes]


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Sizes with no times, from `read_trace`. NumPy takes it as the array of its `values`.

    Attributes:
        values: The sizes.
        reading: What `read_trace` understood.

    Example:
        >>> import jaxq as jq
        >>> jq.read_trace([1200, 40, 1500], quiet=True).values.tolist()
        [1200.0, 40.0, 1500.0]
    """

    values: np.ndarray
    reading: Reading

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)


class Pieces(NamedTuple):
    """In turn: work flows in at `rates[i]` for `gaps[i]`, and then `jumps[i]` enters at once."""

    gaps: np.ndarray
    rates: np.ndarray
    jumps: np.ndarray


def as_samples(field: str, value: Any) -> np.ndarray:
    is_frozen = isinstance(value, np.ndarray) and not value.flags.writeable and value.base is None
    try:
        samples = np.array(value, dtype=np.float64, copy=None if is_frozen else True)
    except (TypeError, ValueError):
        raise InputError(field, f"{reprlib.repr(value)} is not numeric", "Give an array of numbers") from None
    if samples.ndim != 1 or samples.size < 2:
        raise InputError(field, f"its shape is {samples.shape}", "Give a flat array of at least two numbers")
    if not np.isfinite(samples).all():
        raise InputError(f"{field}[{np.argmin(np.isfinite(samples))}]", "it is not finite", "Mend or drop that arrival")
    samples.flags.writeable = False
    return samples


class Trace(Traffic):
    """Measured arrivals: `sizes[i]` of work enters at once at `times[i]`, or evenly over the next `durations[i]`.

    Args:
        times: In rising order.
        sizes: One for each time.
        durations: One for each time, or None if all work enters at once.
        reading: What `read_trace` understood, if it made the trace.

    Raises:
        InputError: If the times fall, or a number is negative or not finite.

    Example:
        >>> import jaxq as jq
        >>> jq.Trace(times=[0, 1, 10], sizes=[4, 4, 2]).mean_rate
        1.0
    """

    times: Annotated[np.ndarray, as_samples]
    sizes: Annotated[np.ndarray, as_samples]
    durations: Annotated[np.ndarray | None, Maybe(as_samples)] = None
    reading: Reading | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    _is_data: ClassVar[bool] = True
    _is_stationary: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reading:
            marked(self, self.reading._work)

    def __check_init__(self) -> None:
        for name in ("sizes", "durations"):
            if (values := getattr(self, name)) is not None and len(values) != len(self.times):
                cause = f"there are {len(values)} for {len(self.times)} times"
                raise InputError(f"Trace.{name}", cause, "Give one for each time")
            if values is not None and (negative := np.flatnonzero(values < 0)).size:
                raise InputError(f"Trace.{name}[{negative[0]}]", "it is negative", "Mend or drop that arrival")
        if (early := np.flatnonzero(np.diff(self.times) < 0)).size:
            raise InputError(f"Trace.times[{early[0] + 1}]", "it is before the time above", "Sort the arrivals by time")
        if self.duration == 0:
            raise InputError("Trace.times", "they are all the same", "Give arrivals that span some time")
        if not self.sizes.any():
            raise InputError("Trace.sizes", "they are all 0", "Give arrivals that carry some work")

    @property
    def duration(self) -> float:
        """The time from the first arrival to the end of the last."""
        end = self.times[-1] if self.durations is None else (self.times + self.durations).max()
        return float(end - self.times[0])

    @property
    def mean_rate(self) -> float:
        return float(self.sizes.sum()) / self.duration

    @property
    def peak_rate(self) -> float:
        if self.durations is None or (pieces := self._pieces()).jumps.any():
            return math.inf
        return float(pieces.rates[pieces.gaps > 1e-12 * self.duration].max())

    @property
    def hurst(self) -> float:
        raise InputError("traffic", "a Trace has no Hurst parameter of its own", "Use fit, which estimates one")

    @property
    def _burst_work(self) -> float:
        return float(self.sizes.mean())

    @property
    def _total_work(self) -> float:
        return float(self.sizes.sum())

    @property
    def _step(self) -> float:
        """The usual step of a series, or 0 for events and flows."""
        if self.durations is None or (self.reading and self.reading.kind == "flows"):
            return 0.0
        is_series = self.reading or np.allclose(np.diff(self.times[:1000]), self.durations[:1000][:-1], atol=0)
        return float(np.median(self.durations[:: len(self.times) // 1000 + 1])) if is_series else 0.0

    @property
    def _warnings(self) -> tuple[str, ...]:
        return self.reading.warnings if self.reading else ()

    def _with_ties_spread(self, least_tick: float) -> "Trace | None":
        """As it could have been before a clock rounded it: rows that share a time come evenly over one tick."""
        if not self.reading or self._step or not (is_tie := self.times[1:] == self.times[:-1]).any() or is_tie.all():
            return None
        if (tick := np.diff(self.times).min(where=~is_tie, initial=math.inf)) < least_tick:
            return None
        counts = np.diff(firsts := np.flatnonzero(np.append(True, ~is_tie)), append=len(self.times))
        shares = (np.arange(len(self.times)) - firsts.repeat(counts)) / counts.repeat(counts)
        return dataclasses.replace(self, times=self.times + tick * shares)

    def _work_in_steps(self, step: float, count: int) -> np.ndarray:
        gaps, rates, jumps = self._pieces()
        times = np.cumsum(gaps)
        work = np.bincount(np.minimum(times / step + 1e-6, count).astype(np.int64), jumps, count + 1)[:count]
        if self.durations is not None:
            work += np.diff(
                np.interp(step * np.arange(count + 1), np.append(0, times), np.append(0, np.cumsum(gaps * rates)))
            )
        return work.clip(0.0)

    def _pieces(self) -> Pieces:
        none = np.broadcast_to(0.0, self.times.shape)
        if self.durations is None:
            return Pieces(np.diff(self.times, prepend=self.times[0]), none, self.sizes)
        ends = self.times + self.durations
        is_fluid = ends > self.times
        rates = np.divide(self.sizes, ends - self.times, out=np.zeros_like(ends), where=is_fluid)
        idle = self.times[1:] - ends[:-1]
        if is_fluid.all() and np.all(idle > -1e-6 * self.durations[:-1]):
            after = np.flatnonzero(idle > 1e-6 * self.durations[:-1]) + 1
            gaps = np.insert(ends - self.times, after, idle[after - 1])
            return Pieces(gaps, np.insert(rates, after, 0.0), np.broadcast_to(0.0, gaps.shape))
        order = np.argsort(edges := np.append(self.times, ends), kind="stable")
        gaps, jumps = np.diff(edges[order], prepend=edges[0]), np.append(self.sizes * ~is_fluid, none)[order]
        return Pieces(gaps, np.append(0.0, np.append(rates, -rates)[order][:-1].cumsum().clip(0.0)), jumps)

    def _check_addable(self) -> None:
        raise InputError(
            "traffic",
            "a Trace is replayed alone and cannot be added to other traffic",
            "Merge traces into one, and take a constant rate off the capacity",
        )

    def _check_queue(self, *, is_slotted: bool) -> None:
        if is_slotted:
            raise InputError("traffic", "a Trace arrives at its own times, not in slots", "Use a FluidQueue")
