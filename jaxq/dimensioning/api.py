"""The verb `dimension`."""

import dataclasses
import functools
import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from jaxq.dimensioning.design import Design
from jaxq.dimensioning.extrapolation import extrapolated, extrapolated_pool
from jaxq.dimensioning.planner import Planner, oracle_for
from jaxq.dimensioning.problem.constraints import checked_problem, varied
from jaxq.dimensioning.problem.costs import checked_cost
from jaxq.dimensioning.search.discrete import checked_offers, priced
from jaxq.dimensioning.search.oracle import ROUGH
from jaxq.errors import InputError, check_choice
from jaxq.estimation.api import checked_rule, checked_run
from jaxq.estimation.driver import CHOOSING
from jaxq.estimation.methods.stopping import StoppingRule
from jaxq.estimation.specs import queue_spec
from jaxq.machines import executors
from jaxq.model import Maybe, Measure, Number, Queue, checked_queue, in_its_units

_ROUGH_TOLERANCE = 0.06


@in_its_units
def dimension(
    queue: Queue,
    measure: Measure | Sequence[Measure],
    target: float | Sequence[float],
    *,
    vary: str | Sequence[str] | None = None,
    cost: Mapping[str, float] | Sequence[float] | Callable[..., Any] | None = None,
    limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    options: Mapping[str, Sequence[float] | Mapping[float, float]] | None = None,
    budget: float | None = None,
    buffer_delay: float | None = None,
    extrapolate: bool = True,
    tolerance: float | None = None,
    rel_error: float = 0.05,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 600.0,
    method: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> Design:
    """The least or cheapest sizes at which the upper end of the interval for each measure is at most its target.

    Formulas steer the search, and `estimate` decides. A queue that is fed by a `Trace` is sized by exact
    replay, or by a model of the trace if a target is finer than it can resolve. Check `reliable` then.

    Args:
        queue: The queue. Its values of the sizes that vary are ignored.
        measure: What the target is for, or a list of measures.
        target: The most that `measure` may be, or a list with one for each.
        vary: One or more of "capacity" (the default), "buffer", and the "level" of `Tail` or `Delay`, such as an
            insurer's reserve. Or alone, for the most that the link admits: the "count" of on/off sources, or the
            "arrival_rate" of flows or jobs. Where there are several, add a number from 1: "capacity_2" is a tandem's
            second node, "level_2" belongs to the second measure, and "count_2" to the second class. The capacity of a
            `LindleyQueue` scales its drain. A node upstream of every target, varied alone, is made as fast as still
            shapes the traffic enough. A pool has "servers", "speed", "arrival_rate", the "level" of `Wait` or
            `Response`, and "capacity", which scales its speed.
        cost: The price of a unit of each size, by name or in the order of `vary`. Or a rising function of the sizes,
            in that order, that JAX can differentiate. Several sizes need one.
        limits: The least and the most that a size may be, by name. Either may be None.
        options: The sizes that can be bought, by name: a list, or a dictionary from each size to its price.
        budget: Spend up to this, to divide all the targets by as large a factor as it pays for.
        buffer_delay: Keep the buffer at this time multiplied by the capacity, as the capacity varies.
        extrapolate: If False, a trace is replayed even for a target that it cannot resolve, which is not `reliable`.
        tolerance: How far above the least size or cost the design may be, as a share of it. By default 1.5% of one
            size, or up to 5% of a buffer or level that barely moves the measure, and 2% of a joint cost.
        rel_error: The widest that a check's interval may be. It is made narrower if the tolerance needs that.
        confidence: The confidence of each check's interval.
        seed: The same seed gives the same design.
        max_seconds: Give up after this long.
        method: "auto" checks a design exactly where that is quicker than sampling. "sampling" always samples.
        checkpoint: A file in which the simulations are saved as they go. The same call goes on from it.
        executor: Where the paths run: a `concurrent.futures.Executor` or a Dask `Client`. By default, in this process.

    Returns:
        The dimensioned queue, with a check of each target from random numbers that the search never saw.

    Raises:
        TargetError: If the targets conflict or are beyond the limits, or no design could be checked in time.

    Example:
        >>> import jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> design = jq.dimension(jq.FluidQueue(sources, capacity=5, buffer=1000), jq.Loss(), 1e-9)
        >>> print(round(design.queue.capacity), design.estimate.high <= 1e-9)
        9 True
    """
    if options is not None and not (isinstance(options, Mapping) and options):
        raise InputError("options", f"{reprlib.repr(options)} names no sizes", 'Give {"capacity": [1, 10, 40]}')
    check_choice("method", method, CHOOSING)
    vary = (list(options) if options else "capacity") if vary is None else vary
    tolerance = Maybe(Number(above=0, below=1))("tolerance", tolerance)
    budget = Maybe(Number(above=0))("budget", budget)
    rule, run = checked_rule(rel_error, confidence), checked_run(seed, max_seconds)

    def designed(queue: Queue, limits: Any, tolerance: float | None, rule: StoppingRule) -> Design:
        problem = checked_problem(queue, measure, target, vary, limits, buffer_delay)
        named = functools.partial(varied, problem=problem)
        order = tuple(named("vary", name) for name in ([vary] if isinstance(vary, str) else vary))
        offers = checked_offers(options, problem) if options else None
        if offers:
            prices = priced(offers, cost, order, named)
        else:
            prices = checked_cost(cost, order, named) if cost is not None or len(order) > 1 else None
        if prices and len(order) == 1 and not problem.lowered_by(order[0]) and problem.held_by(order[0]):
            raise InputError("cost", f"the design has the most {order[0].name}, not the cheapest", "Leave it out")
        if budget is not None and prices is None:
            raise InputError("budget", "there is no cost to hold to it", "Give a cost, or leave the budget out")
        problem = dataclasses.replace(problem, cost=prices, tolerance=tolerance)
        return Planner(problem, [oracle_for(queue, rule, run, method) for _ in problem.targets], order, offers).design(
            budget
        )

    def for_model(modelled: Queue, floors: dict[str, float], is_rough: bool) -> Design:
        ends = {name: (least, (limits or {}).get(name, (None, None))[1]) for name, least in floors.items()}
        effort = (
            (max(tolerance or 0.0, _ROUGH_TOLERANCE), rule._replace(rel_error=ROUGH)) if is_rough else (tolerance, rule)
        )
        return designed(modelled, {**(limits or {}), **ends}, *effort)

    def speed_for(pool: Queue, measure: Measure, target: float) -> float:
        problem = dataclasses.replace(
            checked_problem(pool, measure, target, "speed", None, None), tolerance=_ROUGH_TOLERANCE / 2
        )
        oracle = oracle_for(pool, rule._replace(rel_error=ROUGH), run, method)
        return Planner(problem, [oracle], problem.variables).design().sizes["speed"]

    question = queue, measure, target, vary, cost, limits, options, budget, buffer_delay, extrapolate, tolerance
    # A checkpoint names the method only if it is not the default, which version 1 of the format takes for granted.
    effort = rule.rel_error, rule.confidence, *[method] * (method != "auto")
    with jax.enable_x64(True), executors.using(executor), run.kept_in(checkpoint, "dimension", *question, *effort):
        design = designed(checked_queue(queue), limits, tolerance, rule)
        is_fitted = extrapolate and not (queue._drops_whole or "arrival_rate" in design.sizes)
        if is_fitted and any(check.target < queue_spec(queue, check.measure).resolution for check in design.checks):
            if queue._is_pool:
                return extrapolated_pool(design, for_model, speed_for)
            return extrapolated(design, for_model, run.seed[0], (max_seconds - run.seconds) / 2)
        return design
