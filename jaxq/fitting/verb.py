"""The verb `fit`."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxq import progress
from jaxq.errors import InputError
from jaxq.estimation.verb import checked_seed
from jaxq.fitting.choosing import MOST_MISS
from jaxq.fitting.hurst import hurst_of
from jaxq.fitting.patterns import pattern_notes
from jaxq.fitting.results import BackTest, Fit, Interval, interval
from jaxq.fitting.scales import LEAST_BINS, binned
from jaxq.fitting.sizes import SizeFit, fit_sizes
from jaxq.fitting.traffic import TrafficFit
from jaxq.model.base import Maybe, Number
from jaxq.model.estimate import z_score
from jaxq.model.trace import Trace, as_samples

_MOST_MISSING = 0.05


def fit(
    data: Any, *, threshold: float | None = None, finest: float | None = None, confidence: float = 0.95, seed: int = 0
) -> Fit:
    """A model of measured traffic or sizes that every verb accepts. Check `reliable`.

    Args:
        data: A `Trace`, for flows, on/off or compound Poisson input or a sum, matched across time scales and tested
            against replay. Or sizes, as `Samples` or an array, for an empirical law with a generalised Pareto tail.
        threshold: Where the tail of the sizes begins, or for flows that of their durations. By default it is chosen.
        finest: The shortest time scale that matters. By default 1/65,536 of the trace, if it has that many arrivals.
        confidence: That of the parameters' intervals.
        seed: The same seed gives the same model.

    Example:
        >>> import numpy as np, jaxq as jq
        >>> sizes = np.random.default_rng(0).pareto(2, 20_000)
        >>> exponent = jq.fit(sizes).parameters["exponent"]
        >>> print(exponent.low < 2 < exponent.high)
        True
    """
    threshold, finest = Maybe(Number(at_least=0))("threshold", threshold), Maybe(Number(above=0))("finest", finest)
    z, seed = z_score(Number(at_least=0.5, below=1)("confidence", confidence)), checked_seed(seed)
    with jax.enable_x64(True):
        if isinstance(data, Trace):
            found = _fit_traffic(data, threshold, finest, z, seed)
        else:
            if (values := as_samples("data", data)).min() < 0 or not values.any():
                raise InputError("data", "some values are negative, or all are 0", "Give sizes or times")
            found = _of_sizes(fit_sizes(values, threshold, z))
    reading = getattr(data, "reading", None)
    return dataclasses.replace(found, _in_bytes=bool(reading and reading.in_bytes))


def _of_sizes(sizes: SizeFit) -> Fit:
    return Fit(
        model=sizes.law,
        description=sizes.description if sizes.law else "none",
        parameters=sizes.parameters,
        rivals=sizes.rivals,
        notes=tuple(sizes.notes),
        _sizes=sizes,
    )


def _fit_traffic(trace: Trace, threshold: float | None, finest: float | None, z: float, seed: int) -> Fit:
    bins = binned(trace, finest)
    if bins.is_flat:
        raise InputError("data", "the rate never varies, so there is nothing to fit", "Describe it as Constant traffic")
    marks = _marks(trace, threshold, z)
    if marks and marks.law is None:
        return _of_sizes(marks)
    traffic = TrafficFit(trace, bins, marks, (seed, 0))
    family = traffic.match.family
    is_marked = marks is not None and bool(family.given or (family.has_rest and family.sizes))
    found = _of_sizes(marks) if marks else Fit(model=None, description="", parameters={}, rivals={}, notes=())

    progress.report("back-testing")
    whole, is_wrong = traffic.backtest()
    second = _held_out(traffic, threshold, finest, z, seed)
    notes = [*(found.notes if is_marked else ()), *_miss_notes(whole, second, is_wrong)]
    notes += pattern_notes(bins, traffic.paths) + _series_notes(trace, z)
    marked = f". The {'jumps' if trace.durations is None else 'lengths'} follow {found.description}" * is_marked
    return dataclasses.replace(
        found,
        model=traffic.model,
        description=family.description + ", tuned against replay" * traffic.is_tuned + marked,
        parameters=_hurst(traffic, fitted := traffic.parameters(z), z) | fitted | found.parameters,
        backtest=(*whole, *second),
        notes=tuple(notes),
        _scales=traffic,
    )


def _marks(trace: Trace, threshold: float | None, z: float) -> SizeFit | None:
    if not trace._step:
        return fit_sizes(trace.sizes if trace.durations is None else trace.durations, threshold, z)
    if threshold is not None:
        raise InputError("threshold", "a series has no sizes of its own", "Leave it out, or read it as samples")
    return None


def _held_out(whole: TrafficFit, threshold: float | None, finest: float | None, z: float, seed: int) -> list[BackTest]:
    """Nothing if a half is too short or too quiet to fit."""
    trace = whole.trace
    middle = int(np.searchsorted(trace.times, (trace.times[0] + trace.times[-1]) / 2))
    try:
        first, second = (
            Trace(
                trace.times[own],
                trace.sizes[own],
                None if trace.durations is None else trace.durations[own],
                reading=trace.reading,
            )
            for own in (slice(middle), slice(middle, None))
        )
        bins, marks = binned(first, whole.bins.step), _marks(first, threshold, z)
    except InputError:
        return []
    if (marks and marks.law is None) or bins.is_flat:
        return []
    with progress.step("first half"):
        return TrafficFit(first, bins, marks, (seed, 1), whole.match.family).backtest(second)[0]


def _miss_notes(whole: list[BackTest], second: list[BackTest], is_wrong: bool) -> list[str]:
    def worst(rows: list[BackTest]) -> str:
        row = max((row for row in rows if row.is_miss), key=lambda row: abs(math.log(row.model / row.replay)))
        times = f"{row.model / row.replay:.2f} times the capacity that replay does"
        times = times if row.model < math.inf else "more than any capacity"
        return f"it needs {times}, for a loss of {row.loss:g} with a buffer of {row.buffer:.3g}"

    notes = []
    if misses := sum(row.is_miss for row in whole):
        verdict = "The model does not fit" if is_wrong else "The trace is too short to confirm the model"
        notes.append(
            f"{verdict}: {misses} of {len(whole)} back-tests miss by over {MOST_MISS:.0%}. At worst {worst(whole)}."
        )
    if not second:
        notes.append("The first half could not be fitted, so the model was not tested on traffic that it had not seen.")
    elif any(row.is_miss for row in second):
        notes.append(f"A model of the first half does not predict the second: {worst(second)}.")
    return notes


def _series_notes(trace: Trace, z: float) -> list[str]:
    if not trace._step or trace.durations is None:
        return []
    notes, missing = [], 1 - trace.durations.sum() / trace.duration
    if missing > _MOST_MISSING:
        notes.append(f"Gaps make up {missing:.0%} of the trace, and the model takes them for idle time.")
    if (
        len(trace.sizes) >= LEAST_BINS
        and (shape := fit_sizes(trace.sizes, None, z).parameters.get("shape"))
        and shape.low > 1
    ):
        notes.append(
            f"The mean is infinite, to judge by the largest steps: their tail exponent is {1 / shape.value:.2f}."
        )
    return notes


def _hurst(traffic: TrafficFit, fitted: dict[str, Interval], z: float) -> dict[str, Interval]:
    """Bursts tie the octaves together, so the model's own paths say how far off the estimate can be."""
    if not (found := hurst_of(traffic.match.sample.bins.work)):
        return {}
    slopes = (hurst_of(path.work, found.first_octave) for path in traffic.paths[:40])
    others = np.array([own.hurst for own in slopes if own] or [found.hurst])
    raw = interval(found.hurst, max(found.std_error, float(others.std())), z)
    if not traffic.match.is_confirmed:
        return {"hurst": raw}
    # The slope of a finite trace is biased, so the interval takes in the Hurst parameter of the model that fits it.
    alphas = [own for name, own in fitted.items() if name.endswith("alpha")] or [Interval(2, 2, 2)]
    least, most = (max(3 - min(own[end] for own in alphas), 1) / 2 for end in (2, 1))
    return {"hurst": Interval(raw.value, min(raw.low, least), max(raw.high, most))}
