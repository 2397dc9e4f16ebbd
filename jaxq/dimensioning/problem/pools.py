"""Where a size of a pool can lie."""

import numpy as np

from jaxq.dimensioning.problem.axis import Axis
from jaxq.errors import TargetError
from jaxq.model import needs_headroom
from jaxq.numerics.tracing import Real, is_traced
from jaxq.units import Dimension, shown

# A pool that loses jobs, or a log, is searched up to this load, and any pool down to the other.
_HIGHEST_LOAD, _LOWEST_LOAD = 1e3, 1e-15


def pool_range(axis: Axis) -> tuple[Real, Real]:
    """A size at which the target is surely missed, and the largest that is tried."""
    pool, measure = axis.setup.question()
    kind, is_steady = axis.variable.kind, needs_headroom(pool, measure)
    if kind == "level":
        return 1e-9 * pool._service_time, 1e15 * pool._service_time
    if kind == "servers" and not is_steady:
        return 1, pool._most_servers
    if kind == "servers":
        least = pool.mean_rate / np.max(pool.speed) if is_traced(pool) else pool._least_stable() or pool._most_servers
        return least * (1 + 1e-12), pool._most_servers
    at_full_load = axis.size(axis.setup.value(axis.variable)) * pool.utilisation
    return at_full_load * (1 + 1e-9 if is_steady else 1 / _HIGHEST_LOAD), at_full_load / _LOWEST_LOAD


def check_pool_reachable(axis: Axis) -> None:
    """Refuses a response that is too short even for a job that never waits."""
    pool, measure = axis.setup.question()
    if not measure._counts_service or axis.variable.kind not in ("servers", "arrival_rate"):
        return
    work = measure.time * np.max(pool.speed)
    share = (pool._log.sizes > work).mean() if pool._log is not None else np.exp(pool.service.log_survival(work))
    if share > axis.target:
        cause = (
            f"service alone takes longer than {shown(measure.time, Dimension.TIME)} for {share:.3g} of the jobs, so no "
        )
        cause += f"{'number of servers' if axis.variable.kind == 'servers' else 'arrival rate'} meets {axis.target:.3g}"
        raise TargetError("target", cause, 'Allow a longer time, ask for Wait, or use vary="speed"')
