"""The verb `exact`."""

import contextlib
import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.model import (
    Estimate,
    LindleyQueue,
    Link,
    Measure,
    OnOff,
    Queue,
    Registry,
    ServerPool,
    TandemQueue,
    WholeDrops,
    as_geometric_sum,
    as_one_server,
    assemble,
    check_stable,
    checked_question,
    common_span,
    evident_part,
    evident_values,
    in_its_units,
)
from jaxq.solvers import balking, effort, geometric, lattice, levy, slabs, slotted
from jaxq.solvers.modulation import fluid_chain, slot_chain
from jaxq.solvers.pools import memoryless, phases

# The solvers overstate their errors tenfold or more, so such a bound mostly means four or five digits.
_THREE_DIGITS = 5e-4
_SMALLEST = 1e-120
_CUT_OFF = 1e-14
# Operations that take about a second, which is the least that sampling takes.
_AS_SAMPLING = 1e10


@in_its_units
def exact(queue: Queue, measure: Measure) -> Estimate:
    """Solves for `measure` with no random numbers. `low` and `high` span the numerical error.

    The answer is `reliable` if it has four digits. These are covered:

    - a link whose traffic is Markov, or has periods that are exponential, gamma with a whole shape, or mixtures of
      these, and in a finite slotted buffer one more source of any whole periods;
    - a link or a tandem with Lévy input that only jumps up, at a load below 1;
    - a stable `FluidQueue` with one on/off source whose off periods are exponential;
    - a `LindleyQueue` on a lattice, or with an infinite buffer and exponential drains (M/G/1);
    - a link that drops Poisson arrivals whole;
    - a `ServerPool` with Poisson arrivals and exponential service (Erlang C and A, with any room, patience and speeds),
      no room to wait (Erlang B) or, if it is small, phase-type service; and GI/M/c.

    Args:
        queue: The queue.
        measure: What to solve for. An array of levels gives arrays.

    Returns:
        An `Estimate` with a `std_error` of 0, whose `method` names the solver.

    Raises:
        InputError: If no solver covers the queue.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=1.25))
        >>> print(f"{jq.exact(waits, jq.Tail(170)).value:.4e}")
        1.3711e-15
    """
    began = time.monotonic()
    with jax.enable_x64(True):
        asked, (queue, measure) = measure, checked_question(queue, measure, must_copy=False)
        solve = solver.find(queue)
        check_stable(queue, measure)
        evident = evident_part(queue, measure)
        parts = [] if evident[0].all() else [(slice(None), solve(queue, measure) or _uncovered(queue, measure))]
        answer = assemble(measure._level(queue), [*parts, evident])
    return dataclasses.replace(answer, seconds=time.monotonic() - began)._of(asked)


def cheap_solution(queue: Queue, measure: Measure) -> Estimate | None:
    """For a checked question: the exact answer, if it is reliable and takes less work than sampling would."""
    with contextlib.suppress(InputError), effort.limited_to(_AS_SAMPLING):
        answer = solver(queue, measure)
        # A value that has underflowed may be within the reach of sampling, which works in logarithms.
        return (
            answer if answer and answer.reliable and np.all(np.ravel(answer.value)[_is_open(queue, measure)]) else None
        )
    return None


def _is_open(queue: Queue, measure: Measure) -> np.ndarray:
    return np.isnan(evident_values(queue, measure))


solver = Registry[Estimate | None](
    "traffic", "exact has no solver for {}", "Use estimate, which replays a Trace exactly"
)


@solver.register(TandemQueue)
def _levy_input(queue: Link | TandemQueue, measure: Measure) -> Estimate | None:
    return _with_error(*solution) if (solution := levy.solve(queue, measure)) else None


@solver.register(Link)
def _link(queue: Link, measure: Measure) -> Estimate | None:
    if (answer := _levy_input(queue, measure)) or measure._has_horizon:
        return answer
    if total := as_geometric_sum(queue):
        return _with_error("renewal_equation", *geometric.solve(queue, measure, total))
    return _markov_modulated(queue, measure)


@solver.register(WholeDrops)
def _whole_drops(queue: Link, measure: Measure) -> Estimate:
    if measure._has_horizon:
        raise InputError("at", "a link that drops arrivals whole is solved only in the steady state", "Use simulate")
    return _with_error("level_crossing", *balking.solve(queue, measure))


@solver.register(LindleyQueue)
def _lindley(queue: LindleyQueue, measure: Measure) -> Estimate | None:
    is_infinite = queue.buffer == math.inf
    if measure._has_horizon:
        return None
    if is_infinite and (total := as_geometric_sum(queue)):
        return _with_error("renewal_equation", *geometric.solve(queue, measure, total))
    if not (span := common_span(queue.work, queue.drain, also=0.0 if is_infinite else float(queue.buffer))):
        return None
    if is_infinite:
        return _with_error("ladder_heights", *lattice.infinite_buffer(queue, measure, span))
    return _with_error("markov_chain", *lattice.finite_buffer(queue, measure, span))


@solver.register(ServerPool)
def _pool(pool: ServerPool, measure: Measure) -> Estimate | None:
    is_poisson, is_memoryless = pool._gaps._is_memoryless(), pool.service._is_memoryless()
    if measure._counts_service and pool._has_speeds:
        return None
    if is_poisson and (is_memoryless or not pool.waiting_room):
        method, solve = "birth_and_death", memoryless.with_poisson_arrivals
    elif is_memoryless and not (pool._is_limited or pool._has_speeds):
        method, solve = "embedded_chain", memoryless.with_renewal_arrivals
    elif is_poisson and pool.service._erlangs() and not pool.patience and measure._is_loss == pool._is_limited:
        return _with_error("matrix_geometric", phases.solve(pool, measure), phases.ROUNDING)
    else:
        single, tail = as_one_server(pool, measure)
        return None if single is pool else solver(single, tail)
    rough, fine = (solve(pool, measure, order) for order in (8, 16))
    return _with_error(method, fine, np.abs(rough - fine) / np.maximum(fine, _SMALLEST) + phases.ROUNDING)


def _uncovered(queue: Queue, measure: Measure) -> Estimate:
    if queue._is_pool:
        cause = (
            "exact covers a pool with Poisson arrivals and exponential or phase-type service or no room to wait, and "
            "one with any arrivals, exponential service and no limits"
        )
        raise InputError("queue", cause, "Use estimate")
    if measure._has_horizon:
        cause = "exact covers a given time only for one Brownian link with no buffer limit"
        raise InputError("at", cause, "Use estimate")
    raise InputError(
        "queue",
        "exact covers only Markov or phase-type traffic, Lévy input that only jumps up at a load below 1, some single "
        "sources, M/G/1 queues with an infinite buffer, and Lindley queues on a lattice",
        "Use estimate",
    )


def _markov_modulated(queue: Link, measure: Measure) -> Estimate | None:
    in_slots, parts = queue._in_steps, queue.traffic.parts
    markov = [part for part in parts if part._is_memoryless(in_slots=in_slots) or part._is_phase_type]
    others = [part for part in parts if not any(part is own for own in markov)]
    source: Any = others.pop() if others else None
    is_whole = isinstance(source, OnOff) and source.count == 1 and common_span(source.on, source.off, also=1.0) == 1
    if source and (others or not (is_whole and in_slots) or queue.buffer == math.inf):
        return None

    negligible = 1e-25
    # Flows have no largest number, so those far less likely than the answer itself are cut off.
    while True:
        if in_slots:
            values = slotted.solve(queue, measure, slot_chain(markov, negligible), source)
        else:
            values = slabs.solve(queue, measure, fluid_chain(markov, negligible))
        if queue.traffic.peak_rate < math.inf:
            break
        least = values[_is_open(queue, measure)].min() / float(measure._scale(queue))
        if negligible <= (wanted := _CUT_OFF * max(least, _SMALLEST)):
            break
        negligible = max(wanted / 100, negligible**2)
    unsettled = slotted.UNSETTLED / np.maximum(values, _SMALLEST) if source else 0.0
    return _with_error("markov_chain" if in_slots else "slab_doubling", values, slabs.ROUNDING + unsettled)


def _with_error(method: str, value: np.ndarray, relative_error: np.ndarray | float) -> Estimate:
    is_lost = value < _SMALLEST
    notes = []
    if (worst := np.max(np.where(is_lost, 0.0, relative_error))) > _THREE_DIGITS:
        notes.append(f"The numerical error may be as large as {worst:.2g} of the value. Compare with estimate.")
    return Estimate(
        value=np.where(is_lost, 0.0, value),
        low=np.where(is_lost, 0.0, value / (1 + relative_error)),
        high=np.where(is_lost, _SMALLEST, value * (1 + relative_error)),
        std_error=0.0,
        reliable=not notes,
        notes=tuple(notes),
        method=method,
    )
