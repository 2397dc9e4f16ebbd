"""Other tools: a Lindley queue in NumPy, plain JAX, SimPy and Ciw, and a Markov fluid queue in line-solver."""

import concurrent.futures
import functools
import multiprocessing
import random

import ciw
import jax
import jax.numpy as jnp
import numpy as np
import simpy
from harness import CORES, Row, on_threads, race
from scipy import linalg

import jaxq as jq

ALPHA, DRAIN, LEVEL = 2.5, 2.0, 10.0
QUEUE = jq.LindleyQueue(jq.Pareto(alpha=ALPHA, minimum=1), jq.Exponential(mean=DRAIN))
PATHS, STEPS, JOBS = 1024 * CORES, 50_000, 30_000


def with_numpy():
    def run(rng):
        backlog, above = np.zeros((2, 4 * PATHS // CORES))
        for _ in range(STEPS // 20):
            work, drain = rng.standard_exponential((2, len(backlog)))
            backlog = np.maximum(backlog + np.exp(work / ALPHA) - DRAIN * drain, 0.0)
            above += backlog > LEVEL

    on_threads(run)
    return 4 * PATHS * (STEPS // 20)


@functools.partial(jax.jit, static_argnums=(1, 2))
def plain_scan(key, paths, steps):
    def step(carry, key):
        work_key, drain_key = jax.random.split(key)
        work = jax.random.pareto(work_key, ALPHA, (paths,), jnp.float64)
        backlog = jnp.maximum(carry[0] + work - DRAIN * jax.random.exponential(drain_key, (paths,), jnp.float64), 0)
        return (backlog, carry[1] + (backlog > LEVEL)), None

    return jax.lax.scan(step, (jnp.zeros(paths), jnp.zeros(paths)), jax.random.split(key, steps))[0][1] / steps


def with_plain_scan():
    def run(rng):
        with jax.enable_x64(True):
            plain_scan(jax.random.key(rng.integers(2**31)), PATHS // CORES, STEPS // 10).block_until_ready()

    on_threads(run)
    return PATHS * STEPS // 10


def simpy_jobs(seed, servers=1, rate=1 / DRAIN, jobs=JOBS):
    rng, world, waits = random.Random(seed), simpy.Environment(), []
    server = simpy.Resource(world, servers)

    def job():
        arrived = world.now
        with server.request() as turn:
            yield turn
            waits.append(world.now - arrived)
            yield world.timeout(rng.paretovariate(ALPHA))

    def arrivals():
        for _ in range(jobs):
            yield world.timeout(rng.expovariate(rate))
            world.process(job())

    world.process(arrivals())
    world.run()
    return len(waits)


class CiwPareto(ciw.dists.Distribution):
    def sample(self, t=None, ind=None):
        return random.paretovariate(ALPHA)


def ciw_jobs(seed, servers=1, rate=1 / DRAIN, jobs=JOBS):
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)],
        service_distributions=[CiwPareto()],
        number_of_servers=[servers],
    )
    ciw.Simulation(network).simulate_until_max_customers(jobs)
    return jobs


def markov_fluid(count=20, on=1.0, off=2.5, capacity=8.5, level=30.0):
    """Both find a tail of 2e-12 for exponential sources, and are held to each other."""
    from line_solver.lib.thirdparty.butools.mam.fluid import GeneralFluidSolve

    queue = jq.FluidQueue(jq.OnOff(jq.Exponential(mean=on), jq.Exponential(mean=off), 1, count), capacity)
    active, found = np.arange(count + 1.0), {}
    moves = np.diag((count - active[:-1]) / off, 1) + np.diag(active[1:] / on, -1)

    def ours():
        found["ours"] = jq.exact(queue, jq.Tail(level)).value
        return 1

    def peer():
        matrices = np.asmatrix(moves - np.diag(moves.sum(1))), np.asmatrix(np.diag(active - capacity))
        _, first, decay, last = map(np.asarray, GeneralFluidSolve(*matrices))
        found["peer"] = (first @ linalg.solve(-decay, linalg.expm(decay * level)) @ last).sum()
        return 1

    # A solution takes milliseconds, so the medians need many.
    rates = race(ours, peer, repeats=300)
    np.testing.assert_allclose(found["ours"], found["peer"], rtol=1e-4)
    return Row("`exact` for 20 Markov sources, solutions/s", rates[0], "line-solver", rates[1], rates[0] / rates[1], 1)


def rows():
    # These two hold the interpreter lock, so they get a process for each core.
    with concurrent.futures.ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        ours, *peers = race(
            lambda: jq.simulate(QUEUE, jq.Tail(LEVEL), paths=PATHS, horizon=STEPS).steps,
            with_numpy,
            with_plain_scan,
            lambda: sum(pool.map(simpy_jobs, range(CORES))),
            lambda: sum(pool.map(ciw_jobs, range(CORES))),
        )
    names = {"NumPy across paths": None, "float64 `lax.scan`, `jax.random`": 8, "SimPy": None, "Ciw": None}
    for (name, target), peer in zip(names.items(), peers, strict=True):
        yield Row("Lindley, M steps/s", ours / 1e6, name, peer / 1e6, ours / peer, target)
    yield markov_fluid()
