"""Timing that treats jaxq and its peers alike."""

import concurrent.futures
import statistics
import time
from typing import NamedTuple

import numpy as np

from jaxq.machines.cores import core_count

CORES = core_count()


class Row(NamedTuple):
    """`ratio` is how many times better jaxq is, and should reach `target`."""

    task: str
    ours: float
    peer_name: str
    peer: float
    ratio: float
    target: float | None = None


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def race(*contenders, repeats=3):
    """Each contender returns the work that it did. Gives their median rates, run in turn after one call to compile.

    What a contender does to `prepare` each run is not timed.
    """
    rates = [[] for _ in contenders]
    for _ in range(repeats + 1):
        for contender, measured in zip(contenders, rates, strict=True):
            getattr(contender, "prepare", bool)()
            work, seconds = timed(contender)
            measured.append(work / seconds)
    return [statistics.median(measured[1:]) for measured in rates]


def on_threads(function):
    """Runs `function(rng)` on every core, each with its own generator."""
    generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(CORES)]
    with concurrent.futures.ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, generators))
