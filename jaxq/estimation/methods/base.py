"""The estimator interface."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from jaxq.estimation.methods.remainder import Remainder, StratifiedMoments, remainder_for
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.methods.stopping import Rounds, StoppingRule
from jaxq.estimation.modes.audit import Audit
from jaxq.estimation.modes.lower_bound import lower_bound
from jaxq.estimation.modes.search import Candidate
from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.estimation.queues.base import QueueSpec
from jaxq.estimation.queues.problem import Barriers, Problem, TunableProblem
from jaxq.estimation.run import Run
from jaxq.model import Measure, Queue, as_one_server

_NOT_RARE = 0.05


@dataclasses.dataclass
class Task:
    """Some levels of one question, which share their paths.

    Attributes:
        spec: The queue and the measure.
        all_barriers: Those of each level, from the lowest up.
        formula: Gives a rough value at the top level.
        cutoff: Jumps below it become noise. NaN for none.
        rule: When to stop.
        run: The random numbers and the time budget.
        warm: The component that was tuned for a similar question.
    """

    spec: QueueSpec
    all_barriers: tuple[Barriers, ...]
    formula: Callable[[], float]
    cutoff: float
    rule: StoppingRule
    run: Run
    warm: MixtureProposal | None = None
    _found: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def problem(self) -> TunableProblem:
        return self.spec.exit_problem(self.all_barriers, self.cutoff)

    @functools.cached_property
    def is_common(self) -> bool:
        """Whether a random walk often reaches the top level by itself, as one batch shows."""
        if not self.spec.is_random_walk or self.formula() <= _NOT_RARE / 5 * self.spec.ceiling:
            return False
        problem, (level, depth, _) = self.problem, self.all_barriers[-1]
        ((hits,),) = sample(problem, [Barriers(level, min(depth, level + problem.dip))], problem.nominal(), 1, self.run)
        return len(hits.log_values) > _NOT_RARE * hits.drawn

    def audit(self, barriers: Barriers, modes: Iterable[Candidate], *, must_sample: bool = True) -> Audit:
        """A method that has no components for the `modes` only measures their shares."""
        listed = (dataclasses.replace(mode, importance=mode.importance * must_sample) for mode in modes)
        return Audit.of(listed, lower_bound(self.spec.queue, self.spec.measure, barriers.level))

    def cached(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(self, *arguments)`, which an estimator needs both to see if it suits and to begin."""
        if (function, arguments) not in self._found:
            self.keep(function(self, *arguments), function, *arguments)
        return self._found[function, arguments]

    def keep(self, found: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self._found[function, arguments] = found

    def with_bias(self, bias: float) -> "Task":
        task = copy.copy(self)
        task.rule = self.rule.with_bias(bias)
        return task

    def only(self, kept: list[int]) -> "Task":
        task = dataclasses.replace(self, all_barriers=tuple(self.all_barriers[index] for index in kept), warm=None)
        task.problem = dataclasses.replace(self.problem, all_barriers=task.all_barriers)
        return task


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a task was done, in a form that answers its neighbours from the same random numbers.

    `depths` are where the strata end, and `tuned` is the component that cross-entropy fitted. Strata of another kind
    state their own `remainder`.
    """

    method: type["Estimator"]
    task: Task
    problem: Problem
    proposal: MixtureProposal
    depths: tuple[float, ...] = ()
    tuned: MixtureProposal | None = None
    remainder: Remainder | None = None

    def accumulator(self) -> StratifiedMoments:
        """An empty one, for the top level."""
        if not self.depths:
            return StratifiedMoments(self.remainder)
        return StratifiedMoments(remainder_for(self.task.problem, self.task.all_barriers[-1], list(self.depths)))

    def moved(self, queue: Queue, measure: Measure) -> "Plan | None":
        """For a nearby question about one level. None if this way of sampling does not suit it."""
        queue, measure = as_one_server(queue, measure)
        barriers = Barriers(level := float(measure._level(queue)), float(queue.buffer) - level)
        spec = self.task.spec.moved(queue, measure, self.problem)
        return self.method.planned(dataclasses.replace(self.task, spec=spec, all_barriers=(barriers,)), self)


class Estimator(abc.ABC):
    """One method at work on one task. Making it tunes its proposal; the driver then steps it until it is done."""

    name: ClassVar[str]
    # What it takes for the method to apply.
    needs: ClassVar[str] = ""
    # Whether it answers several levels at once.
    shares_paths: ClassVar[bool] = True

    def __init__(self, task: Task) -> None:
        self.task = task

    @classmethod
    def applies(cls, task: Task) -> bool:
        return True

    @classmethod
    def is_preferred(cls, task: Task) -> bool:
        """Whether it applies, and beats the methods that come after it. This may draw a batch."""
        return cls.applies(task)

    @classmethod
    @abc.abstractmethod
    def planned(cls, task: Task, like: Plan | None = None) -> Plan | None:
        """A plan that takes no sampling to make, as near as can be to the one that it is `like`."""

    @abc.abstractmethod
    def step(self) -> bool:
        """One round: sample, then adapt. False if no more are needed.

        Raises:
            OutOfTime: If the run ends first. The `result` then has the batches that were finished.
        """

    @abc.abstractmethod
    def result(self) -> tuple[Plan, list[StratifiedMoments]]:
        """The plan, and an accumulator for each level. Words for them are the driver's job."""


class FixedProposal(Estimator):
    """Importance sampling from a proposal that theory gives."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        plan = self.planned(task)
        assert plan is not None
        labels = self._labels(plan, task.problem.modes(task.all_barriers[-1]))
        audits = (task.audit(own, filter(None, labels.modes), must_sample=False) for own in task.all_barriers)
        by_level = [StratifiedMoments(audit=audit) for audit in audits]
        self._plan, self._rounds = plan, Rounds(plan.problem, plan.proposal, by_level, task.rule, task.run, labels)

    def _labels(self, plan: Plan, modes: list[Candidate]) -> MixtureProposal:
        """By default every path is of the likeliest mode."""
        return dataclasses.replace(plan.problem.nominal(), modes=(next(iter(modes), None),))

    def step(self) -> bool:
        self._rounds.draw()
        return self._rounds.plan_next()

    def result(self) -> tuple[Plan, list[StratifiedMoments]]:
        return self._plan, self._rounds.by_level
