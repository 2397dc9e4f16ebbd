"""The verb `sensitivity`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxq.asymptotics.evaluation import check_has_formula
from jaxq.asymptotics.guide import guide_for
from jaxq.display import Shown, doubt_rows
from jaxq.errors import InputError
from jaxq.estimation.estimator import Estimator
from jaxq.estimation.verb import checked_goal, checked_run
from jaxq.model.estimate import Estimate
from jaxq.model.measures import Measure, level_of
from jaxq.model.questions import check_stable, checked_question
from jaxq.model.queues import Queue, trace_of
from jaxq.sensitivities.formula import formula_elasticities
from jaxq.sensitivities.parameters import chosen, parameters_of
from jaxq.sensitivities.simulated import Survey, secant, unmeasured


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivity(Shown):
    """By how many percent a measure grows when a parameter grows by one percent.

    Attributes:
        estimate: The measure itself. None if nothing was simulated.
        elasticities: The simulated ones with their intervals, by the parameter's name, from the largest in size down.
        formula: The `method` of `asymptotic` that was differentiated. None for a trace, or where it gives 0.
        formula_elasticities: Its elasticities.
    """

    estimate: Estimate | None
    elasticities: dict[str, Estimate]
    formula: str | None
    formula_elasticities: dict[str, float] | None

    @property
    def reliable(self) -> bool:
        """Whether every interval is as narrow as was asked and can be trusted."""
        return not self.notes

    @property
    def notes(self) -> tuple[str, ...]:
        """Which are not, and why."""
        names: dict[str, list[str]] = {}
        for name, answer in self.elasticities.items():
            for note in answer.notes:
                names.setdefault(note, []).append(name)
        return tuple(f"{', '.join(affected)}: {note}" for note, affected in names.items())

    def _rows(self) -> list[tuple[str, str]]:
        return self._facts() + doubt_rows(self.notes)

    def _facts(self) -> list[tuple[str, str]]:
        simulated = {
            name: [f"{own.value:+.3g} ± {own.high - own.value:.2g}"] for name, own in self.elasticities.items()
        }
        for name, value in (self.formula_elasticities or {}).items():
            simulated.setdefault(name, []).append(f"{value:+.3g} by formula")
        return [(name, "; ".join(texts)) for name, texts in simulated.items()]


def sensitivity(
    queue: Queue,
    measure: Measure,
    *,
    parameters: str | Sequence[str] | None = None,
    simulate: bool = True,
    rel_error: float = 0.1,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 300.0,
) -> Sensitivity:
    """The elasticity, d log(measure) / d log(parameter), to each real parameter of the queue and the measure.

    Args:
        queue: The queue.
        measure: What to differentiate, at one level.
        parameters: Their names, such as "capacity", "traffic.on.alpha" or "traffic[1].rate", or the start of some,
            such as "traffic.on". By default all that are neither 0 nor infinite. A lognormal's "mu" stands for its
            median, e^mu. When one chance in a mixture or a D-BMAP grows, the others shrink in proportion.
        simulate: If False, only differentiate the formula, which is quick but can be far off.
        rel_error: Run until each half-width is this share of the elasticity, or of 1 if that is larger.
        confidence: The probability that each interval holds the true value.
        seed: The same seed gives the same answer, unless the time runs out.
        max_seconds: Stop after this long with what is known.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> found = jq.sensitivity(waits, jq.Tail(20))
        >>> print({name: round(answer.value, -1) for name, answer in sorted(found.elasticities.items())})
        {'drain.mean': -10.0, 'level': -10.0, 'work.mean': 20.0}
    """
    goal, run = checked_goal(rel_error, confidence), checked_run(seed, max_seconds)
    with jax.enable_x64(True):
        question = checked_question(queue, measure)
        check_stable(*question)
        if np.ndim(level_of(*question)):
            raise InputError("measure", "it has an array of levels, and elasticities are for one", "Give one level")
        asked = chosen(parameters_of(question), parameters)
        guide = None if trace_of(queue) else guide_for(*question)
        by_formula = formula_elasticities(question, guide, asked) if guide else None
        found = Sensitivity(
            estimate=None, elasticities={}, formula=guide if by_formula else None, formula_elasticities=by_formula
        )
        if not simulate:
            check_has_formula(queue)
            if by_formula is None:
                raise InputError("simulate", "the formula gives 0 here, so it has no elasticities", "Leave it on")
            return found

        # The closure is made deep enough for this goal, and must leave most of the interval to the slopes.
        estimator, guesses = Estimator(), by_formula or {}
        base = estimator(*question, goal._replace(rel_error=goal.rel_error / 2), run)
        if not base.value and base.method in ("exact", "replay"):
            raise InputError("measure", "it is exactly 0, so it has no elasticities", "Ask about a smaller size")
        if base.method in ("exact", "replay"):
            answers = {own.name: secant(own, question, base, goal, run) for own in asked}
        elif base.reliable and estimator.plan:
            answers = Survey(question, estimator.plan, base.value, guesses, goal, run).elasticities(asked)
        else:
            answers = {own.name: unmeasured(guesses.get(own.name, 0.0)) for own in asked}
    ranked = dict(sorted(answers.items(), key=lambda pair: -abs(pair[1].value)))
    return dataclasses.replace(found, estimate=base, elasticities=ranked)
