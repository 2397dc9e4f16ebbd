"""Time to an answer: against an importance sampler in Numba on one core, and as the number of sources grows."""

import functools
import json
import os
import statistics
import subprocess
import sys

import numpy as np
from harness import Row, timed
from models import pareto
from twist_peer import Link

import jaxq as jq

# Sources, their rate, whether on periods are Pareto or Weibull, their shape, the mean off period, capacity and buffer.
LINKS = {
    "10 Pareto sources": (10, 2, True, 1.3, 83.3, 6.68, 1000),
    "20 Weibull sources": (20, 1, False, 0.5, 8, 7.5, 50),
    "30 Pareto sources": (30, 1, True, 1.7, 20, 7.3, 150),
    "200 Pareto sources": (200, 3, True, 1.5, 296.7, 20, 100),
}


def value_of(queue, seed):
    answer = jq.estimate(queue, jq.Loss(), seed=seed)
    assert answer.reliable, answer.notes
    return answer.value


def medians(*contenders, seeds=8):
    """The value and seconds of each, run in turn after one call to compile."""
    runs = [[timed(functools.partial(own, seed)) for own in contenders] for seed in range(seeds)]
    return np.median(runs[1:], axis=0).tolist()


def against_numba(count, rate, is_pareto, shape, off_mean, capacity, buffer):
    on = pareto(shape) if is_pareto else jq.Weibull(shape=shape, scale=1)
    queue = jq.FluidQueue(jq.OnOff(on, jq.Exponential(mean=off_mean), rate, count), capacity, buffer)
    peer = Link(count, rate, is_pareto, shape, off_mean, capacity, buffer)
    ours, theirs = medians(functools.partial(value_of, queue), peer.loss)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=0.1)
    return ours[0], ours[1], theirs[1]


def growth():
    """Each link has a buffer of 5 ms, and the capacity at which it loses 1e-9."""
    before = None
    for count in (1000, 10_000, 100_000, 1_000_000):
        sources = jq.OnOff(jq.Pareto(alpha=1.4, minimum=2 / 7), jq.Exponential(mean=28), 1, count)
        queue = jq.dimension(jq.FluidQueue(sources, count, count / 29 / 200), jq.Loss(), 1e-9, rel_error=0.2).queue
        seconds = statistics.median(timed(functools.partial(value_of, queue, seed))[1] for seed in range(3))
        if before:
            yield Row(
                f"{count:,} sources at 1e-9: seconds to ±5%", seconds, "a tenth as many", before, before / seconds, 0.2
            )
        before = seconds


def rows():
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    found = json.loads(subprocess.check_output([sys.executable, __file__], env=one_thread))
    for name, (value, ours, peer) in found.items():
        yield Row(f"{name}, {value:.0e}: seconds to ±5% on one core", ours, "Numba twist", peer, peer / ours, 3)
    yield from growth()


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(json.dumps({name: against_numba(*own) for name, own in LINKS.items()}))
