"""Poisson arrivals of several classes, and the work of compound Poisson input."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.devices import apart, by_row, least
from jaxq.kernels.sampler import Sampler, sampler
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Move, Start, Walk, pick, stacked, twisted
from jaxq.model import Jumps


class Arrivals(NamedTuple):
    """For each class: the time of its next arrival, the mean gap, and the number so far."""

    times: Any
    mean_gaps: Any
    counts: Any

    @property
    def next_time(self) -> Array:
        return least(self.times)

    @property
    def next_class(self) -> Array:
        kind = jnp.zeros(len(self.times[0]), jnp.int32)
        for i in range(1, len(self.times)):
            kind = jnp.where(self.times[i] == self.next_time, np.int32(i), kind)
        return kind

    def passed(self, go: Array, exponential: Array) -> "Arrivals":
        kind, gap = jnp.where(go, self.next_class, -1), exponential.astype(float)
        times = by_row(lambda own, time, mean: time + jnp.where(kind == own, mean * gap, 0.0), *self[:2])
        return Arrivals(times, self.mean_gaps, by_row(lambda own, count: count + (kind == own), self.counts))


def first_arrivals(rates: Array, exponentials: Array) -> Arrivals:
    return Arrivals(*map(apart, (exponentials.astype(float) / rates, 1 / rates, jnp.zeros(rates.shape))))


class PoissonWalk(Walk):
    """The rows are each class's sizes, then their excess laws.

    A class loses work at the rate `overflows` · P(Q + excess size > buffer). So for a loss, a path may begin with such
    a jump from any class, or with none. The parameters are the arrival rates, then the chance of each of these causes.
    The statistics are the numbers of arrivals, the time, and the cause as a 1 among zeros.
    """

    sizes: tuple[Sampler, ...]
    excesses: tuple[Sampler, ...]
    signs: Array | np.ndarray
    overflows: Array | np.ndarray
    params: Array | np.ndarray
    is_loss: Array | np.float64

    @property
    def rows(self) -> int:
        return 2 * len(self.sizes)

    @property
    def param_count(self) -> int:
        return 2 * len(self.sizes) + 1

    @property
    def cases(self) -> int:
        return len(self.sizes)

    @property
    def draws_to_start(self) -> int:
        return len(self.sizes) + 2

    @property
    def draws_per_step(self) -> int:
        return 2

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        classes, lanes = len(self.sizes), exponentials.shape[1]
        params = jnp.tile(self.params[:, None], lanes) if proposal is None else proposal.params(self.param_count)
        below = jnp.cumsum(params[classes:-1], 0)
        cause = (jnp.exp(-exponentials[0].astype(float))[None] > below).sum(0, dtype=jnp.int32)
        jumps, kind = (cause < classes) & (self.is_loss > 0), jnp.minimum(cause, classes - 1)
        hazard = twisted(proposal, exponentials[1], kind + classes)
        size = pick(kind, [law.value(hazard) for law in self.excesses]).astype(float)
        share = 1 / pick(cause, list(self.params[classes:]))
        return Start(
            state=first_arrivals(params[:classes], exponentials[2:]),
            draw=stacked([Draw(kind + classes, hazard, jumps)]),
            height=jnp.where(jumps, size, 0.0),
            memo=cause,
            overflow=jnp.where(jumps, share * pick(kind, list(self.overflows)), 0.0),
            calm=jnp.where(jumps, 0.0, share),
        )

    def ahead(self, state: Arrivals) -> tuple[Array, Array]:
        return state.next_time, jnp.zeros_like(state.next_time)

    def drawn(self, state: Arrivals, case: Array, exponentials: list[Array], proposal: Proposal | None) -> Any:
        hazard = twisted(proposal, exponentials[0], case)
        return hazard, pick(case, [law.value(hazard) for law in self.sizes]), exponentials[1]

    def step(self, state: Arrivals, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        hazard, size, gap = self._chosen(state, kind := state.next_class, variates, proposal)
        jump = pick(kind, list(self.signs)) * size.astype(float)
        return Move(state.passed(go, gap), [Draw(kind, hazard, go)], jnp.where(go, jump, 0.0))

    def other_stats(self, state: Arrivals, memo: Array, time: Array) -> Array:
        return jnp.vstack([*state.counts, time, jax.nn.one_hot(memo, len(self.sizes) + 1, axis=0)])


def poisson_walk(classes: Sequence[Jumps], *, is_loss: bool) -> PoissonWalk:
    return PoissonWalk(
        sizes=tuple(sampler(jumps.size) for jumps in classes),
        excesses=tuple(sampler(jumps.size, excess=True) for jumps in classes),
        signs=np.array([jumps.sign for jumps in classes], float),
        overflows=np.array([jumps.rate * float(jumps.size.mean) * (jumps.sign > 0) for jumps in classes]),
        params=np.append([jumps.rate for jumps in classes], np.full(len(classes) + 1, 1 / (len(classes) + 1))),
        is_loss=np.float64(is_loss),
    )
