"""Samples until the interval is as narrow as was asked and its weights can be trusted, or the time is up."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxq import progress
from jaxq.estimation.closure import Ledger
from jaxq.estimation.problem import Problem
from jaxq.estimation.run import Bookmark, OutOfTime, Run
from jaxq.estimation.sampling import sample
from jaxq.estimation.twists import Twists
from jaxq.kernels.passage import BATCH
from jaxq.model.estimate import Estimate, z_score

_FIRST_BATCHES = 4


class Goal(NamedTuple):
    """The half-width of the interval over the value, and the interval's confidence.

    A relative `bias` that is allowed for counts as one more standard error.
    """

    rel_error: float
    confidence: float
    bias: float = 0.0

    @property
    def relative_std_error(self) -> float:
        return self.rel_error / z_score(self.confidence)


def gather(
    problem: Problem,
    twists: Twists,
    ledgers: list[Ledger],
    goal: Goal,
    run: Run,
    *,
    hands_over: bool = False,
    pauses: Callable[[Ledger], bool] = lambda _: False,
) -> list[Ledger]:
    """Fills each corridor's ledger until it meets the goal. Rounds are sized from the data alone, so a seed repeats.

    With `hands_over`, lower levels get only one more round once the top one has met the goal. It also returns
    between two rounds if the top ledger `pauses` it.
    """
    closures = [[f"{figure:.6g}" for figure in ledger.closure or ()] for ledger in ledgers]
    bookmark = Bookmark(run, "gather", type(problem).__name__, problem.corridors, closures, goal)
    turn = _Round(_FIRST_BATCHES, list(range(len(ledgers))), 0)
    if bookmark.state:
        turn = _Round(**bookmark.state["round"])
        for ledger, states in zip(ledgers, bookmark.state["ledgers"], strict=True):
            for part, state in zip(ledger.parts, states, strict=True):
                part.restore(state)
    with contextlib.suppress(OutOfTime):
        while turn.batches or (
            not pauses(ledgers[-1]) and (turn := _next_round(turn, ledgers, goal, hands_over)).batches
        ):
            corridors = [problem.corridors[index] for index in turn.unfinished]
            proposal = twists.only(twists.reach[:, 0] >= corridors[0].level)
            for found in sample(problem, corridors, proposal, turn.batches, run):
                for index, hits in zip(turn.unfinished, found, strict=True):
                    ledgers[index].add(hits)
                turn = turn._replace(batches=turn.batches - 1)
                bookmark.keep(round=turn._asdict(), ledgers=[[part.state() for part in own.parts] for own in ledgers])
                worst = _worst(turn, ledgers)
                width = min(worst.relative_error * z_score(goal.confidence), 9.99)
                progress.report(f"{worst.total.mean:.3g} ±{width:.1%} after {worst.total.paths:,} paths")
    return ledgers


class _Round(NamedTuple):
    """The batches still to draw, the ledgers that they are for, and the rounds since the top one met the goal."""

    batches: int
    unfinished: list[int]
    lagging: int


def _next_round(last: _Round, ledgers: list[Ledger], goal: Goal, hands_over: bool) -> _Round:
    """It has no batches if it is time to stop."""
    unfinished, worst = (
        [index for index in last.unfinished if shortcomings(ledgers[index], goal)],
        _worst(last, ledgers),
    )
    if not unfinished or ledgers[-1].needs_depth(goal.relative_std_error):
        return last
    # These twists serve the top level. One that lags far behind it is better off with a run of its own.
    lagging = last.lagging + (hands_over and unfinished[-1] < len(ledgers) - 1)
    nearest = min(ledgers[index].relative_error for index in unfinished)
    if lagging > 1 or (lagging and nearest > 2 * goal.relative_std_error):
        return last
    # Aim past the goal. Creeping up on it would stop most often just when the variance is underestimated.
    pace = ledgers[-1] if hands_over and not lagging else worst
    growth = min(max(1.15 * (pace.relative_error / goal.relative_std_error) ** 2, 1.3), 4.0)
    return _Round(2 * math.ceil((growth - 1) * worst.total.paths / BATCH / 2), unfinished, lagging)


def _worst(turn: _Round, ledgers: list[Ledger]) -> Ledger:
    return max((ledgers[index] for index in turn.unfinished), key=lambda ledger: ledger.relative_error)


def ran_out(remedy: str) -> list[str]:
    """The note for a run that stopped short. One that was interrupted says that instead."""
    return [] if progress.interruption.is_set() else [f"The time ran out. {remedy}"]


def shortcomings(ledger: Ledger, goal: Goal) -> list[str]:
    """Why `ledger` does not meet `goal`."""
    found = ledger.total.doubts(max(goal.relative_std_error, ledger.relative_error))
    if ledger.needs_depth(goal.relative_std_error):
        found.insert(0, "Backlogs that build up over longer times than were simulated are not yet pinned down.")
    if goal.relative_std_error < ledger.relative_error < math.inf:
        width = ledger.relative_error * z_score(goal.confidence)
        found.insert(0, f"The interval is ±{width:.1%}, and ±{goal.rel_error:.1%} was asked for.")
    return found


def conclude(ledger: Ledger, goal: Goal, ceiling: float, method: str) -> Estimate:
    """The estimate, from a ledger in which some path succeeded."""
    notes = shortcomings(ledger, goal)
    value, std_error = min(ledger.total.mean, ceiling), ledger.total.mean * math.hypot(ledger.relative_error, goal.bias)
    reach = z_score(goal.confidence) * std_error
    return Estimate(
        value=value,
        low=max(value - reach, 0.0),
        high=min(value + reach, ceiling),
        std_error=std_error,
        reliable=not notes,
        notes=(*notes, *ran_out("Raise max_seconds or rel_error.")) if notes else (),
        method=method,
        paths=ledger.total.paths,
    )
