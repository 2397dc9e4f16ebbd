"""Cross-entropy tuning: fit a twist to the paths that succeed, at a level that rises towards the one asked for."""

import math
from typing import NamedTuple

import numpy as np

from jaxq import progress
from jaxq.estimation.evidence import Evidence
from jaxq.estimation.problem import Corridor, TunableProblem
from jaxq.estimation.run import Bookmark, Run
from jaxq.estimation.sampling import sample
from jaxq.estimation.twists import Twists, effective_number, fit, mix, single
from jaxq.kernels.passage import BATCH

_DEFENSIVE_SHARE = 0.2
_HEDGED_SHARE = 0.35
_TIMING_SHARES = 0.48, 0.07, 0.25, 0.2
_BATCHES = 2
_TEMPERED_NUMBER = 100
_ENOUGH_TO_RISE = 40
_ENOUGH_TO_FINISH = 300
_MOST_ROUNDS = 4


class Stage(NamedTuple):
    """A corridor, the twist tuned for it, that twist with its defences, and what the last round found and cost."""

    corridor: Corridor
    tuned: Twists
    proposal: Twists
    pilot: Evidence
    steps_per_path: float


def climb(problem: TunableProblem, top: Corridor, run: Run, warm: Twists | None = None) -> list[Stage]:
    """Stages at doubling levels, ending in `top`. `warm` is the twist of a similar problem, to try first."""
    if warm is not None and warm.suits(problem.nominal()):
        stage = tune(problem, top, warm, run, rounds=1)
        if stage.pilot.effective_number >= _TEMPERED_NUMBER:
            return [stage]
    stages: list[Stage] = []
    # A jump straight to a high level can lock onto a way to overflow that is orders of magnitude too rare.
    for halvings in range(math.ceil(math.log2(max(top.level / problem.burst, 1.0))), -1, -1):
        rung = Corridor(top.level / 2**halvings, max(top.depth / 2**halvings, min(top.depth, problem.dip)))
        start = stages[-1].tuned if stages else problem.opening()
        stages.append(tune(problem, rung, start, run, _ENOUGH_TO_RISE if halvings else _ENOUGH_TO_FINISH))
    return stages


def tune(
    problem: TunableProblem,
    corridor: Corridor,
    tuned: Twists,
    run: Run,
    enough: float = _ENOUGH_TO_RISE,
    rounds: int = _MOST_ROUNDS,
) -> Stage:
    """Refits until the effective number of paths is `enough`."""
    progress.report(f"tuning at level {corridor.level:.4g}" + f", depth {corridor.depth:.4g}" * (corridor.depth > 0))
    defences, bookmark = problem.defences(corridor), Bookmark(run, "tune", corridor, enough, rounds)
    if state := bookmark.state:
        tuned, pilot, cost = single(state["factors"], state["settings"]), Evidence(), state["events_per_path"]
        pilot.restore(state["pilot"])
    else:
        tuned, pilot, cost = _refitted(problem, corridor, tuned, defences, run, enough, rounds)
        bookmark.keep(factors=tuned.factors[0], settings=tuned.settings[0], pilot=pilot.state(), events_per_path=cost)
    proposal = _defended(problem, corridor, tuned, defences).up_to(corridor.level, corridor.depth)
    return Stage(corridor, tuned, proposal, pilot, cost)


def _refitted(
    problem: TunableProblem, corridor: Corridor, tuned: Twists, defences: Twists, run: Run, enough: float, rounds: int
) -> tuple[Twists, Evidence, float]:
    number = 0.0
    paths: list[np.ndarray] = []
    weights: list[np.ndarray] = []
    for _ in range(rounds):
        steps_before, pilot, proposal = run.steps, Evidence(), _defended(problem, corridor, tuned, defences)
        batches = [hits for (hits,) in sample(problem, [corridor], proposal, _BATCHES, run, features=True)]
        log_values = np.concatenate([hits.log_values for hits in batches])
        pilot.add(_BATCHES * BATCH, log_values)
        if len(log_values) < 2:
            continue
        # Rounds are pooled, each in proportion to how much it knows.
        own = tempered(log_values)
        weights.append(own * own.sum() / np.square(own).sum())
        paths += [hits.features for hits in batches if hits.features is not None]
        tuned = fit(np.concatenate(paths), np.concatenate(weights), problem.walk.rows, problem.dials)
        if (number := number + pilot.effective_number) >= enough:
            break
    return tuned, pilot, (run.steps - steps_before) / pilot.paths


def _defended(problem: TunableProblem, corridor: Corridor, tuned: Twists, defences: Twists) -> Twists:
    if corridor.depth == 0 and problem.rows and problem.takes_one_long_draw:
        # That draw is either a first or a later one. A twist fitted to both cases seldom draws the second.
        is_first, factors = np.array([[row.is_excess] for row in problem.rows]), tuned.factors[0]
        early, late = np.where(is_first, factors, 1.0), np.where(is_first, 1.0, factors)
        # Near full load S lingers, before that draw or after one that nearly did. That takes milder twists.
        timings = (single(own, tuned.settings[0]) for own in (factors, early, late, np.sqrt(late)))
        tuned = mix(*zip(_TIMING_SHARES, timings, strict=True))
    if np.any((hedge := problem.dials.hedged(tuned.settings[0])) != tuned.settings[0]):
        tuned = mix((1 - _HEDGED_SHARE, tuned), (_HEDGED_SHARE, single(tuned.factors[0], hedge)))
    return mix((1 - _DEFENSIVE_SHARE, tuned), (_DEFENSIVE_SHARE, defences))


def tempered(log_values: np.ndarray) -> np.ndarray:
    """The weights to a power of at most 1, so that a few paths cannot decide the fit."""
    power, wanted = 1.0, min(_TEMPERED_NUMBER, len(log_values) / 2)
    while effective_number(weights := np.exp(power * (log_values - log_values.max()))) < wanted:
        power *= 0.85
    return weights
