"""The verb `exact`."""

import dataclasses
import time

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.model.bursts import Flows, OnOff
from jaxq.model.estimate import Estimate, assemble, known
from jaxq.model.evident import evident_values
from jaxq.model.geometric_sum import as_geometric_sum
from jaxq.model.lattice import common_span
from jaxq.model.measures import LossRate, Measure, has_horizon, has_infinite_buffer, level_of
from jaxq.model.questions import check_stable, checked_question
from jaxq.model.queues import FluidQueue, LindleyQueue, Link, Queue, SlottedQueue, trace_of
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import parts_of
from jaxq.solvers import geometric, lattice, levy, slabs, slotted
from jaxq.solvers.modulation import fluid_chain, is_memoryless, slot_chain

_FOUR_DIGITS = 5e-5
_SMALLEST = 1e-120
_CUT_OFF = 1e-14


def exact(queue: Queue, measure: Measure) -> Estimate:
    """Solves for `measure` with no random numbers. `low` and `high` span the numerical error.

    The answer is `reliable` if it has four digits. These are covered:

    - a link whose traffic is Markov or memoryless, and in a finite slotted buffer one more source of any whole periods;
    - a link or a tandem with Lévy input that only jumps up, at a load below 1;
    - a stable `FluidQueue` with one on/off source whose off periods are exponential;
    - a `LindleyQueue` on a lattice, or with an infinite buffer and exponential drains (M/G/1).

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
        queue, measure = checked_question(queue, measure)
        if trace_of(queue):
            raise InputError("traffic", "exact takes a model, not a Trace", "Use estimate, which replays it exactly")
        check_stable(queue, measure)
        values = evident_values(queue, measure)
        parts = [(slice(None), _solved(queue, measure))] if np.isnan(values).any() else []
        answer = assemble(level_of(queue, measure), [*parts, (~np.isnan(values), known(values[~np.isnan(values)]))])
    return dataclasses.replace(answer, seconds=time.monotonic() - began)


def _solved(queue: Queue, measure: Measure) -> Estimate:
    is_infinite = has_infinite_buffer(queue)
    if isinstance(queue, Link | TandemQueue) and (solution := levy.solve(queue, measure)):
        return _with_error(*solution)
    if has_horizon(measure):
        raise InputError(
            "at", "exact covers a given time only for one Brownian link with no buffer limit", "Use estimate"
        )
    if (total := as_geometric_sum(queue)) and (is_infinite or isinstance(queue, FluidQueue)):
        return _with_error("renewal_equation", *geometric.solve(queue, measure, total))
    if isinstance(queue, LindleyQueue) and (
        span := common_span(queue.work, queue.drain, also=0.0 if is_infinite else float(queue.buffer))
    ):
        if is_infinite:
            return _with_error("ladder_heights", *lattice.infinite_buffer(queue, measure, span))
        return _with_error("markov_chain", *lattice.finite_buffer(queue, measure, span))
    if isinstance(queue, Link) and (answer := _markov_modulated(queue, measure)):
        return answer
    raise InputError(
        "queue",
        "exact covers only Markov or memoryless traffic, Lévy input that only jumps up at a load below 1, some single "
        "sources, M/G/1 queues with an infinite buffer, and Lindley queues on a lattice",
        "Use estimate",
    )


def _markov_modulated(queue: Link, measure: Measure) -> Estimate | None:
    in_slots, parts = isinstance(queue, SlottedQueue), queue.traffic.parts
    memoryless = [part for part in parts if is_memoryless(part, in_slots=in_slots)]
    others = [part for part in parts if not is_memoryless(part, in_slots=in_slots)]
    source = others.pop() if others else None
    is_whole = isinstance(source, OnOff) and source.count == 1 and common_span(source.on, source.off, also=1.0) == 1
    if source and (others or not (is_whole and in_slots) or has_infinite_buffer(queue)):
        return None
    assert source is None or isinstance(source, OnOff)
    is_open, negligible = np.isnan(evident_values(queue, measure)), 1e-25
    # Flows have no largest number, so those far less likely than the answer itself are cut off.
    while True:
        if in_slots:
            values = slotted.solve(queue, measure, slot_chain(memoryless, negligible), source)
        else:
            values = slabs.solve(queue, measure, fluid_chain(memoryless, negligible))
        least = values[is_open].min() / float(queue.mean_rate if isinstance(measure, LossRate) else 1)
        wanted = _CUT_OFF * max(least, _SMALLEST)
        if negligible <= wanted or not parts_of(queue.traffic, Flows):
            break
        negligible = max(wanted / 100, negligible**2)
    unsettled = slotted.UNSETTLED / np.maximum(values, _SMALLEST) if source else 0.0
    return _with_error("markov_chain" if in_slots else "slab_doubling", values, slabs.ROUNDING + unsettled)


def _with_error(method: str, value: np.ndarray, relative_error: np.ndarray | float) -> Estimate:
    is_lost = value < _SMALLEST
    notes = []
    if (worst := np.max(np.where(is_lost, 0.0, relative_error))) > _FOUR_DIGITS:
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
