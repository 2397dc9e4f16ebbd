"""Estimates by the hazard twist: one mixture over every level and every stratum of depth."""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxq.estimation.closure import LARGEST_RATIO, Closure, Ledger, closure_for, disagreement
from jaxq.estimation.evidence import Evidence
from jaxq.estimation.polishing import polished, repays_polish
from jaxq.estimation.problem import Corridor, TunableProblem
from jaxq.estimation.run import OutOfTime, Run
from jaxq.estimation.stopping import Goal, gather, shortcomings
from jaxq.estimation.tuning import Stage, climb, tune
from jaxq.estimation.twists import Twists, mix

_LEAST_SHARE = 0.02


class Solution(NamedTuple):
    """A ledger for each corridor, the twist tuned for the top one, the whole mixture, and where its strata end."""

    ledgers: list[Ledger]
    tuned: Twists
    proposal: Twists
    depths: tuple[float, ...]


def solve(problem: TunableProblem, goal: Goal, run: Run, warm: Twists | None, *, is_plain: bool) -> Solution:
    """Levels that the paths for the top one leave unfinished start again."""
    strata = _Strata(problem, goal, run, is_plain)
    ledgers = strata.solve(warm)
    left = [index for index, ledger in enumerate(ledgers[:-1]) if shortcomings(ledger, goal)]
    if left:
        with contextlib.suppress(OutOfTime):
            rest = dataclasses.replace(problem, corridors=tuple(problem.corridors[index] for index in left))
            for index, ledger in zip(left, solve(rest, goal, run, None, is_plain=is_plain).ledgers, strict=True):
                if not shortcomings(ledger, goal) or ledger.relative_error < ledgers[index].relative_error:
                    ledgers[index] = ledger
    depths = tuple(stage.corridor.depth for stage in strata.stages)
    return Solution(ledgers, strata.stages[0].tuned, strata.mixture(ledgers[-1].closure), depths)


@dataclasses.dataclass
class _Strata:
    """The stages for the lower levels, and those for the top level at doubling depths."""

    problem: TunableProblem
    goal: Goal
    run: Run
    is_plain: bool
    is_polished: bool = False
    lower: list[Stage] = dataclasses.field(default_factory=list)
    stages: list[Stage] = dataclasses.field(default_factory=list)

    def solve(self, warm: Twists | None) -> list[Ledger]:
        """A ledger for each corridor. Raises `OutOfTime` if the time ends before there is any."""
        self._begin(warm)
        while self._is_too_shallow():
            self._deepen()
        ledgers = self._gather()
        with contextlib.suppress(OutOfTime):
            while ledgers[-1].needs_depth(self.goal.relative_std_error):
                self._deepen()
                deeper = self._gather()
                ledgers = min(ledgers, deeper, key=lambda found: found[-1].relative_error)
                self.run.check_time()
                ledgers = deeper
        return ledgers

    def _begin(self, warm: Twists | None) -> None:
        corridors = self.problem.corridors
        top = corridors[-1]
        depth = max(top.level / 4, self.problem.dip) + 1.25 * max(self.problem.sinking, 0.0) * self.problem.least_time
        first = Corridor(top.level, self._depth_or_all(depth, 3))
        if self.is_plain:
            self.stages = [self._plain(first)]
            return
        *rungs, stage = climb(self.problem, first, self.run, warm if len(corridors) == 1 else None)
        self.lower = [rung for rung in rungs if rung.corridor.level >= corridors[0].level]
        self.stages = [stage]
        if self._needs_polish(stage.pilot):
            self._polish(stage.pilot)

    def _needs_polish(self, evidence: Evidence) -> bool:
        return not (self.is_plain or self.is_polished) and repays_polish(evidence, self.goal.relative_std_error)

    def _polish(self, evidence: Evidence) -> None:
        stage = self.stages[0]._replace(pilot=evidence)
        self.stages[0], self.is_polished = polished(self.problem, stage, self.goal.relative_std_error, self.run), True

    def _deepen(self) -> None:
        level, depth, _ = self.stages[-1].corridor
        corridor = Corridor(level, self._depth_or_all(2 * depth, 1), depth)
        stage = (
            self._plain(corridor) if self.is_plain else tune(self.problem, corridor, self.stages[-1].tuned, self.run)
        )
        self.stages.append(stage)

    def _depth_or_all(self, depth: float, margin: float) -> float:
        """A stratum that comes near the floor, or near what the horizon allows, takes in all the rest."""
        return self._deepest if margin * depth >= min(self._deepest, self.problem.deepest_sink / 2) else depth

    def _plain(self, corridor: Corridor) -> Stage:
        nominal = self.problem.nominal()
        pilot = tune(self.problem, corridor, nominal, self.run, rounds=1)
        return pilot._replace(tuned=nominal, proposal=nominal.up_to(corridor.level, corridor.depth))

    @property
    def _deepest(self) -> float:
        return max(corridor.depth for corridor in self.problem.corridors)

    def _closure(self, corridor: Corridor) -> Closure | None:
        return closure_for(self.problem, corridor, [stage.corridor.depth for stage in self.stages])

    def _is_too_shallow(self) -> bool:
        """Judged from the tuning runs, so that the estimate seldom has to start again."""
        level, depth, _ = self.stages[-1].corridor
        if depth >= self._deepest:
            return False
        if len(self.stages) < 2 or not (closure := self._closure(Corridor(level, self._deepest))):
            return True
        previous, last = (stage.pilot for stage in self.stages[-2:])
        remainder = closure.last_ratio * last.mean
        allowed = self.goal.relative_std_error * (sum(stage.pilot.mean for stage in self.stages) + remainder)
        moved, noise = disagreement(closure, previous, last)
        # Unless the walk restarts, the formula's ratios are right only once the depth dwarfs the level.
        doubt = 0.0 if self.problem.restarts else remainder * (level + self.problem.dip) / (8 * depth)
        is_flat = closure.last_ratio > 0.9 * LARGEST_RATIO and remainder > allowed
        # The first stratum also holds the paths that never sink, so it is a poor test of the formula's ratios.
        is_untested = len(self.stages) < 3 and last.mean + remainder > allowed
        return is_flat or is_untested or doubt > allowed or (moved > 2 * noise and moved > allowed)

    def _gather(self) -> list[Ledger]:
        ledgers = [Ledger(self._closure(corridor)) for corridor in self.problem.corridors]

        def is_costly(top: Ledger) -> bool:
            return len(self.stages) == len(ledgers) == 1 and self._needs_polish(top.total)

        for _ in range(2):
            mixture = self.mixture(ledgers[-1].closure)
            gather(self.problem, mixture, ledgers, self.goal, self.run, hands_over=True, pauses=is_costly)
            if not (is_costly(ledgers[-1]) and shortcomings(ledgers[-1], self.goal)):
                break
            # The paths so far still count. To drop them just when they show a large weight would bias the answer.
            with contextlib.suppress(OutOfTime):
                self._polish(ledgers[-1].total)
        return ledgers

    def mixture(self, closure: Closure | None) -> Twists:
        """Paths in Neyman's proportion for the strata, and for each lower level as many as it needs by itself."""
        if self.is_plain:
            return self.stages[-1].proposal
        scales = [1.0] * len(self.stages)
        if closure:
            scales[-2:] = 1 + closure.previous_ratio / 2, 1 + closure.last_ratio
        total = sum(scale * stage.pilot.mean for scale, stage in zip(scales, self.stages, strict=True)) or 1.0
        spreads = [
            scale * _spread(stage) * stage.pilot.mean / total for scale, stage in zip(scales, self.stages, strict=True)
        ]
        costs = [math.sqrt(stage.steps_per_path) for stage in self.stages]
        effort = sum(spread * cost for spread, cost in zip(spreads, costs, strict=True))
        paths = [spread / cost * effort for spread, cost in zip(spreads, costs, strict=True)]
        least = _LEAST_SHARE * sum(paths) or 1.0
        return mix(
            *(
                (min(_spread(stage) ** 2, sum(paths) / len(self.lower)) + least, _leanest(stage.proposal))
                for stage in self.lower
            ),
            *((max(count, least), stage.proposal) for count, stage in zip(paths, self.stages, strict=True)),
        )


def _leanest(proposal: Twists) -> Twists:
    """The tuned twist and its main defences. Every twist is paid for at every level, and higher ones defend too."""
    return proposal.only(np.argsort(-proposal.shares, kind="stable")[:4])


def _spread(stage: Stage) -> float:
    """One path's standard deviation over the mean. Tuning has improved on its last round, hence the ceiling."""
    return min(max(stage.pilot.relative_error * math.sqrt(stage.pilot.paths), 0.5), 6.0)
