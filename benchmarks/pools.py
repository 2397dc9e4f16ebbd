"""Pools of servers: forward against a Numba heap, SimPy and Ciw, and the time to an answer at 1e-9."""

import concurrent.futures
import functools
import math
import multiprocessing
import statistics

import numpy as np
import peers
from harness import CORES, Row, on_threads, race, timed
from models import pareto
from tools import ALPHA, ciw_jobs, simpy_jobs

import jaxq as jq

LOAD, PATHS, JOBS, FEW_JOBS = 0.8, 128 * CORES, 100_000, 10_000
SERVICE = pareto(ALPHA)


def with_numba(servers, rate, alpha=ALPHA, level=1.0, paths=PATHS):
    return np.concatenate(
        on_threads(lambda rng: peers.pool_waits(rng, paths // CORES, JOBS, servers, 1 / rate, alpha, level))
    )


def in_processes(processes, tool, **arguments):
    return sum(processes.map(functools.partial(tool, **arguments), range(CORES)))


def forward(processes):
    for servers in (4, 64, 1000):
        rate = LOAD * servers / SERVICE.mean
        pool = jq.ServerPool(rate, SERVICE, servers)
        ours, *others = race(
            lambda pool=pool: jq.simulate(pool, jq.Wait(1), paths=PATHS, horizon=JOBS / pool.arrivals).steps,
            lambda servers=servers, rate=rate: JOBS * len(with_numba(servers, rate)),
            functools.partial(in_processes, processes, simpy_jobs, servers=servers, rate=rate, jobs=FEW_JOBS),
            functools.partial(in_processes, processes, ciw_jobs, servers=servers, rate=rate, jobs=FEW_JOBS // 4),
        )
        for name, peer, target in zip(("Numba heap", "SimPy", "Ciw"), others, (1, None, None), strict=True):
            yield Row(f"A pool of {servers:,}: M jobs/s", ours / 1e6, name, peer / 1e6, ours / peer, target)


def rare():
    """The peer's time is scaled from 1e-4. That flatters it, since rarer waits come in longer runs.

    A run of ours that has not finished is scaled by its interval, tuning and all.
    """
    for servers in (4, 64, 1000):
        pool = jq.ServerPool(servers - 1.5 * math.sqrt(servers) + 1.5, jq.Exponential(mean=1), servers)
        common, deep = (
            math.log(jq.exact(pool, jq.Wait(0)).value / own) / (servers - pool.arrivals) for own in (1e-4, 1e-9)
        )
        runs = [jq.estimate(pool, jq.Wait(deep), method="sampling", seed=seed, max_seconds=40) for seed in range(3)]
        assert all(abs(own.value - 1e-9) < 4 * own.std_error for own in runs), runs
        shares, seconds = timed(functools.partial(with_numba, servers, pool.arrivals, 0.0, common, 4 * PATHS))
        assert abs(shares.mean() - 1e-4) < 5 * shares.std() / math.sqrt(len(shares)), shares.mean()
        peer = 1e5 * seconds / len(shares) * shares.var() * (1.96 / (0.05 * 1e-4)) ** 2
        ours = statistics.median(own.seconds * max(1.96 * own.std_error / own.value / 0.05, 1) ** 2 for own in runs)
        yield Row(f"A pool of {servers:,} at 1e-9: seconds to ±5%", ours, "Numba heap, scaled", peer, peer / ours, 1000)


def rows():
    with concurrent.futures.ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as processes:
        yield from forward(processes)
    yield from rare()
