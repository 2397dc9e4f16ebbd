"""The loop on the host: picks an estimator for a question, steps it, and puts its result into words."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxq.asymptotics.smooth import log_smooth
from jaxq.errors import InputError
from jaxq.estimation.brief_bursts import SlotStarts, seen_in_slots
from jaxq.estimation.doubts import Doubt, about_sets
from jaxq.estimation.methods.base import Estimator, Plan, Task
from jaxq.estimation.methods.conditional import ConditionalMonteCarlo
from jaxq.estimation.methods.exponential import ExponentialTilt
from jaxq.estimation.methods.jump_diffusion import JumpDiffusionTwist
from jaxq.estimation.methods.remainder import StratifiedMoments
from jaxq.estimation.methods.stopping import StoppingRule, conclude, shortcomings
from jaxq.estimation.methods.stratified import HazardTwist, Plain
from jaxq.estimation.methods.time_grid import TimeGrid, is_a_crowd
from jaxq.estimation.methods.unfinished import bounded
from jaxq.estimation.modes.audit import could_matter
from jaxq.estimation.pools.twist import PoolTwist
from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.estimation.queues.base import QueueSpec
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.run import OutOfTime, Run
from jaxq.estimation.scales import check_scales
from jaxq.estimation.sources.jump_diffusion import stable_cutoff
from jaxq.estimation.specs import queue_spec
from jaxq.model import Estimate, Measure, Queue, as_one_server, assemble, check_stable, digest, evident_part
from jaxq.solvers.api import cheap_solution, exact

# The methods that choose take the first that is preferred.
ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind
    for kind in (ConditionalMonteCarlo, TimeGrid, JumpDiffusionTwist, ExponentialTilt, Plain, HazardTwist)
}
_FOR_POOLS: dict[str, type[Estimator]] = {PoolTwist.name: PoolTwist}
CHOOSING = "auto", "sampling"
METHODS = (*CHOOSING, *sorted(ESTIMATORS))
# The share of the standard error that is given to the bias of stable input.
_STABLE_BIAS = 1 / 3
_Formulas = Callable[[], dict[float, float]]
_NOT_SAMPLED = "A link that drops arrivals whole is solved, and not sampled."
_SOLVED = 'It was solved exactly, which is quicker here. The method "sampling" also shows how it overflows.'


@dataclasses.dataclass
class Driver:
    """Answers checked questions. It keeps its last `plan`, and tries its `tuned` component first on the next one.

    With `keeps_sources`, the plan is for the queue's own sources, and not for any that stand in for them.
    """

    method: str = "auto"
    tuned: MixtureProposal | None = None
    plan: Plan | None = None
    may_solve: bool = True
    keeps_sources: bool = False

    def __call__(self, queue: Queue, measure: Measure, rule: StoppingRule, run: Run) -> Estimate:
        began, steps_before = time.monotonic(), run.steps
        if answer := queue_spec(queue, measure).replayed():
            return dataclasses.replace(answer, seconds=time.monotonic() - began)
        check_stable(queue, measure)
        queue, measure = as_one_server(queue, measure)
        spec, run.subject = queue_spec(queue, measure), digest(queue, measure, self.method)
        evident, levels = evident_part(queue, measure), np.atleast_1d(np.asarray(measure._level(queue), float))
        parts: list[tuple[Any, Estimate]] = []
        paths, is_open = 0, ~evident[0]
        if is_open.any():
            check_scales(queue, levels[is_open].max())
        if is_open.any() and not spec.is_sampled:
            parts = [(slice(None), self._only_solution(queue, measure, rule))]
        elif is_open.any() and (solution := self._solution(queue, measure)):
            parts = [(slice(None), solution)]
        elif is_open.any():
            may_replace = not (self.keeps_sources or run.is_of_version_1)
            seen, doubts = seen_in_slots(queue, levels[is_open].min(), may_replace=may_replace)
            has_modes = not any(isinstance(own, SlotStarts) for own in seen._traffic.parts)
            spec, formulas = queue_spec(seen, measure), _formulas(queue, measure, levels)
            for group in _groups(spec, np.unique(levels[is_open])):
                answers = self._answers(spec, group, formulas, rule, run)
                # Only the top level has its modes measured.
                raised = [own for own in doubts if own.applies_to(answers[-1])]
                answers = [_doubted(own, raised) for own in answers]
                # The modes of a chain that stands in for a source would mean nothing to the user.
                answers = answers if has_modes else [dataclasses.replace(own, modes=()) for own in answers]
                paths += max(answer.paths for answer in answers)
                parts += [(levels == barriers.level, answer) for barriers, answer in zip(group, answers, strict=True)]
        whole = assemble(measure._level(queue), [*parts, evident])
        return dataclasses.replace(whole, paths=paths, steps=run.steps - steps_before, seconds=time.monotonic() - began)

    def begin_compiling(self, queue: Queue, measure: Measure) -> None:
        """For questions like this, if it is sure to take the hazard twist whatever the capacity and the buffer."""
        traffic, spec, level = queue._traffic, queue_spec(queue, measure), float(measure._level(queue))
        is_few = spec.is_sampled and spec.bursts and traffic.peak_rate < math.inf and not is_a_crowd(spec.bursts)
        if is_few and traffic._source_count > 1 and not all(own._is_phase_type for own in spec.bursts):
            # The estimate itself says what is wrong with a question.
            with contextlib.suppress(InputError):
                spec.exit_problem((Barriers(level, float(queue.buffer) - level),), math.nan).begin_compiling()

    def _solution(self, queue: Queue, measure: Measure) -> Estimate | None:
        """After one failure, the questions of a search are not tried again."""
        answer = cheap_solution(queue, measure) if self.method == "auto" and self.may_solve else None
        self.may_solve = answer is not None
        return answer and dataclasses.replace(answer, remark=_SOLVED)

    def _only_solution(self, queue: Queue, measure: Measure, rule: StoppingRule) -> Estimate:
        """Its numerical error need only be within the rule."""
        if self.method not in CHOOSING:
            raise InputError("method", "a link that drops arrivals whole is solved, and not sampled", 'Use "auto"')
        answer = exact(queue, measure)
        is_enough = bool(np.all(answer.high - answer.value <= rule.rel_error * answer.value + 1e-100))
        return dataclasses.replace(
            answer, reliable=is_enough, notes=answer.notes * (not is_enough), remark=_NOT_SAMPLED
        )

    def _answers(
        self, spec: QueueSpec, group: tuple[Barriers, ...], formula: _Formulas, rule: StoppingRule, run: Run
    ) -> list[Estimate]:
        task, lower = Task(spec, group, lambda: formula()[group[-1].level], math.nan, rule, run, self.tuned), []
        if spec.queue._traffic._levy.power_jumps:
            task = task.with_bias(_STABLE_BIAS * rule.relative_std_error)
            task.cutoff = stable_cutoff(
                spec.queue, group[-1], float(spec.measure._horizon), task.formula(), task.rule.bias
            )
        try:
            if not (kind := self._estimator_for(task)).shares_paths and len(group) > 1:
                lower, task.all_barriers = self._answers(spec, group[:-1], formula, rule, run), group[-1:]
            self.plan, by_level = _finished(kind, task)
        except OutOfTime:
            return lower + [bounded(task, barriers) for barriers in task.all_barriers]
        self.tuned, name, rule = self.plan.tuned or self.tuned, self.plan.method.name, self.plan.task.rule
        answers = [
            conclude(own, rule, spec.ceiling, name, run.seconds) if own.total.effective_number else bounded(task, at)
            for own, at in zip(by_level, task.all_barriers, strict=True)
        ]
        is_doubted = self.plan.tuned and could_matter(self.plan.task.problem.left_out, rule.relative_std_error)
        return lower + [_doubted(own, [about_sets()] if is_doubted else []) for own in answers]

    def _estimator_for(self, task: Task) -> type[Estimator]:
        kinds = _FOR_POOLS if task.spec.queue._is_pool else ESTIMATORS
        if self.method in CHOOSING:
            return next(kind for kind in kinds.values() if kind.is_preferred(task))
        if not (kind := kinds.get(self.method)):
            raise InputError("method", f"{self.method} is not for a pool of servers", 'Use "auto"')
        if not kind.applies(task):
            raise InputError("method", f"{self.method} needs {kind.needs}", 'Use "auto"')
        return kind


def _formulas(queue: Queue, measure: Measure, levels: np.ndarray) -> _Formulas:
    """A rough value at each level. Most links need none, and its first use compiles."""

    @functools.cache
    def by_level() -> dict[float, float]:
        values = np.exp(np.atleast_1d(np.asarray(log_smooth(queue, measure))))
        return dict(zip(levels.tolist(), values.tolist(), strict=True))

    return by_level


def _doubted(answer: Estimate, doubts: list[Doubt]) -> Estimate:
    notes = (*answer.notes, *(own.note for own in doubts))
    return dataclasses.replace(answer, notes=notes, reliable=False) if doubts else answer


def _finished(kind: type[Estimator], task: Task) -> tuple[Plan, list[StratifiedMoments]]:
    """Levels that a proposal tuned for the top one leaves unfinished start again."""
    estimator = kind(task)
    with contextlib.suppress(OutOfTime):
        while estimator.step():
            pass
    plan, by_level = estimator.result()
    if plan.tuned and (left := [index for index, own in enumerate(by_level[:-1]) if shortcomings(own, task.rule)]):
        with contextlib.suppress(OutOfTime):
            for index, own in zip(left, _finished(kind, task.only(left))[1], strict=True):
                if not shortcomings(own, task.rule) or own.relative_error < by_level[index].relative_error:
                    by_level[index] = own
    return plan, by_level


def _groups(spec: QueueSpec, levels: np.ndarray) -> list[tuple[Barriers, ...]]:
    """Levels share their paths, except those near the top: few paths that reach them stay within their small depth."""
    each = [Barriers(level, float(spec.queue.buffer) - level) for level in levels.tolist()]
    shared = tuple(own for own in each if own.depth >= own.level / 4 and spec.shares_paths)
    return [group for group in (shared, *((own,) for own in each[len(shared) :])) if group]
