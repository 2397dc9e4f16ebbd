"""The work of compound Poisson input."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.arrivals import Arrivals, first_arrivals
from jaxq.kernels.sampler import Sampler, sampler
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Move, Start, Walk, pick, stacked, twisted
from jaxq.model.distribution import Distribution


class Jumps(NamedTuple):
    """One class of jumps. They go down if `sign` is −1."""

    rate: float
    size: Distribution
    sign: int = 1


class PoissonWalk(Walk):
    """The rows are each class's sizes, then their excess laws.

    A class loses work at the rate `overflows` · P(Q + excess size > buffer). So for a loss, a path may begin with such
    a jump from any class, or with none. The dials are the arrival rates, then the chance of each of these causes. The
    totals are the numbers of arrivals, the time, and the cause as a 1 among zeros.
    """

    sizes: tuple[Sampler, ...]
    excesses: tuple[Sampler, ...]
    signs: Array | np.ndarray
    overflows: Array | np.ndarray
    settings: Array | np.ndarray
    is_loss: Array | np.float64

    @property
    def rows(self) -> int:
        return 2 * len(self.sizes)

    @property
    def dials(self) -> int:
        return 2 * len(self.sizes) + 1

    @property
    def draws_to_start(self) -> int:
        return len(self.sizes) + 2

    @property
    def draws_per_step(self) -> int:
        return 2

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        classes, lanes = len(self.sizes), exponentials.shape[1]
        settings = jnp.tile(self.settings[:, None], lanes) if proposal is None else proposal.settings(self.dials)
        below = jnp.cumsum(settings[classes:-1], 0)
        cause = (jnp.exp(-exponentials[0].astype(float))[None] > below).sum(0, dtype=jnp.int32)
        jumps, kind = (cause < classes) & (self.is_loss > 0), jnp.minimum(cause, classes - 1)
        hazard = twisted(proposal, exponentials[1], kind + classes)
        size = pick(kind, [law.value(hazard) for law in self.excesses]).astype(float)
        share = 1 / pick(cause, list(self.settings[classes:]))
        return Start(
            state=first_arrivals(settings[:classes], exponentials[2:]),
            draw=stacked([Draw(kind + classes, hazard, jumps)]),
            height=jnp.where(jumps, size, 0.0),
            memo=cause,
            overflow=jnp.where(jumps, share * pick(kind, list(self.overflows)), 0.0),
            calm=jnp.where(jumps, 0.0, share),
        )

    def ahead(self, state: Arrivals) -> tuple[Array, Array]:
        return state.next_time, jnp.zeros_like(state.next_time)

    def step(self, state: Arrivals, exponentials: list[Array], proposal: Proposal | None, go: Array) -> Move:
        kind = state.next_class
        hazard = twisted(proposal, exponentials[0], kind)
        jump = pick(
            kind, [sign * law.value(hazard).astype(float) for sign, law in zip(self.signs, self.sizes, strict=True)]
        )
        return Move(state.passed(go, exponentials[1]), [Draw(kind, hazard, go)], jnp.where(go, jump, 0.0))

    def totals(self, state: Arrivals, memo: Array, time: Array) -> Array:
        return jnp.vstack([state.counts, time, jax.nn.one_hot(memo, len(self.sizes) + 1, axis=0)])


def poisson_walk(classes: Sequence[Jumps], *, is_loss: bool) -> PoissonWalk:
    return PoissonWalk(
        sizes=tuple(sampler(jumps.size) for jumps in classes),
        excesses=tuple(sampler(jumps.size, excess=True) for jumps in classes),
        signs=np.array([jumps.sign for jumps in classes], float),
        overflows=np.array([jumps.rate * float(jumps.size.mean) * (jumps.sign > 0) for jumps in classes]),
        settings=np.append([jumps.rate for jumps in classes], np.full(len(classes) + 1, 1 / (len(classes) + 1))),
        is_loss=np.float64(is_loss),
    )
