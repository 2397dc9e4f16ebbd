"""A model of the requests in a log: Poisson arrivals at the rate of its busy period, with the law of its sizes."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxq.fitting.api import fit
from jaxq.fitting.results import Fit, interval
from jaxq.model import Trace, z_score

# A period is about an hour of a day's log, but has enough requests to give its rate to a few percent.
_MOST_PERIODS, _LEAST_REQUESTS = 24, 1000
# Standard errors by which a count, or its variance, must pass Poisson's to count as more than chance.
_CLEARLY = 4.0
# Counts with less than this many times Poisson's variance hardly move a design.
_BURSTY = 1.3


class RequestFit(NamedTuple):
    """The `fit` is of the sizes. `error` is the relative standard error of the load in the `busy` period."""

    fit: Fit
    rate: float
    error: float
    busy: Trace


def fit_requests(log: Trace, scale: float) -> RequestFit:
    """Bursts are looked for at this `scale` of time, and at a few longer ones."""
    busy, words = _busy_period(log)
    found, count = fit(log.sizes), len(busy.times)
    rate = count / busy.duration
    described = dataclasses.replace(
        found,
        description=f"Poisson arrivals{words}. The work of each is {found.description}",
        parameters={"arrivals": interval(rate, rate / math.sqrt(count), z_score(0.95))} | found.parameters,
        notes=(*found.notes, *_burst_notes(busy, scale)),
    )
    return RequestFit(
        described, rate, math.sqrt(1 / count + log.sizes.var() / log.sizes.mean() ** 2 / len(log.sizes)), busy
    )


def _busy_period(log: Trace) -> tuple[Trace, str]:
    periods = min(len(log.times) // _LEAST_REQUESTS, _MOST_PERIODS)
    length, usual = log.duration / max(periods, 1), len(log.times) / max(periods, 1)
    ends = np.searchsorted(log.times, log.times + length)
    first = int(np.argmax(ends - np.arange(len(ends))))
    if periods < 2 or (count := ends[first] - first) < usual + _CLEARLY * math.sqrt(usual):
        return log, ""
    how = "follow the time of day" if log.duration > 86_400 / 2 else "vary"
    words = f" at the rate of the busiest {length:,.4g} s. They {how}, and that is {count / usual:.2f} times their mean"
    return Trace(log.times[first : ends[first]], log.sizes[first : ends[first]]), words


def _burst_notes(busy: Trace, scale: float) -> list[str]:
    found = []
    for width in max(scale, busy.duration / len(busy.times)) * np.array([1, 4, 16]):
        if (windows := int(busy.duration / width)) >= 10:
            counts = np.bincount(((busy.times - busy.times[0]) / width).astype(int), minlength=windows)[:windows]
            dispersion = counts.var(ddof=1) / counts.mean()
            found += [(dispersion, width)] * bool(dispersion > max(_BURSTY, 1 + _CLEARLY * math.sqrt(2 / windows)))
    return [
        f"The arrivals are burstier than the model: their number in {width:.3g} s has {dispersion:.3g} times Poisson's "
        "variance. Waits will be longer than it says."
        for dispersion, width in sorted(found)[-1:]
    ]
