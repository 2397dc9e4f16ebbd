"""Walks that only jump: the Lindley recursion, and a geometric sum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.sampler import Sampler
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Start, Walk, twisted


class _JumpWalk(Walk):
    @property
    def clocks(self) -> int:
        return 0

    def _start(self, state: object, draws: list[Draw], height: Array) -> Start:
        stacked = Draw(jnp.stack([draw.row for draw in draws]), jnp.stack([draw.hazard for draw in draws]))
        return Start(state, stacked, jnp.zeros((0, len(height))), height)


class _Latest(NamedTuple):
    """The number of steps after the first, and the latest work with its hazard. S is `before + work`."""

    time: Array
    before: Array
    work: Array
    hazard: Array


class LindleyWalk(_JumpWalk):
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
        return self._start(_Latest(jnp.zeros_like(amount), before, amount, work.hazard), [work, drain], before + amount)

    def ahead(self, state: _Latest) -> tuple[Array, Array]:
        return state.time + 1, jnp.zeros_like(state.time)

    def step(
        self, state: _Latest, exponentials: list[Array], proposal: Proposal | None, go: Array
    ) -> tuple[_Latest, Array, list[Draw]]:
        work, drain = _draw(proposal, exponentials[0], 0), _draw(proposal, exponentials[1], 1)
        amount, drained = self.work.value(work.hazard).astype(float), self.drain.value(drain.hazard).astype(float)
        latest = _Latest(state.time + 1, state.before + state.work - drained, amount, work.hazard)
        return jax.tree.map(lambda new, old: jnp.where(go, new, old), latest, state), amount - drained, [work, drain]

    def last_jump(self, state: _Latest, level: Array) -> tuple[Draw, Array]:
        needed, is_first = (level - state.before).astype(jnp.float32), state.time == 0
        row = jnp.where(is_first, np.int32(2), np.int32(0))
        return Draw(row, state.hazard), jnp.where(is_first, self.first_work.hazard(needed), self.work.hazard(needed))


class Terms(NamedTuple):
    """How many terms have been added and how many will be, and the largest so far."""

    added: Array
    wanted: Array
    largest: Array


class SumWalk(_JumpWalk):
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
        return self._start(Terms(0 * wanted, wanted, 0 * wanted), [number], 0 * wanted)

    def ahead(self, state: Terms) -> tuple[Array, Array]:
        return state.added + 1, jnp.where(state.added < state.wanted, 0.0, jnp.inf)

    def step(
        self, state: Terms, exponentials: list[Array], proposal: Proposal | None, go: Array
    ) -> tuple[Terms, Array, list[Draw]]:
        draw = _draw(proposal, exponentials[0], 0)
        term = jnp.where(go, self.term.value(draw.hazard).astype(float), 0.0)
        return (
            Terms(state.added + jnp.where(go, 1.0, 0.0), state.wanted, jnp.maximum(state.largest, term)),
            term,
            [draw],
        )


def _draw(proposal: Proposal | None, exponential: Array, row: int) -> Draw:
    rows = jnp.full(exponential.shape, row, jnp.int32)
    return Draw(rows, twisted(proposal, exponential, rows))
