"""Each kernel, forward and under importance sampling, against a Numba loop and against its random variates alone."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import peers
from harness import CORES, Row, on_threads, race
from models import CELLS, CYCLE, pareto, sources

import jaxq as jq
from jaxq.estimation.driver import Driver
from jaxq.estimation.methods.stopping import StoppingRule
from jaxq.estimation.run import Run
from jaxq.kernels import loop
from jaxq.kernels.bits import make_key, step_exponentials
from jaxq.kernels.devices import kernel, lane_count
from jaxq.kernels.sampler import sampler
from jaxq.kernels.twist import BINS, twist_tables
from jaxq.machines.cores import on_every_core
from jaxq.numerics.xla import as_one_loop, compiler_options

PATHS, EVENTS = 256 * CORES, 4e4


class Case(NamedTuple):
    """A path of `EVENTS` lasts `horizon`. Importance sampling is timed on `rare`, whose paths are long."""

    name: str
    queue: Any
    horizon: float
    loop: Any
    arguments: tuple
    laws: tuple
    target: float | None
    rare: Any = None


def on_off(count, rate, alpha, off_mean, target, rare=None):
    traffic = sources(count, rate, alpha, off_mean)
    horizon = EVENTS * float(traffic.on.mean + off_mean) / (2 * count)
    arguments = (count, rate, alpha, 1.0, off_mean, 5.0, 1000.0)
    link, rare = jq.FluidQueue(traffic, 5, 1000), rare and jq.FluidQueue(traffic, *rare)
    return Case(f"On/off, {count:,} sources", link, horizon, peers.on_off_loss, arguments, (traffic.on,), target, rare)


def flows(active, rare=None):
    traffic, capacity = jq.Flows(active / 3, pareto(1.5), rate=1), active + 2 * active**0.5
    link, rare = jq.FluidQueue(traffic, capacity, 10), rare and jq.FluidQueue(traffic, *rare)
    arguments, laws = (active / 3, 1.5, capacity, 10.0), (pareto(1.5), jq.Exponential(mean=1))
    return Case(f"Flows, {active:,} at once", link, 1.5 * EVENTS / active, peers.flow_loss, arguments, laws, 1, rare)


def chain(name, kind, source, capacity, target):
    is_slotted = kind is jq.SlottedQueue
    moves = source.matrices if is_slotted else np.maximum(source.generator, 0)[None]
    phases, flat = moves.shape[1], np.hstack(moves)
    order = np.argsort(-flat, axis=1)
    below = np.cumsum(np.take_along_axis(flat, order, 1), 1) / flat.sum(1, keepdims=True) * (1 + 1e-12)
    rates = (order // phases).astype(float) if is_slotted else source.rates[order % phases]
    arguments = (below, order % phases, rates, None if is_slotted else 1 / flat.sum(1), capacity, 20.0)
    link, rare = kind(source, capacity, 20), kind(source, capacity, 150)
    return Case(name, link, EVENTS, peers.chain_loss, arguments, (None,) * (2 - is_slotted), target, rare)


def cases():
    work, drain = pareto(2.5), jq.Exponential(mean=2)
    queue, rare = jq.LindleyQueue(work, drain, 10), jq.LindleyQueue(work, drain)
    yield Case("Lindley", queue, 4 * int(EVENTS), peers.lindley_loss, (2.5, 2.0, 10.0), (work, drain), 4, rare)
    yield on_off(10, 2.0, 1.3, 1 / 0.012, 5, rare=(5, 30_000))
    for count, target, rare in ((50, 2, (5, 10_000)), (200, 1, (20, 10_000)), (2000, 1, (85, 3000))):
        yield on_off(count, 3.0, 1.5, 1 / 3.37e-3, target, rare)
    yield flows(10, rare=(16, 300))
    yield flows(2000, rare=(2150, 30))
    yield chain("Slotted D-BMAP", jq.SlottedQueue, CELLS, 1.5, 1)
    yield chain("Markov fluid", jq.FluidQueue, CYCLE, 2.0, None)
    queue, rare = (jq.FluidQueue(jq.CompoundPoisson(0.5, work), 1, buffer) for buffer in (10, math.inf))
    yield Case("Compound Poisson", queue, 2 * EVENTS, peers.jump_loss, (0.5, 2.5, 1.0, 10.0), (work, drain), None, rare)


@kernel()
def variates(samplers, key, blocks):
    """What a forward step draws, summed and put to no other use."""

    def run(samplers, key, blocks):
        def block(index, total):
            draws = step_exponentials(key, path, 0 * path + 32 * index, 32, len(samplers))
            return total + sum(own.value(draw) if own else draw for own, draw in zip(samplers, draws, strict=True))

        path = jnp.arange(lane_count())
        return jax.lax.fori_loop(0, blocks, block, jnp.zeros((32, len(path)), jnp.float32))

    return as_one_loop(run, samplers, key, blocks)


def variates_alone(case, blocks=10_000):
    samplers = tuple(law and sampler(law) for law in case.laws)
    list(on_every_core(lambda seed: np.asarray(variates(samplers, make_key(seed), blocks)), range(CORES)))
    return CORES * blocks * 32 * lane_count()


def with_numba(case, twist=None):
    arguments = (twist, PATHS // CORES // 2, case.horizon, *case.arguments)
    return sum(own[1] for own in on_threads(lambda rng: case.loop(rng, *arguments)))


start = kernel()(loop.start)
# As within a call of the estimator, it works on the batch itself and not on a copy.
in_place = jax.jit(loop.advance, donate_argnums=3, compiler_options=compiler_options(is_kernel=True))


class Twisted:
    """Whole batches from the mixture that `estimate` settles on. Starting and weighing the paths is left out."""

    def __init__(self, queue):
        measure = jq.Loss() if math.isfinite(queue.buffer) else jq.Tail(300)
        with jax.enable_x64(True):
            (driver := Driver("hazard_twist"))(queue, measure, StoppingRule(0.3, 0.95), Run((0,), math.inf))
            self.problem, self.twists = driver.plan.problem, driver.plan.proposal
            self.walk = jax.device_put(self.problem.walk)
        self.steps, self.spent, self.batches = 0, 0, []

    def prepare(self):
        """At least as many steps as the peer takes, which the first run tells."""
        count = PATHS / 2 * EVENTS / self.steps * len(self.batches) if self.steps else 0
        seeds = range(CORES * max(4, math.ceil(count / CORES)))
        self.batches = jax.block_until_ready(list(on_every_core(self._started, seeds)))

    def _started(self, seed):
        tables, keys = jax.device_put(twist_tables(self.twists.factors, self.twists.params)), make_key(seed)[None]
        twist = np.random.default_rng(seed).choice(len(self.twists), loop.BATCH, p=self.twists.shares)
        level, depth, _ = self.problem.all_barriers[-1]
        bounds = np.full(loop.BATCH, level), -np.minimum(self.twists.reach[twist, 1], depth) - 1e-9
        return tables, keys, start(self.walk, tables, keys, twist.astype(np.int32)), bounds

    def _finished(self, started):
        tables, keys, batch, bounds = started
        batch, _, spent = in_place(self.walk, tables, keys, batch, *bounds, 1e12)
        return np.asarray(batch.position.steps).sum(), np.asarray(spent).sum()

    def __call__(self):
        self.steps, self.spent = np.sum(list(on_every_core(self._finished, self.batches)), axis=0)
        return self.steps

    def for_numba(self):
        factors = self.twists.factors[:1] if self.problem.walk.rows else np.ones((1, 1, BINS))
        columns = [
            part[: factors.size].reshape(factors.shape[1:]) for part in twist_tables(factors, np.ones((1, 1)))[:3]
        ]
        return np.stack([*columns, np.log(factors[0])], axis=-1)


def rows():
    rates = {}
    for case in cases():
        twisted, name = Twisted(case.rare), case.name
        ours, peer, limit, sampled, peer_sampled = race(
            lambda case=case: jq.simulate(case.queue, jq.Loss(), paths=PATHS, horizon=case.horizon).steps,
            functools.partial(with_numba, case),
            functools.partial(variates_alone, case),
            twisted,
            functools.partial(with_numba, case, twisted.for_numba()),
        )
        rates[name], useful = ours, twisted.steps / twisted.spent
        yield Row(f"{name}: M steps/s", ours / 1e6, "Numba", peer / 1e6, ours / peer, case.target)
        yield Row(f"{name}: M steps/s", ours / 1e6, "its variates alone", limit / 1e6, ours / limit)
        yield Row(f"{name}: M twisted steps/s", sampled / 1e6, "Numba", peer_sampled / 1e6, sampled / peer_sampled, 1)
        yield Row(f"{name}: M twisted steps/s", sampled / 1e6, "plain steps", ours / 1e6, sampled / ours, 1 / 2.5)
        yield Row(f"{name}: useful lane-steps, %", 100 * useful, "all", 100, useful, 0.8)
    few, many = rates["On/off, 200 sources"], rates["On/off, 2,000 sources"]
    yield Row("On/off, 2,000 sources: M steps/s", many / 1e6, "200 sources", few / 1e6, many / few, 1 / 3)
