"""The work of on/off sources. It looks the same backwards in time."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.errors import InputError
from jaxq.kernels.clocks import NEVER, Clocks, Packing, wound
from jaxq.kernels.sampler import Sampler, sampler
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Move, Start, Walk, pick, twisted
from jaxq.model.bursts import OnOff

MOST_SOURCES = 10_000
MOST_CLASSES = 32


class _State(NamedTuple):
    clocks: Clocks
    rate: Array


class OnOffWalk(Walk):
    """Each source has a clock, tagged with its phase: 2i is class i off and 2i + 1 is class i on.

    The rows are the later periods, then the first ones. The dials are each class's chance of starting on, and the
    totals are the numbers that did. A class has the clocks of its room, and those beyond its count never ring.
    """

    later: tuple[Sampler, ...]
    first: tuple[Sampler, ...]
    rates: Array | np.ndarray
    on_probabilities: Array | np.ndarray
    counts: Array | np.ndarray
    rooms: tuple[int, ...] = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return 2 * len(self.later)

    @property
    def dials(self) -> int:
        return len(self.rooms)

    @property
    def clocks(self) -> int:
        return sum(self.rooms)

    @property
    def draws_to_start(self) -> int:
        return 2 * self.clocks

    @property
    def draws_per_step(self) -> int:
        return 1

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        chances = jnp.asarray(self.on_probabilities)[:, None] if proposal is None else proposal.settings(self.dials)
        classes, is_present = self._classes, self._presence(exponentials.shape[1])
        is_on = is_present & (exponentials[: self.clocks] > -jnp.log(chances).astype(jnp.float32)[classes])
        phase = is_on.astype(jnp.int32) + 2 * classes[:, None]
        row = phase + len(self.later)
        hazard = twisted(proposal, exponentials[self.clocks :], row)
        periods = [
            jnp.where(is_on[own], self.first[2 * i + 1].value(hazard[own]), self.first[2 * i].value(hazard[own]))
            for i, own in enumerate(self._slices())
        ]
        source = jnp.arange(self.clocks, dtype=jnp.int32)[:, None]
        ends = jnp.where(is_present, jnp.concatenate(periods).astype(jnp.float64), NEVER)
        clocks = wound(self._packing.pack(ends, source, phase))
        heads = jnp.stack([is_on[own].sum(0, dtype=jnp.float64) for own in self._slices()])
        rate = (jnp.asarray(self.rates)[:, None] * heads).sum(0)
        return Start(_State(clocks, rate), Draw(row, hazard, is_present), jnp.zeros_like(rate), heads)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return self._packing.time(state.clocks.earliest), state.rate

    def step(self, state: _State, exponentials: list[Array], proposal: Proposal | None, go: Array) -> Move:
        packing, ended = self._packing, state.clocks.earliest
        now, source, phase = packing.time(ended), packing.slot(ended), packing.tag(ended) ^ 1
        hazard = twisted(proposal, exponentials[0], phase)
        period = pick(phase, [law.value(hazard) for law in self.later])
        switch = packing.pack(now + period.astype(jnp.float64), source, phase)
        change = pick(phase, [sign * rate for rate in self.rates for sign in (-1, 1)])
        after = _State(state.clocks.set(source, jnp.where(go, switch, ended)), state.rate + jnp.where(go, change, 0.0))
        return Move(after, [Draw(phase, hazard, go, source, now)])

    def running(self, state: _State, is_first: Array, age: Array) -> Draw:
        phase = self._packing.tag(state.clocks.every(self.clocks))
        hazards = []
        for i, own in enumerate(self._slices()):
            laws = [*self.later[2 * i : 2 * i + 2], *self.first[2 * i : 2 * i + 2]]
            which = (phase[own] & 1) + 2 * is_first[own].astype(jnp.int32)
            hazards.append(pick(which, [law.hazard(age[own]) for law in laws]))
        row = phase + len(self.later) * is_first.astype(jnp.int32)
        return Draw(row, jnp.concatenate(hazards), self._presence(is_first.shape[1]))

    def totals(self, state: _State, memo: Array, time: Array) -> Array:
        return memo

    @property
    def _packing(self) -> Packing:
        return Packing(self.clocks, len(self.later))

    @property
    def _classes(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.rooms), dtype=np.int32), self.rooms)

    def _presence(self, lanes: int) -> Array:
        place = np.concatenate([np.arange(room) for room in self.rooms])
        return jnp.broadcast_to((place < jnp.asarray(self.counts)[self._classes])[:, None], (self.clocks, lanes))

    def _slices(self) -> list[slice]:
        ends = np.cumsum(self.rooms).tolist()
        return [slice(end - room, end) for end, room in zip(ends, self.rooms, strict=True)]


def on_off_walk(classes: Sequence[OnOff]) -> OnOffWalk:
    counts = [int(sources.count) for sources in classes]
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
        counts=np.array(counts),
        rooms=tuple(sources._room for sources in classes),
    )
