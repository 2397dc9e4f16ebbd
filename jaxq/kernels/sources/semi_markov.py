"""The work of semi-Markov sources. Backwards in time they follow the reversed chain, with the same phases."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.clocks import Clocks, Packing, clocks_of
from jaxq.kernels.sampler import Sampler, choice_tables, last_knot_below, look_up, race, sampler
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Move, Start, Walk, pick, twisted
from jaxq.model import SemiMarkov


class _State(NamedTuple):
    clocks: Clocks
    rate: Array


class SemiMarkovWalk(Walk):
    """Each source has a clock, tagged with its phase.

    The rows are each phase's later lengths, its first ones, and the choices of what follows it. The parameters are the
    chances of starting in each phase, and the statistics are the numbers that did. Row i of `targets` lists the phases
    after i from the likeliest down, and a draw passes one of its `thresholds` for each that it skips. So a rare move
    is a long draw, which a twist can make common.
    """

    later: tuple[Sampler, ...]
    first: tuple[Sampler, ...]
    rates: Array | np.ndarray
    shares: Array | np.ndarray
    thresholds: Array | np.ndarray
    targets: Array | np.ndarray
    count: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return 3 * len(self.later)

    @property
    def param_count(self) -> int:
        return len(self.later)

    @property
    def clocks(self) -> int:
        return self.count

    @property
    def cases(self) -> int:
        return len(self.later)

    @property
    def draws_to_start(self) -> int:
        return (len(self.later) + 1) * self.count

    @property
    def draws_per_step(self) -> int:
        return 2

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        phases = len(self.later)
        chances = jnp.asarray(self.shares)[:, None] if proposal is None else proposal.params(phases)
        phase = race(exponentials[self.count :].reshape(phases, self.count, -1), chances[:, None])
        hazard = twisted(proposal, exponentials[: self.count], phase + phases)
        ends = pick(phase, [law.value(hazard) for law in self.first]).astype(float)
        clocks = clocks_of(self._packing.pack(ends, jnp.arange(self.count, dtype=jnp.int32)[:, None], phase))
        heads = jnp.stack([(phase == i).sum(0, dtype=jnp.float64) for i in range(phases)])
        rate, draw = (jnp.asarray(self.rates)[:, None] * heads).sum(0), Draw(phase + phases, hazard, phase >= 0)
        return Start(_State(clocks, rate), draw, jnp.zeros_like(rate), heads)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return self._packing.time(state.clocks.earliest), state.rate

    def drawn(self, state: _State, case: Array, exponentials: list[Array], proposal: Proposal | None) -> Any:
        choice, width = twisted(proposal, exponentials[1], case + 2 * self.cases), len(self.targets) // self.cases
        phase = look_up(self.targets, last_knot_below(choice, self.thresholds, case * width, width))
        hazard, change = (
            twisted(proposal, exponentials[0], phase),
            look_up(self.rates, phase) - look_up(self.rates, case),
        )
        return choice, phase, hazard, pick(phase, [law.value(hazard) for law in self.later]), change

    def step(self, state: _State, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        packing, ended = self._packing, state.clocks.earliest
        now, source, old = packing.time(ended), packing.slot(ended), packing.tag(ended)
        choice, phase, hazard, period, change = self._chosen(state, old, variates, proposal)
        switch = packing.pack(now + period.astype(float), source, phase)
        after = _State(state.clocks.set(source, jnp.where(go, switch, ended)), state.rate + jnp.where(go, change, 0.0))
        return Move(after, [Draw(phase, hazard, go, source, now), Draw(old + 2 * self.cases, choice, go)])

    def running(self, state: _State, is_first: Array, age: Array) -> Draw:
        row = self._packing.tag(state.clocks.every(self.count)) + len(self.later) * is_first.astype(jnp.int32)
        return Draw(row, pick(row, [law.hazard(age) for law in (*self.later, *self.first)]), row >= 0)

    def other_stats(self, state: _State, memo: Array, time: Array) -> Array:
        return memo

    @property
    def _packing(self) -> Packing:
        return Packing(self.count, len(self.later))


def semi_markov_walk(source: SemiMarkov, *, backward: bool) -> SemiMarkovWalk:
    thresholds, targets, _ = choice_tables(source._moves(backward=backward))
    return SemiMarkovWalk(
        later=tuple(sampler(law) for _, law in source.phases()),
        first=tuple(sampler(law, excess=True) for _, law in source.phases()),
        rates=np.asarray(source._rates),
        shares=np.asarray(source._shares),
        thresholds=thresholds,
        targets=targets,
        count=source.count,
    )
