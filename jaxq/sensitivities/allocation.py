"""Gives each parameter the gradient estimator that suits it, and spends paths on whichever interval is widest."""

import contextlib
import dataclasses
import math

import numpy as np

from jaxq import progress
from jaxq.estimation.driver import Driver
from jaxq.estimation.methods.base import Plan
from jaxq.estimation.methods.stopping import StoppingRule, doubts
from jaxq.estimation.run import OutOfTime, Run
from jaxq.kernels.loop import BATCH
from jaxq.model import Estimate, z_score
from jaxq.sensitivities.gradients import (
    FIRST_BATCHES,
    FiniteDifference,
    GradientEstimator,
    Reading,
    ScoreFunction,
    first_step,
    shifts_for,
)
from jaxq.sensitivities.parameters import Parameter, Question
from jaxq.sensitivities.samples import CommonSample
from jaxq.sensitivities.scores import score_of

# Scores have no step to bias them and share their paths, so they may take this many times the paths of a difference.
_SCORE_PREFERENCE = 4.0
_WIDE_STEP, _EXACT_STEP = 0.01, 1e-5
_OUT_OF_TIME = "The time ran out. Raise max_seconds or rel_error, or name fewer parameters."


@dataclasses.dataclass
class Allocation:
    """`plan` gave the estimate `unit`. `guesses` are rough elasticities, by name."""

    question: Question
    plan: Plan
    unit: float
    guesses: dict[str, float]
    rule: StoppingRule
    run: Run
    estimators: dict[Parameter, GradientEstimator] = dataclasses.field(default_factory=dict)
    readings: dict[Parameter, Reading] = dataclasses.field(default_factory=dict)

    def elasticities(self, parameters: list[Parameter]) -> dict[str, Estimate]:
        with contextlib.suppress(OutOfTime):
            self._begin(parameters)
            while waiting := [own for own in parameters if self._wanted(self.readings[own]) > 1]:
                worst = max(waiting, key=lambda own: self._wanted(self.readings[own]))
                growth = min(max(1.15 * self._wanted(self.readings[worst]), 1.3), 4.0)
                self._read(worst, 2 * math.ceil(growth * self.readings[worst].batches / 2))
        return {own.name: self._concluded(own) for own in parameters}

    def _begin(self, parameters: list[Parameter]) -> None:
        scores = {own: score for own in parameters if (score := score_of(own, self.question, self.plan))}
        centre = CommonSample(self.plan, self.run, self.unit, list(scores.values()))
        centre.extend_to(FIRST_BATCHES)
        while doubts(centre.moments.total, 4 * self.rule.relative_std_error):
            centre.extend_to(2 * len(centre))
        first, change = len(centre), math.sqrt(self.rule.rel_error / 2)
        for column, own in enumerate(scores, start=1):
            self.estimators[own] = ScoreFunction(centre, column, scores[own].bias)
            self._read(own, first)
        for own in parameters:
            guess = self.guesses.get(own.name, 1.0)
            if reading := self.readings.get(own):
                guess = float(np.clip(guess, reading.value - reading.noise, reading.value + reading.noise))
                # At worst the two sides of a difference are independent.
                rival = centre.moments.total.relative_error / first_step(change, guess)
                if self._wanted(reading) < 4 or reading.noise**2 < _SCORE_PREFERENCE * rival**2:
                    continue
            self.estimators[own] = FiniteDifference(own, self.question, centre, self._sample_for, change, guess)
            self._read(own, first)

    def _read(self, parameter: Parameter, batches: int) -> None:
        progress.report(f"{parameter.name}: {batches * BATCH:,} paths")
        self.readings[parameter] = self.estimators[parameter].read(batches)

    def _sample_for(self, question: Question) -> CommonSample:
        if not (plan := self.plan.moved(*question)):
            (driver := Driver("sampling", keeps_sources=True))(*question, self.rule, self.run)
            if not (plan := driver.plan):
                raise OutOfTime
        return CommonSample(plan, self.run, self.unit)

    def _wanted(self, reading: Reading) -> float:
        """How many times its paths a reading needs. More are not wanted where they could not meet the stopping rule."""
        allowed = self.rule.relative_std_error * reading.scale
        if reading.doubt > 0.9 * allowed:
            return (2 * reading.noise / reading.doubt) ** 2
        return reading.noise**2 / (allowed**2 - reading.doubt**2) * (1 if reading.is_even else 4)

    def _concluded(self, parameter: Parameter) -> Estimate:
        if not (reading := self.readings.get(parameter)):
            return unmeasured()
        estimator, notes = self.estimators[parameter], []
        if self._wanted(reading) > 1:
            notes = [_OUT_OF_TIME]
        elif reading.std_error > self.rule.relative_std_error * reading.scale:
            notes = [estimator.obstacle]
        return _estimate(reading.value, reading.std_error, self.rule, notes, estimator.method, reading.batches * BATCH)


def unmeasured() -> Estimate:
    notes = ("The time ran out before it was simulated, so nothing is known of it. Raise max_seconds.",)
    return Estimate(
        value=0.0, low=-math.inf, high=math.inf, std_error=math.inf, reliable=False, notes=notes, method="bounds"
    )


def secant(parameter: Parameter, question: Question, base: Estimate, rule: StoppingRule, run: Run) -> Estimate:
    """For a measure with no random numbers. A replay is a staircase and a solver has errors, so their step is wide."""
    shifts = shifts_for(parameter, question, _EXACT_STEP if base.method == "exact" else _WIDE_STEP)
    answers = [Driver("sampling")(*parameter.moved(question, shift), rule, run) for shift in shifts]
    value = (answers[1].value - answers[0].value) / (shifts[1] - shifts[0]) / base.value
    return _estimate(float(value), 0.0, rule, list(base.notes), base.method, 0)


def _estimate(
    value: float, std_error: float, rule: StoppingRule, notes: list[str], method: str, paths: int
) -> Estimate:
    reach = z_score(rule.confidence) * std_error
    return Estimate(
        value=value,
        low=value - reach,
        high=value + reach,
        std_error=std_error,
        reliable=not notes,
        notes=tuple(notes),
        method=method,
        paths=paths,
    )
