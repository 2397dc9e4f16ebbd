"""A tuned proposal, run and weighed in JAX alone for any traced question of the same structure."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.asymptotics.surrogate import SURROGATES, surrogate_for, tail_formula
from jaxq.estimation.methods.base import Plan
from jaxq.estimation.methods.remainder import Remainder, StratifiedMoments, depth_ratios
from jaxq.estimation.methods.stopping import LEAST_EFFECTIVE_NUMBER, WORST_TAIL_INDEX
from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.estimation.queues.problem import Ties
from jaxq.kernels import loop, weighing
from jaxq.kernels.accumulators import Hits, WeightMoments
from jaxq.kernels.bits import threefry, uniforms
from jaxq.kernels.passages import Ends
from jaxq.kernels.queues.augmented import KILLING_JUMP
from jaxq.kernels.twist import coefficient_tables, twist_tables
from jaxq.model import ceiling_of, needs_headroom
from jaxq.numerics.xla import never_constant
from jaxq.sensitivities.parameters import Question

# A formula's change, in logs, is commonly off by up to this share.
_FORMULA_SLACK = 0.5
# Tuning has checked weights of its own spread, so their tail is doubted only beyond this many times that.
_CHECKED_GROWTH = 2.0


@dataclasses.dataclass(eq=False)
class TracedSampler:
    """What tuning found for the `question`, whose answer is `value`.

    Attributes:
        noise: The relative standard error of that answer.
        spread: One path's standard deviation over that answer.
        plan: The method, with the depths of any strata.
        proposal: What is drawn from.
        most_steps: A batch that takes more is given up.
    """

    question: Question
    value: float
    noise: float
    spread: float
    plan: Plan
    proposal: MixtureProposal
    batches: int
    most_steps: float

    def __post_init__(self) -> None:
        (queue, _), tunable = self.question, self.plan.task.problem
        level, burst = tunable.all_barriers[-1].level, tunable.burst
        self._formula, self._tail = SURROGATES[surrogate_for(*self.question)], tail_formula(queue._whole, level)
        self._log_formula, self._tuned = float(self._formula(*self.question)), self.plan.accumulator().remainder
        levels = map(float, self._levels(*self.question))
        self._log_tails = np.array([self._tail(queue._whole, own) if own < math.inf else -np.inf for own in levels])
        # A lattice may not survive a change, and numbers may come in float32. So ties get a slack in place of a span.
        strict, slack, span = tunable.ties
        ties = Ties(strict, max(slack, 1e-3 * (span or 0), min(1e-5 * (level or burst), 1e-4 * burst)))
        self._problem: Any = dataclasses.replace(self.plan.problem, ties=ties)

    def __call__(self, question: Question, key: Array, *, with_error: bool) -> tuple[Array, Array]:
        """The log of the estimate, and its relative error. Both are NaN if the paths cannot be followed."""
        (queue, measure), level = question, question[1]._level(question[0])
        is_zero = queue._stays_empty() | (measure._is_strict & (level >= queue.buffer))
        is_overloaded = needs_headroom(queue, measure) & (queue.mean_rate >= jnp.asarray(queue._capacities).min())
        is_one = is_overloaded | (not (measure._is_strict or measure._is_loss)) & (level <= 0)
        is_open = ~jnp.asarray(is_zero | is_one) & (level < math.inf)
        moments, is_whole = self._sampled(question, key, is_open)
        log_value = moments.total.log_unit + jnp.log(moments.total.total / moments.total.paths)
        error = self._error(question, moments, log_value) if with_error else 0.0
        log_value = jnp.where(is_whole & (level < math.inf), log_value, jnp.nan)
        log_value = jnp.minimum(log_value, jnp.log(ceiling_of(queue, measure)))
        log_value = jnp.where(is_zero, -jnp.inf, jnp.where(is_one, 0.0, log_value))
        return log_value, jnp.where(jnp.isnan(log_value), jnp.nan, jnp.where(is_open, error, 0.0))

    def _sampled(self, question: Question, key: Array, is_open: Array) -> tuple[StratifiedMoments, Array]:
        """Also says whether every path was followed to its end."""
        (queue, measure), proposal, problem = question, self.proposal, self._problem.traced(*question)
        walk, tables, together = problem.walk, twist_tables(proposal.factors, proposal.params), problem.together
        floors = problem.ties.boundary(-jnp.minimum(proposal.reach[:, 1], queue.buffer - measure._level(queue)))
        top, most_steps = problem.stop(measure._level(queue)), self.most_steps * together
        walk, tables, key, floors, top, most_steps = never_constant((walk, tables, key, floors, top, most_steps))
        coefficients = coefficient_tables(
            proposal.coefficients(problem.family), np.zeros(len(floors)), floors, walk.rows
        )
        empty, path = StratifiedMoments(self._remainder(question)), jnp.arange(loop.BATCH)

        def run(carry: tuple[Any, Array], numbers: Array) -> tuple[tuple[Any, Array], None]:
            keys, choosing = (jnp.stack(threefry((key[0], key[1]), numbers, 0 * numbers + use), 1) for use in (0, 1))
            chances = jax.vmap(lambda own: uniforms(own, path, jnp.int64(0), 1))(choosing).ravel()
            twist = jnp.searchsorted(np.cumsum(proposal.shares)[:-1], chances).astype(jnp.int32)
            is_due = jnp.repeat(numbers < self.batches, loop.BATCH) & is_open & carry[1]
            level = jnp.where(is_due, top, -jnp.inf)
            floor, batch = jnp.maximum(floors[twist], -KILLING_JUMP / 2), loop.start(walk, tables, keys, twist)
            batch, has_left, _ = loop.advance(walk, tables, keys, batch, level, floor, most_steps)
            ends = Ends.of(walk, batch, weighing.outcome(walk, coefficients, batch, level, floor, 0.0))
            log_values: Any = problem.log_score(measure._level(queue), ends) - ends.log_density
            log_values, lowest = jnp.where(ends.lowest >= floor, log_values, -jnp.inf), ends.lowest
            found = empty.with_sums(carry[0]).add(Hits(loop.BATCH * (numbers < self.batches).sum(), log_values, lowest))
            return (found.sums, carry[1] & has_left.all() & ~jnp.asarray(walk.is_overfull(batch.position.walk))), None

        first = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), empty.sums), jnp.asarray(True)
        numbers = jnp.arange(self.batches + -self.batches % together, dtype=jnp.uint32).reshape(-1, together)
        (sums, is_whole), _ = lax.scan(run, first, numbers)
        return empty.with_sums(sums), is_whole & ~jnp.isnan(coefficients.others[:, :-3].sum())

    def _levels(self, queue: Any, measure: Any) -> list[Any]:
        """Those at which the formula gives the remainder: three edges of strata, and the floor."""
        if not self._tuned:
            return []
        level, sink = measure._level(queue), self.plan.task.problem.deepest_sink
        return [*(level + depth for depth in [0.0, *self.plan.depths][-3:]), jnp.minimum(queue.buffer, level + sink)]

    def _remainder(self, question: Question) -> Remainder | None:
        """The tuned one, changed as much as the formula says."""
        if not (tuned := self._tuned):
            return None
        tail: Callable[[Array], Array] = functools.partial(self._tail, question[0]._whole)
        levels = jnp.array(self._levels(*question))
        logs = jnp.where(levels < math.inf, lax.map(tail, jnp.where(levels < math.inf, levels, levels[0])), -jnp.inf)
        previous, last = (
            new * (own / old if old else 1.0)
            for own, old, new in zip(tuned[2:4], depth_ratios(self._log_tails), depth_ratios(logs), strict=True)
        )
        change: Any = jnp.exp(logs[2] - self._log_tails[2]) if tuned.formula_remainder else 0.0
        return tuned._replace(
            previous_ratio=previous, last_ratio=last, formula_remainder=tuned.formula_remainder * change
        )

    def _error(self, question: Question, moments: StratifiedMoments, log_value: Array) -> Array:
        total: WeightMoments = moments.total
        # The more uneven the weights have become, the more of their variance is in paths that were not drawn.
        growth = total.relative_error * jnp.sqrt(total.paths) / self.spread
        error = jnp.hypot(total.relative_error * jnp.sqrt(jnp.maximum(growth, 1.0)), moments.strata_error)
        # Paths cannot show a mode that the proposal lacks. If the formula has risen by more than they have, one may be.
        measured, expected = log_value - math.log(self.value), self._formula(*question) - self._log_formula
        # The tuned answer is itself an estimate, and its noise is no sign of one.
        slack = _FORMULA_SLACK * jnp.abs(measured) + self.noise
        unseen = jnp.nan_to_num(expected - measured - slack, posinf=0.0)
        error = jnp.hypot(error, jnp.expm1(jnp.maximum(unseen, 0.0)))
        is_heavy = (growth > _CHECKED_GROWTH) & (total.tail_index > WORST_TAIL_INDEX)
        return jnp.where((total.effective_number >= LEAST_EFFECTIVE_NUMBER) & ~is_heavy, error, jnp.inf)
