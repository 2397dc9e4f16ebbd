"""The walk of a link: independent streams of any kinds, less the capacity.

In a slotted queue each event takes effect at the end of its slot. S is then straight within a slot, so it leaves an
interval between two slot boundaries exactly if it has left by the second, and the fluid loops serve unchanged.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.clocks import NEVER
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Move, Start, Walk, no_draws, stacked, where


class _State(NamedTuple):
    """`late` is how much of the first slot had passed at time 0."""

    streams: tuple[Any, ...]
    late: Array


class _Place(NamedTuple):
    """A stream, and where its rows, parameters and clocks begin."""

    stream: Walk
    row: int
    param: int
    clock: int

    def own(self, proposal: Proposal | None) -> Proposal | None:
        return proposal and proposal.shifted(self.row, self.param)

    def shifted(self, draw: Draw) -> Draw:
        return draw._replace(row=draw.row + self.row, clock=None if draw.clock is None else draw.clock + self.clock)


class LinkWalk(Walk):
    """Rows, parameters, clocks and statistics are those of the streams in turn. Only the last stream may be enlarged.

    `mid_slot` is 1 to start at a uniformly random moment of a slot, and 0 to start between two. `near` is the height at
    which a stream's twist may change.
    """

    streams: tuple[Walk, ...]
    idle_slope: Array | np.float64
    mid_slot: Array | np.float64
    is_slotted: bool = eqx.field(static=True)
    near: Any = None

    @property
    def switch_height(self) -> Any:
        return self.near

    @property
    def rows(self) -> int:
        return sum(stream.rows for stream in self.streams)

    @property
    def param_count(self) -> int:
        return sum(stream.param_count for stream in self.streams)

    @property
    def clocks(self) -> int:
        return sum(stream.clocks for stream in self.streams)

    @property
    def is_small(self) -> bool:
        return all(stream.is_small for stream in self.streams)

    @property
    def draws_to_start(self) -> int:
        return 1 + sum(stream.draws_to_start for stream in self.streams)

    @property
    def draws_per_step(self) -> int:
        """One stream moves at a time, so they all read the same draws."""
        return max((stream.draws_per_step for stream in self.streams), default=0)

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        late = self.mid_slot * -jnp.expm1(-exponentials[0].astype(float)) * self.is_slotted
        ends = itertools.accumulate((stream.draws_to_start for stream in self.streams), initial=1)
        starts = [
            place.stream.start(exponentials[first:end], place.own(proposal))
            for place, (first, end) in zip(self._places(), itertools.pairwise(ends), strict=True)
        ]
        # The draws of the clocks come first.
        pairs = sorted(zip(self._places(), starts, strict=True), key=lambda pair: not pair[0].stream.clocks)
        return Start(
            state=_State(tuple(own.state for own in starts), late),
            draw=stacked([*(place.shifted(own.draw) for place, own in pairs), no_draws(len(late))]),
            height=sum((own.height for own in starts), jnp.zeros_like(late)),
            memo=tuple(own.memo for own in starts),
            overflow=sum(own.overflow for own in starts),
            calm=math.prod(own.calm for own in starts),
        )

    def ahead(self, state: _State) -> tuple[Array, Array]:
        if not self.streams:
            return state.late + NEVER, state.late + self.idle_slope
        times, rates = zip(*self._aheads(state), strict=True)
        time = functools.reduce(jnp.minimum, times)
        if self.is_slotted:
            time = jnp.maximum(jnp.ceil(time), 1.0) - state.late
        return time, functools.reduce(jnp.add, rates) + self.idle_slope

    def variates(self, state: _State, exponentials: list[Array], proposal: Proposal | None) -> Any:
        return [
            place.stream.variates(own, exponentials[: place.stream.draws_per_step], place.own(proposal))
            for place, own in zip(self._places(), state.streams, strict=True)
        ]

    def step(self, state: _State, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        times, moves = [time for time, _ in self._aheads(state)], []
        merged: list[Draw] = []
        for place, own, time, own_variates in zip(self._places(), state.streams, times, variates, strict=True):
            is_next = go if len(times) == 1 else go & (time == functools.reduce(jnp.minimum, times))
            move = place.stream.step(own, own_variates, place.own(proposal), is_next)
            go = go & ~is_next
            moves.append(move)
            for draw in map(place.shifted, move.draws):
                merged = _merged(merged, draw, is_next)
        jumps = [move.jump for move in moves if move.jump is not None]
        after = state._replace(streams=tuple(move.state for move in moves))
        return Move(after, merged, functools.reduce(jnp.add, jumps) if jumps else None)

    def switched(self, state: _State, time: Array) -> _State:
        pairs = zip(self.streams, state.streams, strict=True)
        return state._replace(streams=tuple(stream.switched(own, time) for stream, own in pairs))

    def seen_until(self, state: _State, time: Array) -> Array:
        if not self.is_slotted:
            return time
        return jnp.minimum(jnp.floor(time + state.late), jnp.round(self.ahead(state)[0] + state.late) - 1)

    def running(self, state: _State, is_first: Array, age: Array) -> Draw:
        draws = []
        for place, own in zip(self._places(), state.streams, strict=True):
            clocks = slice(place.clock, place.clock + place.stream.clocks)
            draws.append(place.shifted(place.stream.running(own, is_first[clocks], age[clocks])))
        return stacked([*draws, no_draws(len(state.late))])

    def other_stats(self, state: _State, memo: tuple[Any, ...], time: Array) -> Array:
        parts = zip(self.streams, state.streams, memo, strict=True)
        return jnp.vstack(
            [time[None][:0], *(stream.other_stats(own, own_memo, time) for stream, own, own_memo in parts)]
        )

    def is_overfull(self, state: _State) -> Any:
        return bool(self.streams) and self.streams[-1].is_overfull(state.streams[-1])

    def enlarged(self) -> Self:
        return dataclasses.replace(self, streams=(*self.streams[:-1], *(own.enlarged() for own in self.streams[-1:])))

    def _aheads(self, state: _State) -> list[tuple[Array, Array]]:
        return [stream.ahead(own) for stream, own in zip(self.streams, state.streams, strict=True)]

    def _places(self) -> Iterator[_Place]:
        row = param = clock = 0
        for stream in self.streams:
            yield _Place(stream, row, param, clock)
            row, param, clock = row + stream.rows, param + stream.param_count, clock + stream.clocks


def _merged(draws: list[Draw], new: Draw, is_next: Array) -> list[Draw]:
    """Streams take turns, so draws of one form are counted together."""
    for place, old in enumerate(draws):
        if (old.clock is None) == (new.clock is None):
            return [*draws[:place], where(is_next, new, old), *draws[place + 1 :]]
    return [*draws, new]
