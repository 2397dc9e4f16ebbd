"""Walks that only jump: the Lindley recursion, and a geometric sum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.sampler import Sampler
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Move, Start, Walk, stacked, twisted, where


class _Latest(NamedTuple):
    """The number of steps after the first, and the latest work with its hazard. S is `before + work`."""

    time: Array
    before: Array
    work: Array
    hazard: Array


class LindleyWalk(Walk):
    """Work minus drain. The rows are later work, later drain, first work and first drain."""

    work: Sampler
    drain: Sampler
    first_work: Sampler

    @property
    def rows(self) -> int:
        return 4

    @property
    def draws_to_start(self) -> int:
        return 2

    @property
    def draws_per_step(self) -> int:
        return 2

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        work, drain = _draw(proposal, exponentials[0], 2), _draw(proposal, exponentials[1], 3)
        amount, before = self.first_work.value(work.hazard).astype(float), -self.drain.value(drain.hazard).astype(float)
        return Start(
            _Latest(jnp.zeros_like(amount), before, amount, work.hazard), stacked([work, drain]), before + amount
        )

    def ahead(self, state: _Latest) -> tuple[Array, Array]:
        return state.time + 1, jnp.zeros_like(state.time)

    def step(self, state: _Latest, exponentials: list[Array], proposal: Proposal | None, go: Array) -> Move:
        work, drain = _draw(proposal, exponentials[0], 0, go), _draw(proposal, exponentials[1], 1, go)
        amount, drained = self.work.value(work.hazard).astype(float), self.drain.value(drain.hazard).astype(float)
        latest = _Latest(state.time + 1, state.before + state.work - drained, amount, work.hazard)
        return Move(where(go, latest, state), [work, drain], jnp.where(go, amount - drained, 0.0))

    def last_jump(self, state: _Latest, level: Array) -> tuple[Draw, Array]:
        needed, is_first = (level - state.before).astype(jnp.float32), state.time == 0
        row = jnp.where(is_first, np.int32(2), np.int32(0))
        least = jnp.where(is_first, self.first_work.hazard(needed), self.work.hazard(needed))
        return Draw(row, state.hazard, jnp.ones_like(is_first)), least


class Terms(NamedTuple):
    """How many terms have been added and how many will be, and the largest so far."""

    added: Array
    wanted: Array
    largest: Array


class SumWalk(Walk):
    """All but one of the terms of a geometric sum. After them it shoots up, so that it reaches any level.

    The rows are the terms and their number. `rate` is −log of the chance that another term follows.
    """

    term: Sampler
    rate: Array | np.float64

    @property
    def rows(self) -> int:
        return 2

    @property
    def draws_to_start(self) -> int:
        return 1

    @property
    def draws_per_step(self) -> int:
        return 1

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        number = _draw(proposal, exponentials[0], 1)
        wanted = jnp.floor(number.hazard.astype(float) / self.rate)
        return Start(Terms(0 * wanted, wanted, 0 * wanted), stacked([number]), 0 * wanted)

    def ahead(self, state: Terms) -> tuple[Array, Array]:
        return state.added + 1, jnp.where(state.added < state.wanted, 0.0, jnp.inf)

    def step(self, state: Terms, exponentials: list[Array], proposal: Proposal | None, go: Array) -> Move:
        draw = _draw(proposal, exponentials[0], 0, go)
        term = jnp.where(go, self.term.value(draw.hazard).astype(float), 0.0)
        return Move(
            Terms(state.added + jnp.where(go, 1.0, 0.0), state.wanted, jnp.maximum(state.largest, term)), [draw], term
        )


def _draw(proposal: Proposal | None, exponential: Array, row: int, go: Array | bool = True) -> Draw:
    rows = jnp.full(exponential.shape, row, jnp.int32)
    return Draw(rows, twisted(proposal, exponential, rows), jnp.broadcast_to(go, rows.shape))
