"""The verb `fit`."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.api import checked_seed
from jaxq.fitting.budget import Budget
from jaxq.fitting.hurst import hurst_of
from jaxq.fitting.inference.selection import MOST_MISS
from jaxq.fitting.patterns import pattern_notes
from jaxq.fitting.results import BackTest, Fit, Interval, interval
from jaxq.fitting.scales import LEAST_BINS, binned
from jaxq.fitting.sizes import SizeFit, fit_sizes
from jaxq.fitting.traffic import TrafficFit
from jaxq.model import Maybe, Number, Trace, as_samples, z_score
from jaxq.model.quantities import marked
from jaxq.units import Dimension, Units, shown, units_in_use, using

_MOST_MISSING = 0.05


def fit(
    data: Any,
    *,
    threshold: float | None = None,
    finest: float | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 300.0,
) -> Fit:
    """A model of measured traffic or sizes that every verb accepts. Check `reliable`.

    Args:
        data: A `Trace`, for flows, on/off or compound Poisson input or a sum, matched across time scales and tested
            against replay. Or sizes, as `Samples` or an array, for an empirical law with a generalised Pareto tail.
        threshold: Where the tail of the sizes begins, or for flows that of their durations. By default it is chosen.
        finest: The shortest time scale that matters. By default 1/65,536 of the trace, if it has that many arrivals.
        confidence: That of the parameters' intervals.
        seed: The same seed gives the same model.
        max_seconds: For a trace, the time after which the best model so far is returned, as not reliable.

    Returns:
        The model with its parameters, its back-test, and every reason to doubt it.

    Raises:
        InputError: If the data are too few, negative, or never vary.

    Example:
        >>> import numpy as np, jaxq as jq
        >>> sizes = np.random.default_rng(0).pareto(2, 20_000)
        >>> exponent = jq.fit(sizes).parameters["exponent"]
        >>> print(exponent.low < 2 < exponent.high)
        True
    """
    threshold, finest = Maybe(Number(at_least=0))("threshold", threshold), Maybe(Number(above=0))("finest", finest)
    z, seed = z_score(Number(at_least=0.5, below=1)("confidence", confidence)), checked_seed(seed)
    budget = Budget(time.monotonic() + Number(above=0, infinite=True)("max_seconds", max_seconds))
    reading = getattr(data, "reading", None)
    with jax.enable_x64(True), using(Units(getattr(data, "_units", reading._work if reading else Dimension.NONE))):
        units = units_in_use()
        if isinstance(data, Trace):
            found = _fit_traffic(data, threshold, finest, z, seed, budget)
        else:
            if (values := as_samples("data", data)).min() < 0 or not values.any():
                raise InputError("data", "some values are negative, or all are 0", "Give sizes or times")
            found = _of_sizes(fit_sizes(values, threshold, z))
    if found.model is not None:
        marked(found.model, units.work, units.of(Dimension.WORK))
    return dataclasses.replace(found, _in_bytes=units.work == Dimension.WORK)


def _of_sizes(sizes: SizeFit, dimension: Dimension = Dimension.WORK) -> Fit:
    return Fit(
        model=sizes.law,
        description=sizes.described(dimension) if sizes.law else "none",
        parameters=sizes.parameters,
        rivals=sizes.rivals,
        notes=tuple(sizes.notes),
        _sizes=sizes,
    )


def _fit_traffic(
    trace: Trace, threshold: float | None, finest: float | None, z: float, seed: int, budget: Budget
) -> Fit:
    bins = binned(trace, finest)
    if bins.is_flat:
        raise InputError("data", "the rate never varies, so there is nothing to fit", "Describe it as Constant traffic")
    marks = _marks(trace, threshold, z)
    if marks and marks.law is None:
        return _of_sizes(marks)
    traffic = TrafficFit(trace, bins, marks, (seed, 0), budget, 0.5)
    family = traffic.match.family
    is_marked = marks is not None and bool(family.given or (family.has_rest and family.sizes))
    dimension = Dimension.WORK if trace.durations is None else Dimension.TIME
    found = (
        _of_sizes(marks, dimension) if marks else Fit(model=None, description="", parameters={}, rivals={}, notes=())
    )

    parameters, notes = traffic.parameters(z), list(found.notes if is_marked else ())
    whole: list[BackTest] = []
    second: list[BackTest] = []
    with budget.stage("the comparison with the trace", 0.5):
        whole, is_wrong = traffic.backtest()
        notes += _miss_notes(whole, is_wrong) + pattern_notes(bins, traffic.paths)
        parameters = _hurst(traffic, parameters, z) | parameters
    with budget.stage("the back-test", 1.0):
        second = _held_out(traffic, threshold, z, seed)
        notes += _held_out_notes(second, traffic.is_tuned)
    if budget.cut:
        cut = ", ".join(dict.fromkeys(budget.cut))
        notes.insert(0, f"The time ran out in: {cut}. Raise max_seconds (--max-seconds).")
    notes += _series_notes(trace, z)
    of_marks = f". The {'jumps' if trace.durations is None else 'lengths'} follow {found.description}" * is_marked
    return dataclasses.replace(
        found,
        model=traffic.model,
        description=family.description + ", tuned against replay" * traffic.is_tuned + of_marks,
        parameters=parameters | found.parameters,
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


def _held_out(whole: TrafficFit, threshold: float | None, z: float, seed: int) -> list[BackTest]:
    """The first half is fitted afresh, and judged on the second. Nothing if a half is too short or too quiet."""
    whole.budget.check()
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
    return TrafficFit(first, bins, marks, (seed, 1), whole.budget, 0.8).backtest(second)[0]


def _miss_notes(whole: list[BackTest], is_wrong: bool) -> list[str]:
    if not (misses := [row for row in whole if row.is_miss]):
        return []
    verdict = "The model does not fit" if is_wrong else "The trace is too short to confirm the model"
    return [
        f"{verdict}: {len(misses)} of {len(whole)} capacities miss by over {MOST_MISS:.0%}. At worst {_worst(misses)}."
    ]


def _held_out_notes(second: list[BackTest], is_tuned: bool) -> list[str]:
    """A tuned model matches its own trace by design, so a miss that chance could explain leaves it unconfirmed."""
    if not second:
        return ["The first half could not be fitted, so the model was not tested on traffic that it had not seen."]
    if misses := [row for row in second if row.is_miss]:
        return [f"A model of the first half does not predict the second: {_worst(misses)}."]
    if is_tuned and (far := [row for row in second if abs(row.model / row.replay - 1) > MOST_MISS]):
        return [f"The trace is too short to confirm the model: from the first half to the second, {_worst(far)}."]
    return []


def _worst(rows: list[BackTest]) -> str:
    row = max(rows, key=lambda row: abs(math.log(row.model / row.replay)))
    times = f"{row.model / row.replay:.2f} times the capacity that replay does"
    times = times if row.model < math.inf else "more than any capacity"
    return f"it needs {times}, for a loss of {row.loss:g} with a buffer of {shown(row.buffer, Dimension.WORK, 3)}"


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
