"""The verb `estimator`."""

import contextlib
import dataclasses
import math
import reprlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.errors import InputError
from jaxq.estimation.api import checked_rule, checked_run
from jaxq.estimation.doubts import check_not_doubted
from jaxq.estimation.driver import Driver
from jaxq.estimation.methods.base import Plan
from jaxq.estimation.methods.conditional import ConditionalMonteCarlo
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.methods.stratified import HazardTwist
from jaxq.estimation.proposals.mixture import MixtureProposal, mix
from jaxq.estimation.queues.problem import Barriers
from jaxq.kernels.loop import BATCH
from jaxq.model import (
    Estimate,
    Maybe,
    Measure,
    Queue,
    Whole,
    as_geometric_sum,
    check_one_level,
    check_question,
    checked_question,
    in_its_units,
    needs_headroom,
    rechecked,
)
from jaxq.numerics.tracing import is_traced
from jaxq.sensitivities.rules import DifferentiableEstimate
from jaxq.sensitivities.traced import TracedSampler

# By default there are paths enough for this standard error, at which a gradient is right to a few percent.
_STD_ERROR, _FEWEST_PATHS, _MOST_PATHS = 0.01, 2**14, 2**18
_PILOT_BATCHES = 8
_NEIGHBOURS_SHARE = 0.2
# A batch is given up after this many times its usual steps.
_PATIENCE = 300


class TunedEstimator(eqx.Module):
    """What `estimator` returns. Its leaves are those of the `measure`."""

    measure: Measure
    _estimate: DifferentiableEstimate = eqx.field(static=True, repr=False)
    paths: int = eqx.field(static=True)

    def __call__(self, queue: Queue, key: Array, *, log: bool = False, with_error: bool = False) -> Any:
        """The estimate for `queue` from the random numbers of `key`, and with `with_error` its standard error."""
        check_question(queue, self.measure)
        if not is_traced((queue, self.measure)):
            with jax.enable_x64(True), jax.core.eval_context():
                rechecked(queue)
        log_value, error = self._estimate((queue, self.measure), _words_of(key), with_error=with_error)
        value = log_value if log else jnp.exp(log_value)
        if not with_error:
            return value
        return value, error if log else jnp.where(
            error < math.inf, jnp.where(error < math.inf, error, 0) * value, error
        )


@in_its_units
def estimator(
    queue: Queue, measure: Measure, *, paths: int | None = None, seed: int = 0, max_seconds: float = 120.0
) -> TunedEstimator:
    """Tunes importance sampling once, and returns it as a pure function for `jit`, `vmap` and `grad`.

    `f(queue, key)` is the estimate for any queue of the same structure, as a JAX array. `log=True` gives its log, and
    `with_error=True` a pair of it and its standard error. That grows with the distance from the queue that was tuned,
    and is infinite where too few paths count. The estimate is NaN for a traced parameter outside its domain, and for a
    queue whose paths cannot be followed. Gradients are differences on common random numbers (Asmussen and Glynn, 2007,
    section VII.1), which cost about four estimates for each parameter.

    Args:
        queue: The queue to tune for.
        measure: What to estimate, at one level.
        paths: How many each call draws, rounded up to a multiple of 1,024. By default, enough for a standard error of
            about 1% where it was tuned, up to 262,144.
        seed: That of the tuning.
        max_seconds: The time allowed for tuning.

    Returns:
        The function `f`, which is a pytree. `f.paths` is the number of paths.

    Raises:
        InputError: If the answer needs no sampling, the queue is a pool, the traffic is stable motion or has too many
            sources to follow one by one, or tuning does not finish in time.

    Example:
        >>> import jax, jaxq as jq
        >>> def waits(mean):
        ...     return jq.LindleyQueue(work=jq.Exponential(mean=mean), drain=jq.Exponential(mean=2))
        >>> f = jq.estimator(waits(1), jq.Tail(40))
        >>> log_tail, slope = jax.value_and_grad(lambda mean: f(waits(mean), jax.random.key(0), log=True))(1.0)
        >>> print(f"{log_tail:.0f} {slope:.0e}")
        -21 4e+01
    """
    paths, run = Maybe(Whole(1, 2**40))("paths", paths), checked_run(seed, max_seconds)
    with jax.enable_x64(True), jax.core.eval_context():
        question = checked_question(queue, measure)
        driver = Driver((ConditionalMonteCarlo if _is_heavy_sum(*question) else HazardTwist).name, keeps_sources=True)
        check_one_level(*question, "an estimator is tuned for one")
        if queue._is_pool or queue._drops_whole:
            cause = "a pool, or a link that drops arrivals whole, cannot be traced"
            raise InputError("queue", cause, "Use estimate, sensitivity or asymptotic")
        if queue._traffic._levy.power_jumps:
            remedy = "Use estimate or sensitivity, or state the large jumps as CompoundPoisson and the rest as Brownian"
            raise InputError("traffic", "the sampling of stable motion cannot be traced", remedy)
        found = driver(*question, checked_rule(0.05, 0.95), run)
        if found.method in ("exact", "replay"):
            cause = f"its answer is exactly {found.value:.4g}, so there is nothing to tune"
            raise InputError("queue", cause, "Use estimate, or tune for a queue whose overflow is a matter of chance")
        check_not_doubted(found)
        if not (found.reliable and driver.plan):
            raise InputError("max_seconds", "tuning did not finish in that time", "Raise it")
        sampler = _sampler(question, found, driver.plan, paths)
        given = rechecked(queue), rechecked(measure)
        return TunedEstimator(given[1], DifferentiableEstimate(given, sampler), sampler.batches * BATCH)


def _is_heavy_sum(queue: Queue, measure: Measure) -> bool:
    """Whether the backlog is a geometric sum of heavy-tailed terms, and stays a sum whatever the parameters."""
    if not (needs_headroom(queue, measure) and (total := as_geometric_sum(queue)) and total.law._is_heavy()):
        return False
    return jax.eval_shape(lambda traced: as_geometric_sum(traced) and 0, queue) is not None


def _sampler(question: Any, answer: Estimate, plan: Plan, paths: int | None) -> TracedSampler:
    problem: Any = plan.problem
    proposal = _with_nearby_modes(plan, *question) if plan.tuned else plan.proposal
    # These batches show what a path costs and is worth, and make room for the flows that the new components bring.
    run = dataclasses.replace(plan.task.run, deadline=math.inf, steps=0)
    moments = plan.accumulator()
    for (found,) in sample(problem, problem.all_barriers, proposal, _PILOT_BATCHES, run, sums=[moments]):
        moments = moments.merge(found.sums)
    spread = float(moments.total.relative_error) * math.sqrt(moments.total.paths)
    wanted = paths or np.clip((spread / _STD_ERROR) ** 2, _FEWEST_PATHS, _MOST_PATHS)
    with contextlib.suppress(InputError):
        problem.walk = problem.walk.enlarged()
    batches, most_steps = math.ceil(wanted / BATCH), _PATIENCE * run.steps / _PILOT_BATCHES
    noise = answer.std_error / answer.value
    return TracedSampler(question, answer.value, noise, spread, plan, proposal, batches, most_steps)


def _with_nearby_modes(plan: Plan, queue: Any, measure: Measure) -> MixtureProposal:
    """The proposal, with components for other levels and capacities."""
    same = HazardTwist.planned(plan.task, plan)
    assert same is not None
    problem, (barriers,) = plan.task.problem, plan.task.all_barriers
    depth, headroom = min(same.depths[0], barriers.depth), abs(float(queue.capacity - queue.mean_rate))
    nearby = [problem.defensive_mixture(Barriers(barriers.level * factor, depth)) for factor in (0.25, 2)]
    for change in (-0.25 * min(headroom, queue.capacity), 0.25 * min(headroom, queue._outrun_by - queue.capacity)):
        other = queue._resized(min(queue.capacity + change, (queue.capacity + queue._upstream) / 2), queue.buffer)
        if (moved := same.moved(other, measure)) and not other._stays_empty():
            nearby.append(moved.task.problem.defensive_mixture(Barriers(barriers.level, depth)))
    parts = ((_NEIGHBOURS_SHARE / len(nearby), own.up_to(math.inf, same.depths[0])) for own in nearby)
    return mix((1 - _NEIGHBOURS_SHARE, same.proposal), *parts)


def _words_of(key: Any) -> Array:
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise InputError("key", f"{reprlib.repr(key)} is not one random key", "Give jax.random.key(0)") from None
