"""Gives each parameter the gauge that suits it, and spends paths on whichever interval is widest."""

import contextlib
import dataclasses
import math

import numpy as np

from jaxq import progress
from jaxq.estimation.estimator import Estimator
from jaxq.estimation.plans import Plan
from jaxq.estimation.run import OutOfTime, Run
from jaxq.estimation.stopping import Goal
from jaxq.kernels.passage import BATCH
from jaxq.model.estimate import Estimate, z_score
from jaxq.sensitivities.gauges import FIRST_BATCHES, DifferenceGauge, Gauge, Reading, ScoreGauge, first_step, shifts_for
from jaxq.sensitivities.parameters import Parameter, Question
from jaxq.sensitivities.scores import score_of
from jaxq.sensitivities.tracks import Track

# Scores have no step to bias them and share their paths, so they may take this many times the paths of a difference.
_SCORE_PREFERENCE = 4.0
_REPLAY_STEP, _EXACT_STEP = 0.01, 1e-5
_OUT_OF_TIME = "The time ran out. Raise max_seconds or rel_error, or name fewer parameters."


@dataclasses.dataclass
class Survey:
    """`plan` gave the estimate `unit`. `guesses` are rough elasticities, by name."""

    question: Question
    plan: Plan
    unit: float
    guesses: dict[str, float]
    goal: Goal
    run: Run
    gauges: dict[Parameter, Gauge] = dataclasses.field(default_factory=dict)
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
        centre = Track(self.plan, self.run, self.unit, list(scores.values()))
        centre.extend_to(FIRST_BATCHES)
        while centre.ledger.total.doubts(4 * self.goal.relative_std_error):
            centre.extend_to(2 * len(centre))
        first, change = len(centre), math.sqrt(self.goal.rel_error / 2)
        for column, own in enumerate(scores, start=1):
            self.gauges[own] = ScoreGauge(centre, column, scores[own].bias)
            self._read(own, first)
        for own in parameters:
            guess = self.guesses.get(own.name, 1.0)
            if reading := self.readings.get(own):
                guess = float(np.clip(guess, reading.value - reading.noise, reading.value + reading.noise))
                # At worst the two sides of a difference are independent.
                rival = centre.ledger.total.relative_error / first_step(change, guess)
                if self._wanted(reading) < 4 or reading.noise**2 < _SCORE_PREFERENCE * rival**2:
                    continue
            self.gauges[own] = DifferenceGauge(own, self.question, centre, self._track_for, change, guess)
            self._read(own, first)

    def _read(self, parameter: Parameter, batches: int) -> None:
        progress.report(f"{parameter.name}: {batches * BATCH:,} paths")
        self.readings[parameter] = self.gauges[parameter].read(batches)

    def _track_for(self, question: Question) -> Track:
        if not (plan := self.plan.moved(*question)):
            (estimator := Estimator())(*question, self.goal, self.run)
            if not (plan := estimator.plan):
                raise OutOfTime
        return Track(plan, self.run, self.unit)

    def _wanted(self, reading: Reading) -> float:
        """How many times its paths a reading needs. More are not wanted where they could not meet the goal."""
        allowed = self.goal.relative_std_error * reading.scale
        if reading.doubt > 0.9 * allowed:
            return (2 * reading.noise / reading.doubt) ** 2
        return reading.noise**2 / (allowed**2 - reading.doubt**2) * (1 if reading.is_even else 4)

    def _concluded(self, parameter: Parameter) -> Estimate:
        if not (reading := self.readings.get(parameter)):
            return unmeasured(self.guesses.get(parameter.name, 0.0))
        gauge, notes = self.gauges[parameter], []
        if self._wanted(reading) > 1:
            notes = [_OUT_OF_TIME]
        elif reading.std_error > self.goal.relative_std_error * reading.scale:
            notes = [gauge.obstacle]
        return _estimate(reading.value, reading.std_error, self.goal, notes, gauge.method, reading.batches * BATCH)


def unmeasured(guess: float) -> Estimate:
    notes = ("The time ran out before it was simulated, so the value is only a formula's. Raise max_seconds.",)
    return Estimate(
        value=guess, low=-math.inf, high=math.inf, std_error=math.inf, reliable=False, notes=notes, method="formula"
    )


def secant(parameter: Parameter, question: Question, base: Estimate, goal: Goal, run: Run) -> Estimate:
    """For a measure that needs no random numbers. A replay is a staircase, so its step is wide."""
    shifts = shifts_for(parameter, question, _REPLAY_STEP if base.method == "replay" else _EXACT_STEP)
    answers = [Estimator()(*parameter.moved(question, shift), goal, run) for shift in shifts]
    value = (answers[1].value - answers[0].value) / (shifts[1] - shifts[0]) / base.value
    return _estimate(float(value), 0.0, goal, list(base.notes), base.method, 0)


def _estimate(value: float, std_error: float, goal: Goal, notes: list[str], method: str, paths: int) -> Estimate:
    reach = z_score(goal.confidence) * std_error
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
