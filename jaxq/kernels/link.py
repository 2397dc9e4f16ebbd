"""The walk of a link: independent streams of any kinds, less the capacity.

In a slotted queue each event takes effect at the end of its slot. S is then straight within a slot, so it leaves an
interval between two slot boundaries exactly if it has left by the second, and the fluid loops serve unchanged.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Start, Walk, stacked, where
from jaxq.model.queues import Link, SlottedQueue
from jaxq.model.traffic import constant_rate


class _State(NamedTuple):
    """`late` is how much of the first slot had passed at time 0. It is None in continuous time."""

    streams: tuple[Any, ...]
    late: Array | None


class _Place(NamedTuple):
    """A stream, and where its rows, dials and clocks begin."""

    stream: Walk
    row: int
    dial: int
    clock: int

    def own(self, proposal: Proposal | None) -> Proposal | None:
        return proposal and proposal.shifted(self.row, self.dial)

    def shifted(self, draw: Draw) -> Draw:
        return draw._replace(row=draw.row + self.row, clock=None if draw.clock is None else draw.clock + self.clock)


class LinkWalk(Walk):
    """Rows, dials, clocks and totals are those of the streams in turn. Only the last stream may be enlarged.

    `mid_slot` is 1 to start at a uniformly random moment of a slot, and 0 to start between two.
    """

    streams: tuple[Walk, ...]
    idle_slope: Array | np.float64
    mid_slot: Array | np.float64
    is_slotted: bool = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return sum(stream.rows for stream in self.streams)

    @property
    def dials(self) -> int:
        return sum(stream.dials for stream in self.streams)

    @property
    def clocks(self) -> int:
        return sum(stream.clocks for stream in self.streams)

    @property
    def draws_to_start(self) -> int:
        return self.is_slotted + sum(stream.draws_to_start for stream in self.streams)

    @property
    def draws_per_step(self) -> int:
        """One stream moves at a time, so they all read the same draws."""
        return max(stream.draws_per_step for stream in self.streams)

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        late = self.mid_slot * -jnp.expm1(-exponentials[0].astype(float)) if self.is_slotted else None
        ends = itertools.accumulate((stream.draws_to_start for stream in self.streams), initial=int(self.is_slotted))
        starts = [
            place.stream.start(exponentials[first:end], place.own(proposal))
            for place, (first, end) in zip(self._places(), itertools.pairwise(ends), strict=True)
        ]
        states, draws, heights, memos = zip(*starts, strict=True)
        draw = stacked([place.shifted(draw) for place, draw in zip(self._places(), draws, strict=True)])
        return Start(_State(states, late), draw, functools.reduce(jnp.add, heights), memos)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        times, rates = self._aheads(state)
        time = functools.reduce(jnp.minimum, times)
        if state.late is not None:
            time = jnp.maximum(jnp.ceil(time), 1.0) - state.late
        return time, functools.reduce(jnp.add, rates) + self.idle_slope

    def step(
        self, state: _State, exponentials: list[Array], proposal: Proposal | None, go: Array
    ) -> tuple[_State, Array, list[Draw]]:
        times, _ = self._aheads(state)
        earliest, jump, states = functools.reduce(jnp.minimum, times), jnp.zeros(go.shape), []
        merged: list[Draw] = []
        for place, own, time in zip(self._places(), state.streams, times, strict=True):
            moves = go if len(times) == 1 else go & (time == earliest)
            randoms = exponentials[: place.stream.draws_per_step]
            after, own_jump, draws = place.stream.step(own, randoms, place.own(proposal), moves)
            states.append(after)
            go, jump = go & ~moves, jump + own_jump
            pairs = itertools.zip_longest(map(place.shifted, draws), merged)
            merged = [where(moves, new, old) if new and old else new or old for new, old in pairs]
        return _State(tuple(states), state.late), jump, merged

    def seen_until(self, state: _State, time: Array) -> Array:
        if state.late is None:
            return time
        return jnp.minimum(jnp.floor(time + state.late), jnp.round(self.ahead(state)[0] + state.late) - 1)

    def running(self, state: _State, is_first: Array, age: Array) -> Draw:
        draws = []
        for place, own in zip(self._places(), state.streams, strict=True):
            clocks = slice(place.clock, place.clock + place.stream.clocks)
            draws.append(place.shifted(place.stream.running(own, is_first[clocks], age[clocks])))
        return stacked(draws)

    def totals(self, state: _State, memo: tuple[Any, ...], time: Array) -> Array:
        parts = zip(self.streams, state.streams, memo, strict=True)
        return jnp.vstack([stream.totals(own, own_memo, time) for stream, own, own_memo in parts])

    def is_overfull(self, state: _State) -> Any:
        return self.streams[-1].is_overfull(state.streams[-1])

    def enlarged(self) -> Self:
        return dataclasses.replace(self, streams=(*self.streams[:-1], self.streams[-1].enlarged()))

    def _aheads(self, state: _State) -> Iterator[tuple[Array, ...]]:
        return zip(*(stream.ahead(own) for stream, own in zip(self.streams, state.streams, strict=True)), strict=True)

    def _places(self) -> Iterator[_Place]:
        row = dial = clock = 0
        for stream in self.streams:
            yield _Place(stream, row, dial, clock)
            row, dial, clock = row + stream.rows, dial + stream.dials, clock + stream.clocks


def link_walk(queue: Link, streams: Sequence[Walk], *, mid_slot: bool = False) -> LinkWalk:
    idle_slope = np.float64(constant_rate(queue.traffic) - queue.capacity)
    return LinkWalk(tuple(streams), idle_slope, np.float64(mid_slot), isinstance(queue, SlottedQueue))
