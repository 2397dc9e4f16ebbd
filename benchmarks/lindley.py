"""The Lindley recursion with Pareto work and an exponential drain: steps per second, and memory."""

import concurrent.futures
import functools
import multiprocessing
import random
import subprocess
import sys

import ciw
import jax
import jax.numpy as jnp
import simpy
from harness import CORES, Row, on_threads, race
from peers import lindley_above

import jaxq as jq

ALPHA, DRAIN, LEVEL = 2.5, 2.0, 10.0
QUEUE = jq.LindleyQueue(jq.Pareto(alpha=ALPHA, minimum=1), jq.Exponential(mean=DRAIN))
PATHS, STEPS, JOBS = 1024 * CORES, 50_000, 30_000
MILLION_PATHS = f"""
import jaxq as jq
queue = jq.LindleyQueue(jq.Pareto(alpha={ALPHA}, minimum=1), jq.Exponential(mean={DRAIN}))
jq.simulate(queue, jq.Tail({LEVEL}), paths=10**6, horizon=1000)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def with_numba():
    on_threads(lambda rng: lindley_above(rng, PATHS // CORES, STEPS, ALPHA, 1.0, DRAIN, LEVEL))
    return PATHS * STEPS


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


def simpy_jobs(seed):
    rng, world, waits = random.Random(seed), simpy.Environment(), []
    server = simpy.Resource(world)

    def job():
        arrived = world.now
        with server.request() as turn:
            yield turn
            waits.append(world.now - arrived)
            yield world.timeout(rng.paretovariate(ALPHA))

    def arrivals():
        for _ in range(JOBS):
            yield world.timeout(rng.expovariate(1 / DRAIN))
            world.process(job())

    world.process(arrivals())
    world.run()
    return len(waits)


class CiwPareto(ciw.dists.Distribution):
    def sample(self, t=None, ind=None):
        return random.paretovariate(ALPHA)


def ciw_jobs(seed):
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1 / DRAIN)],
        service_distributions=[CiwPareto()],
        number_of_servers=[1],
    )
    ciw.Simulation(network).simulate_until_max_customers(JOBS)
    return JOBS


def rows():
    # These two hold the interpreter lock, so they get a process for each core.
    with concurrent.futures.ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        ours, *peers = race(
            lambda: jq.simulate(QUEUE, jq.Tail(LEVEL), paths=PATHS, horizon=STEPS).steps,
            with_numba,
            with_plain_scan,
            lambda: sum(pool.map(simpy_jobs, range(CORES))),
            lambda: sum(pool.map(ciw_jobs, range(CORES))),
        )
    names = {"Numba, ziggurat": 3, "float64 `lax.scan`, `jax.random`": 8, "SimPy": None, "Ciw": None}
    for (name, target), peer in zip(names.items(), peers, strict=True):
        yield Row("Lindley, M steps/s", ours / 1e6, name, peer / 1e6, ours / peer, target)
    megabytes = int(subprocess.check_output([sys.executable, "-c", MILLION_PATHS])) / 1000
    yield Row("A million paths of 1,000 steps, peak MB", megabytes, "the limit", 1000, 1000 / megabytes, 1)
