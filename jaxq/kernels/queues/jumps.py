"""Walks that only jump: the Lindley recursion, and a geometric sum."""

from typing import Any, NamedTuple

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

    def drawn(self, state: _Latest, case: Array, exponentials: list[Array], proposal: Proposal | None) -> Any:
        work, drain = (twisted(proposal, exponentials[row], case + row) for row in range(2))
        return (work, drain), self.work.value(work), self.drain.value(drain)

    def step(self, state: _Latest, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        hazards, amount, drained = self._chosen(state, first := jnp.zeros(len(go), jnp.int32), variates, proposal)
        amount, drained = amount.astype(float), drained.astype(float)
        latest = _Latest(state.time + 1, state.before + state.work - drained, amount, hazards[0])
        draws = [Draw(first + row, hazard, go) for row, hazard in enumerate(hazards)]
        return Move(where(go, latest, state), draws, jnp.where(go, amount - drained, 0.0))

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

    def drawn(self, state: Terms, case: Array, exponentials: list[Array], proposal: Proposal | None) -> Any:
        hazard = twisted(proposal, exponentials[0], case)
        return hazard, self.term.value(hazard)

    def step(self, state: Terms, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        hazard, term = self._chosen(state, row := jnp.zeros(len(go), jnp.int32), variates, proposal)
        term = jnp.where(go, term.astype(float), 0.0)
        after = Terms(state.added + jnp.where(go, 1.0, 0.0), state.wanted, jnp.maximum(state.largest, term))
        return Move(after, [Draw(row, hazard, go)], term)

    def largest_jump(self, state: Terms) -> Array:
        return state.largest


def _draw(proposal: Proposal | None, exponential: Array, row: int) -> Draw:
    rows = jnp.full(exponential.shape, row, jnp.int32)
    return Draw(rows, twisted(proposal, exponential, rows), rows >= 0)
