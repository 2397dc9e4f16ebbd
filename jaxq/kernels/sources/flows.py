"""The work of Poisson flows. It looks the same backwards in time.

Each flow in progress has a clock, tagged with its class. An unused clock reads `NEVER` and is labelled with the next
unused one, so together they form a free list.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.clocks import NEVER, Clocks, Packing, clocks_of
from jaxq.kernels.devices import local_numbers
from jaxq.kernels.sampler import Sampler, sampler
from jaxq.kernels.sources.counts import NO_THRESHOLD, log_excess, poisson_count
from jaxq.kernels.sources.poisson import Arrivals, first_arrivals
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import MOST_CLOCKS, Draw, Move, Start, Walk, check_classes, pick, twisted
from jaxq.model import Flows

# Few sizes, so that models which differ only in their parameters share their compiled kernels.
_ROOMS = (32, 64, 128, 256, 512, 1024, 1536, 2048, 3072, 4096, 6144, 8192, 12_288, 16_384, 24_576)


class _State(NamedTuple):
    clocks: Clocks
    unused: Array
    is_overfull: Array
    rate: Array
    arrivals: Arrivals


class FlowWalk(Walk):
    """The rows are each class's later durations, then its first ones.

    The parameters are each class's mean number at the start, then its arrival rate, then 1 if their number in all
    is biased, and the log of its mean excess over the `threshold`. The statistics are the numbers at the start, the
    numbers of arrivals since, the time, and the log of that excess.
    """

    later: tuple[Sampler, ...]
    first: tuple[Sampler, ...]
    rates: Array | np.ndarray
    params: Array | np.ndarray
    threshold: Array | np.float64
    room: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return 2 * len(self.later)

    @property
    def param_count(self) -> int:
        return 2 * len(self.later) + 2

    @property
    def clocks(self) -> int:
        return self.room

    @property
    def cases(self) -> int:
        return len(self.later)

    @property
    def draws_to_start(self) -> int:
        return len(self.later) + 1 + self._draws_per_flow * self.room

    @property
    def draws_per_step(self) -> int:
        return 2

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        classes, lanes = len(self.later), exponentials.shape[1]
        params = jnp.tile(self.params[:, None], lanes) if proposal is None else proposal.params(self.param_count)
        means, draws = jnp.cumsum(params[:classes], 0), exponentials[classes + 1 :].reshape(self.room, -1, lanes)
        count = poisson_count(self.room, self.threshold, means[-1], params[-2] > 0, params[-1], exponentials[classes])
        is_used = jnp.arange(self.room, dtype=jnp.int32)[:, None] < count[None]
        kind = (draws[None, :, -1] < jnp.log(means[-1:] / means[:-1])[:, None]).sum(0, dtype=jnp.int32)
        present = jnp.stack([(is_used & (kind == i)).sum(0, dtype=jnp.float64) for i in range(classes)])

        hazard = twisted(proposal, draws[:, 0], kind + classes)
        end = jnp.where(is_used, pick(kind, [law.value(hazard) for law in self.first]).astype(float), NEVER)
        slot = jnp.arange(self.room, dtype=jnp.int32)[:, None] + (~is_used).astype(jnp.int32)
        state = _State(
            clocks=clocks_of(self._packing.pack(end, slot, kind)),
            unused=count,
            is_overfull=is_used[-1],
            rate=(jnp.asarray(self.rates)[:, None] * present).sum(0),
            arrivals=first_arrivals(params[classes:-2], exponentials[:classes]),
        )
        return Start(state, Draw(kind + classes, hazard, is_used), jnp.zeros(lanes), present)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return jnp.minimum(self._packing.time(state.clocks.earliest), state.arrivals.next_time), state.rate

    def drawn(self, state: _State, case: Array, exponentials: list[Array], proposal: Proposal | None) -> Any:
        hazard = twisted(proposal, exponentials[0], case)
        return hazard, pick(case, [law.value(hazard) for law in self.later]), exponentials[1]

    def step(self, state: _State, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        packing, ended, (now, _) = self._packing, state.clocks.earliest, self.ahead(state)
        # Which clock is read does not hang on `go`, or an accelerator would need a launch for that alone.
        is_end = packing.time(ended) == now
        departs, arrives = go & is_end, go & ~is_end
        kind = jnp.where(is_end, packing.tag(ended), state.arrivals.next_class)
        begins = arrives & (state.unused < self.room)

        hazard, duration, gap = self._chosen(state, kind, variates, proposal)
        end = now + duration.astype(float)
        slot = jnp.where(is_end, packing.slot(ended), jnp.minimum(state.unused, self.room - 1))
        before = state.clocks.at(slot)
        clock = packing.pack(jnp.where(begins, end, NEVER), jnp.where(begins, slot, state.unused), kind)
        after = state._replace(
            clocks=state.clocks.set(slot, jnp.where(begins | departs, clock, before)),
            unused=jnp.where(departs, slot, jnp.where(begins, packing.slot(before), state.unused)),
            is_overfull=state.is_overfull | (arrives & ~begins),
            rate=state.rate + pick(kind, list(self.rates)) * (begins.astype(float) - departs.astype(float)),
            arrivals=state.arrivals.passed(arrives, gap),
        )
        return Move(after, [Draw(kind, hazard, begins, slot, now)])

    def running(self, state: _State, is_first: Array, age: Array) -> Draw:
        clocks = state.clocks.every(self.room)
        row = self._packing.tag(clocks) + len(self.later) * is_first.astype(jnp.int32)
        hazard = pick(row, [law.hazard(age) for law in (*self.later, *self.first)])
        return Draw(row, hazard, self._packing.time(clocks) < NEVER)

    def other_stats(self, state: _State, memo: Array, time: Array) -> Array:
        return jnp.vstack([memo, *state.arrivals.counts, time, log_excess(memo.sum(0), self.threshold)])

    def is_overfull(self, state: _State) -> Any:
        return local_numbers(state).asarray(state.is_overfull).any()

    def enlarged(self) -> Self:
        (larger := dataclasses.replace(self, room=_room_for(self.room + 1))).check_size()
        return larger

    @property
    def _draws_per_flow(self) -> int:
        """One for its duration, and one for its class if there are several."""
        return min(len(self.later), 2)

    @property
    def _packing(self) -> Packing:
        return Packing(self.room + 1, len(self.later))


def flow_walk(classes: Sequence[Flows], threshold: float = NO_THRESHOLD, expected: float = 0.0) -> FlowWalk:
    """`expected` is a number of flows at once that a twist will make common."""
    means = [float(flows._mean_active) for flows in classes]
    check_classes("Flows", len(classes))
    expected = max(expected, sum(means))
    return FlowWalk(
        later=tuple(sampler(flows.duration) for flows in classes),
        first=tuple(sampler(flows.duration, excess=True) for flows in classes),
        rates=np.array([flows.rate for flows in classes]),
        params=np.array(means + [flows.arrival_rate for flows in classes] + [0.0, 0.0]),
        threshold=np.float64(threshold),
        room=_room_for(expected + 8 * math.sqrt(expected) + 8),
    )


def _room_for(flows: float) -> int:
    return next((room for room in _ROOMS if room >= flows), max(math.ceil(flows), MOST_CLOCKS))
