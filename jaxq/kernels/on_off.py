"""The walk of on/off sources. It looks the same backwards in time.

Each source has a clock: the time of its next switch, with the source's number and phase packed into the low bits.
Positive floats sort as integers, so one integer `min` finds the next event and says what it is.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.errors import InputError
from jaxq.kernels.sampler import Sampler, sampler
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Start, Walk, pick, twisted
from jaxq.model.queues import FluidQueue
from jaxq.model.traffic import constant_rate, on_off_classes

MOST_SOURCES = 10_000
MOST_CLASSES = 32


class _State(NamedTuple):
    clocks: Array
    earliest: Array
    slope: Array


class OnOffWalk(Walk):
    """Phase 2i is class i off and phase 2i + 1 is class i on. The rows are the later periods, then the first ones."""

    later: tuple[Sampler, ...]
    first: tuple[Sampler, ...]
    rates: Array | np.ndarray
    on_probabilities: Array | np.ndarray
    idle_slope: Array | np.float64
    counts: tuple[int, ...] = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return 2 * len(self.later)

    @property
    def clocks(self) -> int:
        return sum(self.counts)

    @property
    def draws_to_start(self) -> int:
        return 2 * self.clocks

    @property
    def draws_per_step(self) -> int:
        return 1

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        chances = jnp.asarray(self.on_probabilities)[:, None] if proposal is None else proposal.chances()
        classes = np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts)
        is_on = exponentials[: self.clocks] > -jnp.log(chances).astype(jnp.float32)[classes]
        phase = is_on.astype(jnp.int32) + 2 * classes[:, None]
        row = phase + len(self.later)
        hazard = twisted(proposal, exponentials[self.clocks :], row)
        periods = [
            jnp.where(is_on[own], self.first[2 * i + 1].value(hazard[own]), self.first[2 * i].value(hazard[own]))
            for i, own in enumerate(self._slices())
        ]
        source = jnp.broadcast_to(jnp.arange(self.clocks, dtype=jnp.int32)[:, None], phase.shape)
        label = ((source << self._phase_bits) | phase).astype(jnp.int64)
        clocks = self._pack(jnp.concatenate(periods).astype(jnp.float64), label)
        heads = jnp.stack([is_on[own].sum(0, dtype=jnp.float64) for own in self._slices()])
        slope = self.idle_slope + (jnp.asarray(self.rates)[:, None] * heads).sum(0)
        return Start(_State(clocks, clocks.min(0), slope), Draw(row, hazard, source), heads, jnp.zeros_like(slope))

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return lax.bitcast_convert_type(state.earliest & ~self._label_mask, jnp.float64), state.slope

    def step(
        self, state: _State, exponentials: list[Array], proposal: Proposal | None, go: Array
    ) -> tuple[_State, Array, list[Draw]]:
        now, _ = self.ahead(state)
        label = (state.earliest & self._label_mask) ^ 1
        phase = self._phase(label)
        hazard = twisted(proposal, exponentials[0], phase)
        period = pick(phase, [law.value(hazard) for law in self.later])
        switch = self._pack(now + period.astype(jnp.float64), label)
        clocks = jnp.where(
            state.clocks == state.earliest[None], jnp.where(go, switch, state.earliest)[None], state.clocks
        )
        change = pick(phase, [sign * rate for rate in self.rates for sign in (-1, 1)])
        draws = [Draw(phase, hazard, (label >> self._phase_bits).astype(jnp.int32))]
        return _State(clocks, clocks.min(0), state.slope + jnp.where(go, change, 0.0)), jnp.zeros_like(now), draws

    def running(self, state: _State, is_first: Array, age: Array) -> tuple[Array, Array]:
        row = self._phase(state.clocks) + jnp.where(is_first, np.int32(len(self.later)), np.int32(0))
        hazards = []
        for i, own in enumerate(self._slices()):
            laws = [*self.later[2 * i : 2 * i + 2], *self.first[2 * i : 2 * i + 2]]
            which = (row[own] & 1) + 2 * is_first[own].astype(jnp.int32)
            hazards.append(pick(which, [law.hazard(age[own]) for law in laws]))
        return row, jnp.concatenate(hazards)

    @property
    def _phase_bits(self) -> int:
        return (len(self.later) - 1).bit_length()

    @property
    def _label_mask(self) -> int:
        return (1 << (self._phase_bits + (self.clocks - 1).bit_length())) - 1

    def _phase(self, clock: Array) -> Array:
        return (clock & ((1 << self._phase_bits) - 1)).astype(jnp.int32)

    def _pack(self, time: Array, label: Array) -> Array:
        return ((lax.bitcast_convert_type(time, jnp.int64) + self._label_mask // 2) & ~self._label_mask) | label

    def _slices(self) -> list[slice]:
        ends = np.cumsum(self.counts).tolist()
        return [slice(end - count, end) for end, count in zip(ends, self.counts, strict=True)]


def on_off_walk(queue: FluidQueue) -> OnOffWalk:
    """The walk of a fluid queue that has at least one on/off source."""
    classes = on_off_classes(queue.traffic)
    counts = tuple(sources.count for sources in classes)
    if sum(counts) > MOST_SOURCES or len(counts) > MOST_CLASSES:
        raise InputError(
            "OnOff.count",
            f"{sum(counts):,} sources in {len(counts)} classes are more than can be simulated "
            f"({MOST_SOURCES:,} in {MOST_CLASSES})",
            "Replace the smoothest classes by Constant traffic at their mean rate, or use asymptotic",
        )
    laws = [law for sources in classes for law in (sources.off, sources.on)]
    return OnOffWalk(
        later=tuple(sampler(law) for law in laws),
        first=tuple(sampler(law, excess=True) for law in laws),
        rates=np.array([sources.rate for sources in classes]),
        on_probabilities=np.array([sources.on_probability for sources in classes]),
        idle_slope=np.float64(constant_rate(queue.traffic) - queue.capacity),
        counts=counts,
    )
