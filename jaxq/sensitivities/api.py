"""The verb `sensitivity`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxq.asymptotics.evaluation import check_has_formula
from jaxq.asymptotics.surrogate import surrogate_for
from jaxq.display import Shown, doubt_rows
from jaxq.errors import InputError
from jaxq.estimation.api import checked_rule, checked_run
from jaxq.estimation.driver import Driver
from jaxq.model import Estimate, Measure, Queue, check_one_level, check_stable, checked_question, in_its_units
from jaxq.sensitivities.allocation import Allocation, secant, unmeasured
from jaxq.sensitivities.formula import formula_elasticities
from jaxq.sensitivities.parameters import chosen, parameters_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivity(Shown):
    """By how many percent a measure grows when a parameter grows by one percent.

    Attributes:
        estimate: The measure itself. None if nothing was simulated.
        elasticities: The simulated ones with their intervals, by the parameter's name, from the largest in size down.
        formula: The `method` of `asymptotic` that was differentiated. None for a trace, or where it gives 0.
        formula_elasticities: Its elasticities.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Trace(range(1000), [400] * 1000), capacity=500, buffer=300)
        >>> print(round(jq.sensitivity(link, jq.Loss()).elasticities["buffer"].value))
        -3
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

    def _records(self) -> list[dict[str, Any]]:
        rows = {name: own._records()[0] for name, own in self.elasticities.items()}
        for name, value in (self.formula_elasticities or {}).items():
            rows.setdefault(name, {})["formula"] = value
        return [{"parameter": name} | row for name, row in rows.items()]

    def _rows(self) -> list[tuple[str, str]]:
        return self._facts() + doubt_rows(self.notes)

    def _facts(self) -> list[tuple[str, str]]:
        simulated = {
            name: [f"{own.value:+.3g} ± {own.high - own.value:.2g}" if is_measured(own) else "not measured"]
            for name, own in self.elasticities.items()
        }
        for name, value in (self.formula_elasticities or {}).items():
            simulated.setdefault(name, []).append(f"{value:+.3g} by formula")
        return [(name, "; ".join(texts)) for name, texts in simulated.items()]


def is_measured(elasticity: Estimate) -> bool:
    return elasticity.method != "bounds" and math.isfinite(elasticity.high - elasticity.low)


@in_its_units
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

    Parameters of laws use the score function, and the others differences on common random numbers (Asmussen and Glynn,
    2007, chapter VII).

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

    Returns:
        Each elasticity with its interval, beside that of a formula.

    Raises:
        InputError: If a name is not that of a parameter, or the measure is exactly 0.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> found = jq.sensitivity(waits, jq.Tail(20))
        >>> print({name: round(answer.value, -1) for name, answer in sorted(found.elasticities.items())})
        {'drain.mean': -10.0, 'level': -10.0, 'work.mean': 20.0}
    """
    rule, run = checked_rule(rel_error, confidence), checked_run(seed, max_seconds)
    with jax.enable_x64(True):
        question = checked_question(queue, measure)
        if queue._has_outages:
            raise InputError(
                "capacity", "one that varies has no elasticities here", "Use estimator, which has gradients"
            )
        check_stable(*question)
        check_one_level(*question, "elasticities are for one")
        asked = chosen(parameters_of(question), parameters)
        surrogate = surrogate_for(*question) if queue._is_stationary else None
        by_formula = formula_elasticities(question, surrogate, asked) if surrogate else None
        found = Sensitivity(
            estimate=None, elasticities={}, formula=surrogate if by_formula else None, formula_elasticities=by_formula
        )
        if not simulate:
            check_has_formula(queue)
            if by_formula is None:
                raise InputError("simulate", "the formula gives 0 here, so it has no elasticities", "Leave it on")
            return found

        # The strata go deep enough for this rule, and must leave most of the interval to the slopes.
        driver = Driver("sampling", keeps_sources=True)
        base = driver(*question, rule._replace(rel_error=rule.rel_error / 2), run)
        if not (base.value or base.std_error):
            raise InputError("measure", "it is exactly 0, so it has no elasticities", "Ask about a smaller size")
        if not base.std_error:
            answers = {own.name: secant(own, question, base, rule, run) for own in asked}
        elif base.reliable and driver.plan:
            answers = Allocation(question, driver.plan, base.value, by_formula or {}, rule, run).elasticities(asked)
        else:
            answers = {own.name: unmeasured() for own in asked}
    ranked = dict(sorted(answers.items(), key=lambda pair: -abs(pair[1].value)))
    return dataclasses.replace(found, estimate=base, elasticities=ranked)
