"""Draws the jobs that came before a tagged one under a twist, then runs the pool over them up to that job.

Jobs are drawn from the newest back. A twist multiplies the density of the hazard of each gap and each size by a factor,
which hangs on its cell and on the span of ages that the job is in. The window begins with the jobs that a pool with no
limit of servers would hold then: a Poisson number, with sizes from the excess law.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxq.kernels.bits import step_exponentials
from jaxq.kernels.devices import kernel
from jaxq.kernels.pools.recursion import Laws, Servers, State
from jaxq.kernels.sampler import Sampler, look_up
from jaxq.numerics.xla import as_one_loop, never_constant

# The last span stands for the jobs with which the window begins.
SPANS, CELLS, TWISTS = 64, 128, 32
EDGES = np.concatenate([[0.0], np.geomspace(1e-8, 0.006, 16), 45 * (np.arange(2, 113) / 112) ** 2])
CHANCES = -np.diff(np.exp(-EDGES), append=0.0)
_BLOCK = 16
_ENDLESS = 1e30
_row = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class Twists(NamedTuple):
    """Rows are the gaps of each span, then its sizes.

    Attributes:
        ages: Where each span begins: at 0, and then in equal ratios. The last is the length of the window.
        aliases: Walker's tables for the choice of a cell: the other cell of each column.
        thresholds: The column's own is taken by an exponential that is larger.
        log_factors: Those of the density.
    """

    ages: Float[Any, " spans"]
    aliases: Int[Any, " twists*rows*cells"]
    thresholds: Float[Any, " twists*rows*cells"]
    log_factors: Float[Any, "rows*cells twists"]


class Tagged(NamedTuple):
    """What the tagged job finds.

    Attributes:
        wait: How long it would have to wait.
        is_admitted: Whether it finds a server or a place.
        work: How much it would get by the deadline. Only where the speed varies.
        busy_for: How long it is since a job found a free server.
        log_density: That of the jobs under each twist, over the true one, given their number at the start.
        jobs: How many came before it. It is negative if there was no room to keep them all.
    """

    wait: Array
    is_admitted: Array
    work: Array
    busy_for: Array
    log_density: Float[Array, "lanes twists"]
    jobs: Array


class _Past(NamedTuple):
    age: Array
    span: Array
    first_left: Array
    jobs: Array
    log_density: Array


def alias_tables(chances: Float[np.ndarray, "rows cells"]) -> tuple[np.ndarray, np.ndarray]:
    """The flat `aliases` and `thresholds`. In turn, the poorest cell of each row is filled up from the richest."""
    scaled, rows = CELLS * chances / chances.sum(1, keepdims=True), np.arange(len(chances))
    poor, rich, kept, aliases = scaled.copy(), scaled, np.ones(chances.shape), np.tile(np.arange(CELLS), (len(rows), 1))
    for _ in range(CELLS - 1):
        least = poor.argmin(1)
        kept[rows, least], poor[rows, least], rich[rows, least] = poor[rows, least], np.inf, -np.inf
        aliases[rows, least] = most = rich.argmax(1)
        poor[rows, most] = rich[rows, most] = rich[rows, most] + kept[rows, least] - 1
    return aliases.ravel().astype(np.int32), -np.log(kept.clip(1e-300, 1.0)).ravel().astype(np.float32)


@kernel(static=["room"])
def tagged(
    servers: Servers, laws: Laws, excess: Sampler, twists: Twists, key: Array, lanes: Array, deadline: Array, room: int
) -> Tagged:
    """`lanes` has the number of each path, its twist and its number of first jobs."""

    def run(
        servers: Servers, laws: Laws, excess: Sampler, twists: Twists, key: Array, lanes: Array, *rest: Any
    ) -> Tagged:
        (deadline, first), (past, jobs) = rest, _drawn(laws, excess, twists, key, lanes, room)
        window, last = twists.ages[-1].astype(float), past.jobs.max()

        def step(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, free_at = carry
            (age, size, *patience), is_real = jobs[last - 1 - index], last - 1 - index < past.jobs
            state = servers.later(state, jnp.where(is_real, jnp.maximum(window - age - state.now, 0.0), 0.0))
            state, fate = servers.offered(state, size, patience[0] if patience else math.inf, is_real)
            return state, jnp.where(fate.wait > 0, free_at, state.now)

        state, free_at = lax.fori_loop(0, last, step, (first, first.now))
        state, fate = servers.offered(servers.later(state, window - state.now), first.now + _ENDLESS, math.inf)
        work = first.now
        if servers.speeds is not None:
            work = _at_deadline(servers, laws, key, lanes[0], state, window + deadline).work - fate.start
        busy_for = jnp.where(fate.wait > 0, window - free_at, 0.0)
        is_whole = (past.span == SPANS - 1) & (past.first_left == 0)
        return Tagged(fate.wait, fate.is_admitted, work, busy_for, past.log_density, jnp.where(is_whole, past.jobs, -1))

    return as_one_loop(
        run, servers, laws, excess, twists, key, lanes, deadline, never_constant(servers.empty(lanes.shape[1]))
    )


def _drawn(laws: Laws, excess: Sampler, twists: Twists, key: Array, lanes: Array, room: int) -> tuple[_Past, Array]:
    """The age, size and any patience of each job, in the shape (room, 2 or 3, lanes)."""
    (path, twist, first_count), window = lanes, twists.ages[-1].astype(float)

    def hazard(row: Array, choice: Array, keeps: Array, counts: Array) -> tuple[Array, Array]:
        """One uniform number picks the column, and the rest of its digits the place within the cell."""
        uniform = jnp.minimum(CELLS * jnp.exp(-choice), np.float32(CELLS * (1 - 1e-7)))
        column = uniform.astype(jnp.int32)
        place = (twist * 2 * SPANS + row) * CELLS + column
        cell = jnp.where(keeps >= look_up(twists.thresholds, place), column, look_up(twists.aliases, place))
        edge, share = (look_up(own.astype(np.float32), cell) for own in (EDGES, CHANCES * np.exp(EDGES)))
        rest = -jnp.log1p((column.astype(jnp.float32) - uniform) * share)
        return edge + rest, jnp.where(counts, row * CELLS + cell, 2 * SPANS * CELLS)

    def step(past: _Past, draws: list[Array]) -> tuple[_Past, Any]:
        is_inside = past.span < SPANS - 1
        gap, gap_cell = hazard(past.span, draws[0], draws[1], is_inside)
        age = jnp.minimum(past.age + laws.gaps.value(gap).astype(float), window)
        log_age, is_first = jnp.log(age.astype(jnp.float32) / twists.ages[1]), age >= window
        span = jnp.clip(1 + log_age / jnp.log(twists.ages[2] / twists.ages[1]), 0, SPANS - 2).astype(jnp.int32)
        span = jnp.where(is_first, np.int32(SPANS - 1), span)
        is_real = ~is_first | (past.first_left > 0)
        size, size_cell = hazard(SPANS + span, draws[2], draws[3], is_real)
        job = [jnp.where(is_first, window, age), jnp.where(is_first, excess.value(size), laws.service.value(size))]
        job += [laws.patience.value(draws[4])] if laws.patience else []
        after = _Past(job[0], span, past.first_left - (is_first & is_real), past.jobs + is_real, past.log_density)
        return after, (jnp.stack([own.astype(float) for own in job]), (gap_cell, size_cell))

    def weighed(cells: tuple[Array, Array], lane: Array, log_density: Array) -> Array:
        """A lane at a time, so that each draw adds one vector."""
        rows = (_row(twists.log_factors, _row(own[index], lane)) for own in cells for index in range(_BLOCK))
        return lax.dynamic_update_index_in_dim(log_density, sum(rows, _row(log_density, lane)), lane, 0)

    def block(carry: tuple[Array, _Past, Array]) -> tuple[Array, _Past, Array]:
        done, past, jobs = carry
        draws = step_exponentials(key, path, 0 * path + done, _BLOCK, 6 if laws.patience else 4)
        past, (new, cells) = lax.scan(step, past, draws[:5])
        past = past._replace(
            log_density=lax.fori_loop(0, len(path), functools.partial(weighed, cells), past.log_density)
        )
        return done + _BLOCK, past, lax.dynamic_update_slice_in_dim(jobs, new, done, 0)

    def goes_on(carry: tuple[Array, _Past, Array]) -> Array:
        return (carry[0] < room) & ((carry[1].span < SPANS - 1) | (carry[1].first_left > 0)).any()

    past = _Past(jnp.zeros(len(path)), 0 * twist, first_count, 0 * twist, jnp.zeros((len(path), TWISTS), jnp.float32))
    jobs = jnp.zeros((room, 3 if laws.patience else 2, len(path)))
    return lax.while_loop(goes_on, block, (jnp.int64(0), past, jobs))[1:]


def _at_deadline(servers: Servers, laws: Laws, key: Array, path: Array, state: State, deadline: Array) -> State:
    """Later jobs slow the tagged one down. They follow the true law."""

    def step(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        done, state, _ = carry
        gap, size, wait = (own[0] for own in step_exponentials(key, path, 0 * path - 1 - done, 1, 4)[:3])
        gap, left = laws.gaps.value(gap).astype(float), jnp.maximum(deadline - state.now, 0.0)
        patience = laws.patience.value(wait).astype(float) if laws.patience else math.inf
        state = servers.later(state, jnp.minimum(gap, left))
        return (
            done + 1,
            servers.offered(state, laws.service.value(size).astype(float), patience, gap < left)[0],
            gap < left,
        )

    return lax.while_loop(lambda carry: carry[2].any(), step, (jnp.int64(0), state, state.now < deadline))[1]
