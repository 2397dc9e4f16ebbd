"""What a design costs: against single estimates, against bisection, and by formula against SciPy in a loop."""

import math
import statistics

import jax
import numpy as np
from example import BUFFER, LINK
from harness import Row, race, timed
from peers import capacity_by_brentq

import jaxq as jq

TARGET, TOLERANCE, LINKS, SOURCES = 1e-9, 0.015, 10_000, 10


def bisected(traffic, seed, rel_error):
    """Between the mean and the peak rate, in logs, to the tolerance of a design. It makes no final check."""
    low, high = float(traffic.mean_rate), float(traffic.peak_rate)
    while high > low * (1 + TOLERANCE):
        middle = math.sqrt(low * high)
        found = jq.estimate(jq.FluidQueue(traffic, middle, BUFFER), jq.Loss(), seed=seed, rel_error=rel_error)
        low, high = (low, middle) if found.high <= TARGET else (middle, high)
    return high


def one_variable():
    queue, seconds = LINK, []
    for seed in range(8):
        design, ours = timed(lambda seed=seed: jq.dimension(queue, jq.Loss(), TARGET, seed=seed))
        single = jq.estimate(design.queue, jq.Loss(), seed=seed).seconds
        seconds.append((ours, single, timed(lambda seed=seed: bisected(queue.traffic, seed, 0.05))[1]))
    ours, single, bisection = map(statistics.median, zip(*seconds[1:], strict=True))
    yield Row("Example 1, seconds to a capacity for 1e-9", ours, "5 estimates", 5 * single, 5 * single / ours, 1)
    yield Row("Example 1, seconds to a capacity for 1e-9", ours, "bisection", bisection, bisection / ours, 3)


def by_formula():
    rng = np.random.default_rng(0)
    columns = np.array([rng.uniform(1.2, 2.5, LINKS), *10 ** rng.uniform([1, 0, 1], [2.3, 1, 4], (LINKS, 3)).T])

    def capacity(alpha, off_mean, rate, buffer):
        sources = jq.OnOff(jq.Pareto(alpha=alpha, minimum=1), jq.Exponential(mean=off_mean), rate, SOURCES)
        return jq.dimension_by_formula(jq.FluidQueue(sources, 1, buffer), jq.Loss(), TARGET)

    solve, found = jax.jit(jax.vmap(capacity)), {}

    def ours():
        found["ours"] = np.asarray(solve(*columns))
        return LINKS

    def peer():
        found["peer"] = np.array([capacity_by_brentq(SOURCES, *own, TARGET) for own in columns.T.tolist()])
        return LINKS

    rates = race(ours, peer, repeats=3)
    np.testing.assert_allclose(found["ours"], found["peer"], rtol=1e-4)
    return Row("10,000 links by formula, k links/s", rates[0] / 1e3, "brentq", rates[1] / 1e3, rates[0] / rates[1], 100)


def rows():
    yield from one_variable()
    yield by_formula()
