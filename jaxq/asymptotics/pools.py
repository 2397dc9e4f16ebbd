"""A formula for a pool of servers, smooth in a real number of them.

The chance to wait is Erlang's, with Hayward's correction for arrivals that are not Poisson. The wait is then that of
one fast server, or it comes from so many long jobs at once that the other servers fall behind (Foss and Korshunov,
2012). A pool that loses jobs is taken to have exponential service, on a time scale that its variance sets.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxq.model import Distribution, Measure, ServerPool
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_difference, log_gamma_tails, log_sum, rising_root, safe_log

_CELLS, _SPLITS = 96, 24
# Service beyond so many mean times, and the wait asked about, is left to the term for long jobs.
_ORDINARY = 40


@compiled
def log_pool(pool: ServerPool, measure: Measure) -> Array:
    pool = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), pool)
    if measure._is_loss:
        return _limited(pool, jnp.zeros(1))[0]
    times = jnp.asarray(measure._level(pool), float)
    each = _log_response if measure._counts_service else lambda pool, time: _log_waits(pool, time[None])[0]
    return jnp.minimum(jax.vmap(lambda time: each(pool, time))(times.ravel()).reshape(times.shape), 0.0)


def _log_response(pool: ServerPool, time: Array) -> Array:
    edges = time * np.linspace(0, 1, _SPLITS + 1)
    beyond = pool.service.log_survival(edges * pool._full_speed).at[0].set(0.0)
    waits = _log_waits(pool, time - (edges[:-1] + edges[1:]) / 2)
    return log_sum(jnp.append(log_difference(beyond[:-1], beyond[1:]) + waits, beyond[-1]))


def _log_waits(pool: ServerPool, times: Array) -> Array:
    if pool._is_limited:
        return _limited(pool, times)[1]
    load = jnp.minimum(pool.utilisation, 1 - 1e-9)
    log_blocked = _log_blocked(pool)
    log_waits = log_blocked - jnp.log1p(load * jnp.expm1(log_blocked))
    long_jobs = jax.vmap(lambda time: _log_long_jobs(pool, time))(times)
    ordinary = log_waits - _decay_rate(pool, times.max()) * times
    return jnp.minimum(log_sum(jnp.stack([ordinary, long_jobs])), log_waits)


def _log_blocked(pool: ServerPool) -> Array:
    """Erlang's B."""
    if pool._has_speeds:
        counts = np.arange(1.0, len(pool.speed) + 1)
        logs = jnp.append(0.0, jnp.cumsum(jnp.log(pool.mean_rate / (counts * pool.speed))))
        return jnp.interp(pool.servers, counts, (logs - jax.lax.cumlogsumexp(logs))[1:])
    peakedness = (1 + _variability(pool._gaps, pool._service_time * _ORDINARY)) / 2
    servers, load = pool.servers / peakedness, pool.mean_rate / pool.speed / peakedness
    return servers * jnp.log(load) - load - gammaln(servers + 1) - log_gamma_tails(servers + 1, load)[0]


def _decay_rate(pool: ServerPool, time: Array) -> Array:
    """Cramér's root for one server that is as fast as them all."""
    work, gap = pool.service.mean / pool.capacity, 1 / pool._arrival_rate
    sizes, log_sizes = _excess_cells(pool.service, _ORDINARY * pool.service.mean + time * pool._full_speed)
    gaps, log_gaps = _excess_cells(pool._gaps, 1e4 * gap)

    def growth(theta: Array) -> Array:
        served = work * jnp.exp(jnp.minimum(log_sum(log_sizes + theta * sizes / pool.capacity), 60.0))
        return jnp.log(served) - jnp.log(gap * (1 + theta * served)) - log_sum(log_gaps - theta * gaps)

    return rising_root(growth, 1 / work, 20.0)


def _log_long_jobs(pool: ServerPool, time: Array) -> Array:
    """The likeliest number that last throughout a window, while the others build up the wait on what is left."""
    windows = (time + 1e-6 * pool._service_time) * np.geomspace(1, 1e3, 40)
    load, log_long = pool.mean_rate / pool._full_speed, pool.service.log_excess_survival(windows * pool._full_speed)
    needed = jnp.clip(pool.servers + 0.5 + load * jnp.expm1(log_long) * (1 - time / windows), 1.0, pool.servers)
    log_mean = jnp.log(load) + jnp.maximum(log_long, -1e4)
    return (needed * log_mean - jnp.exp(log_mean) - gammaln(needed + 1)).max()


def _limited(pool: ServerPool, times: Array) -> tuple[Array, Array]:
    """The logs of the loss, and of the share that waits for longer than each of the `times`."""
    most, patience, room = _ORDINARY * pool._service_time, pool.patience, pool.waiting_room
    spread = _variability(pool._gaps, most) + _variability(pool.service, most * pool._full_speed)
    pace, load, log_blocked = 2 / jnp.maximum(spread, 0.05), pool.utilisation, _log_blocked(pool)
    if not room:
        return log_blocked, jnp.full(times.shape, -jnp.inf)
    # In units of the time between two departures from a busy pool.
    unit, steps = pool.service.mean / pool.capacity, np.geomspace(1e-4, 1e7, 1200)
    log_widths = np.log(steps * math.log(steps[1] / steps[0]))

    def terms(x: Array) -> tuple[Array, Array, Array]:
        ahead = load * (patience.mean / unit * -jnp.expm1(patience.log_excess_survival(x * unit)) if patience else x)
        log_stays = patience.log_survival(x * unit) if patience else 0 * x
        if room == math.inf:
            return pace * (ahead - x), log_stays, jnp.full(x.shape, -jnp.inf)
        log_full = pace * (room * jnp.log(pace * ahead) - x) - gammaln(pace * room + 1)
        return pace * (ahead - x) + log_gamma_tails(pace * room, pace * ahead)[0], log_stays, log_full

    def log_served(start: Any) -> Array:
        return log_sum(jnp.add(*terms(start + steps)[:2]) + log_widths)

    log_waiting, log_stays, log_full = terms(jnp.asarray(steps))
    log_lost = log_sum(
        jnp.stack([log_waiting + safe_log(-jnp.expm1(log_stays)), log_full]).ravel() + np.tile(log_widths, 2)
    )
    log_at_once = log_difference(0.0 * log_blocked, log_blocked) - log_blocked - jnp.log(pace)
    served = log_sum(jnp.stack([log_at_once, log_served(0.0)]))
    return log_lost - log_sum(jnp.stack([log_lost, served])), jax.vmap(log_served)(times / unit) - served


def _excess_cells(law: Distribution, most: Any) -> tuple[Array, Array]:
    """The middle of each cell of the excess law up to the `most`, and the log of its chance."""
    edges = jnp.append(0.0, jnp.geomspace(law.mean / 100, jnp.maximum(most, law.mean), _CELLS))
    logs = law.log_excess_survival(edges)
    return (edges[:-1] + edges[1:]) / 2, log_difference(logs[:-1], logs[1:])


def _variability(law: Distribution, most: Any) -> Array:
    """The squared coefficient of variation, leaving out what lies beyond the `most`."""
    values, logs = _excess_cells(law, jnp.maximum(most, _ORDINARY * law.mean))
    return jnp.maximum(2 * (values @ jnp.exp(logs)) / law.mean - 1, 0.0)
