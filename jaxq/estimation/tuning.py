"""Cross-entropy tuning: fit twists to the paths that succeed, at a level that rises towards the one asked for."""

import math

import numpy as np

from jaxq import progress
from jaxq.estimation.problem import Corridor, Problem
from jaxq.estimation.sampling import Run, Sample, sample
from jaxq.estimation.twists import Twists, effective_number, fit, mix

DEFENSIVE_SHARE = 0.2
_BATCHES = 2
_TEMPERED_NUMBER = 100
_ENOUGH_TO_RISE = 40
_ENOUGH_TO_FINISH = 300
_MOST_ROUNDS = 4


def tune(problem: Problem, run: Run, warm: Twists | None = None) -> Twists:
    """Twists for the problem's corridor. `warm` are those of a similar problem, to try first."""
    if warm is not None:
        tuned, number = tune_at(problem, problem.corridor, warm, run, _ENOUGH_TO_FINISH, rounds=1)
        if number >= _TEMPERED_NUMBER:
            return tuned
    tuned = problem.opening()
    # A jump straight to a high level can lock onto a way to overflow that is orders of magnitude too rare.
    for halvings in range(math.ceil(math.log2(max(problem.corridor.level / problem.burst, 1.0))), 0, -1):
        tuned, _ = tune_at(problem, problem.corridor.scaled(0.5**halvings), tuned, run, _ENOUGH_TO_RISE)
    return tune_at(problem, problem.corridor, tuned, run, _ENOUGH_TO_FINISH)[0]


def tune_at(
    problem: Problem, corridor: Corridor, tuned: Twists, run: Run, enough: float, rounds: int = _MOST_ROUNDS
) -> tuple[Twists, float]:
    """Refits until the effective number of paths is `enough`. Returns that number too."""
    progress.report(f"tuning, at {corridor.level / max(problem.corridor.level, 1e-300):.1%} of the level")
    defences, number = problem.defences(corridor), 0.0
    kept: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(rounds):
        paths, log_values = _join(list(sample(problem, corridor, defended(tuned, defences), _BATCHES, run)))
        if len(log_values) < 2:
            continue
        number += effective_number(np.exp(log_values - log_values.max()))
        # Rounds are pooled, each in proportion to how much it knows.
        weights = _tempered(log_values)
        kept.append((paths, weights * weights.sum() / np.square(weights).sum()))
        pooled = np.concatenate([paths for paths, _ in kept])
        tuned = fit(pooled, np.concatenate([weights for _, weights in kept]), problem.coins)
        if number >= enough:
            break
    return tuned, number


def defended(tuned: Twists, defences: Twists) -> Twists:
    return mix((1 - DEFENSIVE_SHARE, tuned), (DEFENSIVE_SHARE, defences))


def _join(batches: list[Sample]) -> tuple[np.ndarray, np.ndarray]:
    paths = np.concatenate([batch.features.rows(batch.hits) for batch in batches])
    return paths, np.concatenate([batch.log_values for batch in batches])


def _tempered(log_values: np.ndarray) -> np.ndarray:
    """The weights to a power of at most 1, so that a few paths cannot decide the fit."""
    power, wanted = 1.0, min(_TEMPERED_NUMBER, len(log_values) / 2)
    while effective_number(weights := np.exp(power * (log_values - log_values.max()))) < wanted:
        power *= 0.85
    return weights
