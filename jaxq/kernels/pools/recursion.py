"""The Kiefer–Wolfowitz recursion: each job goes to the server that is free first.

Servers keep virtual time, which is the work that each job in service has had. So a job's end is known as soon as it
arrives, even if the speed depends on how many are in service.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.clocks import NEVER, Clocks, Packing, clocks_of
from jaxq.kernels.devices import least
from jaxq.kernels.sampler import Sampler, look_up, sampler
from jaxq.model import ServerPool

# Sizes are float32, so a wait that should be 0 or at a level may miss it by this share of a service time.
TIES = 1e-5


class State(NamedTuple):
    """When each server is free, in virtual time, and each place in a finite waiting room, in real time."""

    servers: Clocks
    places: Clocks | None
    now: Array
    work: Array


class Fate(NamedTuple):
    """How long a job would have to wait, whether it may, whether it does, and the virtual time of its start."""

    wait: Array
    is_admitted: Array
    is_served: Array
    start: Array


class Laws(NamedTuple):
    gaps: Sampler
    service: Sampler
    patience: Sampler | None

    @classmethod
    def of(cls, pool: ServerPool) -> "Laws":
        return cls(sampler(pool._gaps), sampler(pool.service), pool.patience and sampler(pool.patience))


class Servers(eqx.Module):
    """It has clocks for few different numbers, so that pools of about one size share their compiled code.

    `speeds` is by the number in service, and None if they are all the `full_speed`.
    """

    count: Any
    room: Any
    full_speed: Any
    speeds: Any
    slack: Any
    server_clocks: int = eqx.field(static=True)
    place_clocks: int = eqx.field(static=True)

    @classmethod
    def of(cls, pool: ServerPool, slack: float = TIES) -> "Servers":
        clocks, is_finite = _clocks_for(pool.servers), pool.waiting_room < math.inf
        speeds = np.pad(pool._speeds, (1, clocks - pool.servers), "edge") if pool._has_speeds else None
        count, room, speed, tie = np.array(
            [pool.servers, pool.waiting_room, pool._full_speed, slack * pool._service_time]
        )
        return cls(count, room, speed, speeds, tie, clocks, _clocks_for(pool.waiting_room) if is_finite else 0)

    def empty(self, lanes: int) -> State:
        def free(clocks: int, count: Any) -> Clocks:
            slot = jnp.broadcast_to(jnp.arange(clocks, dtype=jnp.int32)[:, None], (clocks, lanes))
            return clocks_of(Packing(clocks, 1).pack(jnp.where(slot < count, 0.0, NEVER), slot, 0 * slot))

        places = free(self.place_clocks, self.room) if self.place_clocks else None
        return State(free(self.server_clocks, self.count), places, jnp.zeros(lanes), jnp.zeros(lanes))

    def later(self, state: State, gap: Array) -> State:
        """With no arrivals."""
        if self.speeds is None:
            return state._replace(now=state.now + gap, work=(state.now + gap) * self.full_speed)
        ends = Packing(self.server_clocks, 1).time(state.servers.every(self.server_clocks)).reshape(-1, 4, len(gap))

        def to_next_end(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            work, left = carry

            # Spelled out, because `as_one_loop` cannot hold a long reduction.
            def with_four(found: tuple[Array, Array], rows: Array) -> tuple[tuple[Array, Array], None]:
                later = [jnp.where(row > work, row, NEVER) for row in rows]
                return (
                    sum(((own < NEVER).astype(jnp.int32) for own in later), found[0]),
                    least([found[1], *later]),
                ), None

            (busy, end), _ = lax.scan(with_four, (jnp.zeros(len(work), jnp.int32), 0 * work + NEVER), ends)
            speed = look_up(self.speeds, busy)
            return jnp.minimum(work + speed * left, end), jnp.maximum(left - (end - work) / speed, 0.0)

        work, _ = lax.while_loop(lambda carry: (carry[1] > 0).any(), to_next_end, (state.work, gap))
        return state._replace(now=state.now + gap, work=work)

    def offered(self, state: State, size: Array, patience: Any, is_real: Any = True) -> tuple[State, Fate]:
        """A job arrives now, in the lanes where it `is_real`."""
        free = Packing(self.server_clocks, 1).time(state.servers.earliest)
        start = jnp.maximum(free, state.work)
        wait = (start - state.work) * (1 / self.full_speed)
        must_wait, places = wait > self.slack, state.places
        is_admitted = jnp.ones_like(must_wait)
        if places is not None:
            has_place = Packing(self.place_clocks, 1).time(places.earliest) <= state.now + self.slack
            is_admitted, leaves = has_place | ~must_wait, state.now + jnp.minimum(wait, patience)
            places = _taken(places, self.place_clocks, leaves, is_real & must_wait & has_place)
        is_served = is_real & is_admitted & (wait <= patience + self.slack)
        servers = _taken(state.servers, self.server_clocks, start + size, is_served)
        return state._replace(servers=servers, places=places), Fate(wait * must_wait, is_admitted, is_served, start)


def _taken(clocks: Clocks, count: int, until: Array, is_taken: Array) -> Clocks:
    """With the earliest one busy `until` then."""
    slot = (packing := Packing(count, 1)).slot(clocks.earliest)
    return clocks.set(slot, jnp.where(is_taken, packing.pack(until, slot, 0 * slot), clocks.earliest))


def _clocks_for(count: int) -> int:
    return max(1 << (int(count) - 1).bit_length(), 4)
