"""Runs a pool forward, on random jobs or on those of a log."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.bits import step_exponentials
from jaxq.kernels.devices import kernel
from jaxq.kernels.pools.recursion import Fate, Laws, Servers, State
from jaxq.numerics.xla import as_one_loop

_BLOCK = 32


class Lanes(NamedTuple):
    """How many jobs have been served, and for each level how many of them took longer."""

    state: State
    served: Array
    longer: Array


@kernel(static=["lanes", "levels"])
def start(servers: Servers, lanes: int, levels: int) -> Lanes:
    return Lanes(servers.empty(lanes), jnp.zeros(lanes), jnp.zeros((levels, lanes)))


@kernel()
def advance(
    servers: Servers, laws: Laws, key: Array, path: Array, lanes: Lanes, levels: Array, per_size: Array, jobs: Array
) -> Lanes:
    """From job `jobs[0]` up to `jobs[1]`. A job takes its wait, plus its size times `per_size`."""

    def run(servers: Servers, laws: Laws, key: Array, path: Array, lanes: Lanes, *question: Array) -> Lanes:
        levels, per_size, (begin, end) = question

        def block(index: Array, lanes: Lanes) -> Lanes:
            first = begin + index * _BLOCK
            gaps, sizes, patience = drawn(laws, key, path, first, _BLOCK)

            def step(job: Array, lanes: Lanes) -> Lanes:
                size, limit = sizes[job].astype(float), math.inf if patience is None else patience[job].astype(float)
                state, fate = servers.offered(servers.later(lanes.state, gaps[job].astype(float)), size, limit)
                is_longer = fate.is_served[None] & ((fate.wait + per_size * size)[None] > levels[:, None])
                return Lanes(state, lanes.served + fate.is_served, lanes.longer + is_longer)

            return lax.fori_loop(0, jnp.minimum(end - first, _BLOCK), step, lanes)

        return lax.fori_loop(0, (end - begin + _BLOCK - 1) // _BLOCK, block, lanes)

    return as_one_loop(run, servers, laws, key, path, lanes, levels, per_size, jobs)


@kernel(static=["count"])
def drawn(laws: Laws, key: Array, path: Array, first: Array, count: int) -> tuple[Array, Array, Array | None]:
    """The gap before each of some jobs, its size and its patience."""
    draws = step_exponentials(key, path, 0 * path + first, count, 3 if laws.patience else 2)
    return (
        laws.gaps.value(draws[0]),
        laws.service.value(draws[1]),
        laws.patience.value(draws[2]) if laws.patience else None,
    )


@kernel()
def logged(servers: Servers, state: State, jobs: Array) -> tuple[State, Fate]:
    """`jobs` has their gaps, sizes and patience, in the shape (3, jobs, lanes)."""

    def run(servers: Servers, state: State, jobs: Array) -> Any:
        def step(state: State, job: Any) -> tuple[State, Fate]:
            return servers.offered(servers.later(state, job[0]), *job[1:])

        return lax.scan(step, state, tuple(jobs))

    return as_one_loop(run, servers, state, jobs)
