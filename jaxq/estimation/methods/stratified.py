"""Stratified sampling by the depth to which a path sinks, with one mixture over every level and stratum."""

import abc
import dataclasses
import itertools
import math
from typing import ClassVar

import numpy as np

from jaxq.estimation.methods.base import Estimator, Plan, Task
from jaxq.estimation.methods.cross_entropy import ENOUGH_TO_RISE, MOST_SPREAD, Stage, multilevel, tune
from jaxq.estimation.methods.refit import refitted_mixture, repays_refit
from jaxq.estimation.methods.remainder import LARGEST_RATIO, Remainder, StratifiedMoments, disagreement, remainder_for
from jaxq.estimation.methods.stopping import Rounds, StoppingRule, shortcomings
from jaxq.estimation.modes.audit import Audit, matters
from jaxq.estimation.modes.curves import are_served, searched_levels
from jaxq.estimation.proposals.mixture import MixtureProposal, mix
from jaxq.estimation.queues.problem import Barriers
from jaxq.kernels.accumulators import WeightMoments

_LEAST_SHARE = 0.02
# Of a lower level's paths, for each mode that matters. With fewer, the level would wait for its audit.
_AUDITED_SHARE = 0.04
# The search can be far too high, and a stratum that holds more of the answer than this shows in its pilot.
_MOST_UNSEEN = 0.1
# Under a power tail, a stratum at a few times the level is at most this many times the one before.
_MOST_GROWTH = 1.2


class Stratified(Estimator):
    """It has a stage for the top level at each of the doubling depths, and some for the `lower` levels."""

    # Whether it draws paths for each mode.
    has_components: ClassVar[bool] = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.problem, self.rule, self.run = task.problem, task.rule, task.run
        self.problem.begin_compiling()
        top = task.all_barriers[-1]
        depth = max(top.level / 4, self.problem.dip) + 1.25 * max(self.problem.sinking, 0.0) * self.problem.least_time
        *lower, first = self._first_stages(Barriers(top.level, self._depth_or_all(depth, 3)))
        self.lower = [stage for stage in lower if stage.barriers.level >= task.all_barriers[0].level]
        self.stages, self._is_refitted = [first], False
        if self._needs_refit(first.pilot):
            self._refit(first.pilot)
        while self._is_too_shallow():
            self._deepen()
        self._rounds = self._afresh({})
        self._shallower = self._rounds.by_level

    @classmethod
    def planned(cls, task: Task, like: Plan | None = None) -> Plan | None:
        if not (like and like.proposal.suits(task.problem.nominal())):
            return None
        # Whatever went as far as the old floor goes as far as the new one.
        floor = like.task.all_barriers[-1].depth
        reach = np.where(like.proposal.reach >= [0.0, floor], np.inf, like.proposal.reach)
        depths = tuple(math.inf if depth >= floor else depth for depth in like.depths)
        proposal = task.problem.narrowed(dataclasses.replace(like.proposal, reach=reach))
        return Plan(cls, task, task.problem, proposal, depths)

    def step(self) -> bool:
        self._rounds.draw()
        by_level = self._rounds.by_level
        if len(self.stages) == len(by_level) == 1 and self._needs_refit(by_level[0].total):
            if not shortcomings(by_level[0], self.rule):
                return False
            # The paths so far still count. To drop them just when they show a large weight would bias the answer.
            self._refit(by_level[0].total)
            self._rounds = dataclasses.replace(self._rounds, mixture=self.mixture(by_level[0].remainder))
        elif not self._rounds.plan_next():
            self._shallower = by_level
            if not by_level[-1].needs_depth(self.rule.relative_std_error):
                return False
            self._deepen()
            finished = {index: own for index, own in enumerate(by_level) if not shortcomings(own, self.rule)}
            self._rounds = self._afresh({} if self.run.is_of_version_1 else finished)
        return True

    def result(self) -> tuple[Plan, list[StratifiedMoments]]:
        """If the time ran out, the strata before the last may have known more."""
        by_level = min(self._rounds.by_level, self._shallower, key=lambda found: found[-1].relative_error)
        mixture, depths = self.mixture(by_level[-1].remainder), tuple(stage.barriers.depth for stage in self.stages)
        return Plan(type(self), self.task, self.problem, mixture, depths, self.stages[0].tuned), by_level

    @abc.abstractmethod
    def mixture(self, remainder: Remainder | None) -> MixtureProposal:
        """The proposal for all the stages together."""

    @abc.abstractmethod
    def _first_stages(self, top: Barriers) -> list[Stage]:
        """They end in the one for `top`."""

    @abc.abstractmethod
    def _stage(self, barriers: Barriers) -> Stage:
        """For a deeper stratum."""

    def _needs_refit(self, moments: WeightMoments) -> bool:
        return False

    def _refit(self, moments: WeightMoments) -> None:
        stage = self.stages[0]._replace(pilot=moments)
        self.stages[0] = refitted_mixture(self.problem, stage, self.rule.relative_std_error, self.run)
        self._is_refitted = True

    def _afresh(self, finished: dict[int, StratifiedMoments]) -> Rounds:
        """Levels that are `finished` stay so."""
        searched = searched_levels(self.problem)
        by_level = [
            finished.get(index) or StratifiedMoments(self._remainder(own), audit=self._audit(own, searched[own.level]))
            for index, own in enumerate(self.problem.all_barriers)
        ]
        mixture = self.mixture(by_level[-1].remainder)
        is_doubtful = self.has_components and self.problem.has_coarse_twists
        cost = max(stage.steps_per_path for stage in self.stages) if is_doubtful else math.inf
        return Rounds(self.problem, mixture, by_level, self.rule, self.run, self._labels(), True, cost)

    def _audit(self, barriers: Barriers, searched: float) -> Audit:
        """A level has the modes of the first stage that reaches it, and the top one those of every stratum.

        If they will not do for those of the level that is `searched` for it, it has the latter.
        """
        stages = [own for own in self.lower if own.barriers.level >= searched][:1] or self.stages
        if self.has_components and searched < stages[0].barriers.level:
            needed = self.problem.modes(Barriers(searched, barriers.depth))
            if not are_served(needed, self.problem.modes(stages[0].barriers), self.rule.relative_std_error):
                return self.task.audit(barriers, needed)
        total = sum(own.pilot.mean for own in stages)
        modes = (
            dataclasses.replace(mode, importance=mode.importance * (own.pilot.mean / total if total else 1.0))
            for own in stages
            for mode in self.problem.modes(own.barriers)
        )
        return self.task.audit(barriers, modes, must_sample=self.has_components)

    def _labels(self) -> MixtureProposal:
        """The components for the modes of the top level, in their own proportions and not as they are drawn."""
        return mix(*((own.pilot.mean + 1e-300, self.problem.defensive_mixture(own.barriers)) for own in self.stages))

    def _deepen(self) -> None:
        level, depth, _ = self.stages[-1].barriers
        self.stages.append(self._stage(Barriers(level, self._depth_or_all(2 * depth, 1), depth)))

    def _depth_or_all(self, depth: float, margin: float) -> float:
        """A stratum that comes near the floor, or near what the horizon allows, takes in all the rest."""
        return self._deepest if margin * depth >= min(self._deepest, self.problem.deepest_sink / 2) else depth

    @property
    def _deepest(self) -> float:
        return max(barriers.depth for barriers in self.problem.all_barriers)

    def _remainder(self, barriers: Barriers) -> Remainder | None:
        return remainder_for(self.problem, barriers, [stage.barriers.depth for stage in self.stages])

    def _is_too_shallow(self) -> bool:
        """Judged from the tuning runs, so that the estimate seldom has to start again."""
        level, depth, _ = self.stages[-1].barriers
        if depth >= self._deepest:
            return False
        if len(self.stages) < 2 or not (remainder := self._remainder(Barriers(level, self._deepest))):
            return True
        previous, last = (stage.pilot for stage in self.stages[-2:])
        beyond = remainder.last_ratio * last.mean
        allowed = self.rule.relative_std_error * (sum(stage.pilot.mean for stage in self.stages) + beyond)
        moved, noise = disagreement(remainder, previous, last)
        # Unless the walk is regenerative, the formula's ratios are right only once the depth dwarfs the level.
        doubt = 0.0 if self.problem.is_regenerative else beyond * (level + self.problem.dip) / (8 * depth)
        # That error is on one side, so it may take up only half of what is allowed.
        doubt = doubt if self.run.is_of_version_1 else max(doubt, remainder.level_doubt * last.mean)
        # Strata that still grow say nothing of the depth at which they begin to fall.
        grows = not self.problem.is_regenerative and remainder.growth > _MOST_GROWTH
        is_flat = (grows or remainder.last_ratio > 0.9 * LARGEST_RATIO) and beyond > allowed
        # The first stratum also holds the paths that never sink, so it is a poor test of the formula's ratios.
        is_untested = len(self.stages) < 3 and last.mean + beyond > allowed
        return is_flat or is_untested or doubt > allowed or (moved > 2 * noise and moved > allowed)


class Plain(Stratified):
    """No change of measure."""

    name = "plain"
    has_components = False

    @classmethod
    def is_preferred(cls, task: Task) -> bool:
        return task.is_common

    def mixture(self, remainder: Remainder | None) -> MixtureProposal:
        return self.stages[-1].proposal

    def _first_stages(self, top: Barriers) -> list[Stage]:
        return [self._stage(top)]

    def _stage(self, barriers: Barriers) -> Stage:
        nominal = self.problem.nominal()
        pilot = tune(self.problem, barriers, nominal, self.run, rounds=1)
        return pilot._replace(tuned=nominal, proposal=nominal.up_to(barriers.level, barriers.depth))


class HazardTwist(Stratified):
    """Hazard-rate twisting, tuned by cross-entropy."""

    name = "hazard_twist"

    def _first_stages(self, top: Barriers) -> list[Stage]:
        spec, warm = self.task.spec, self.task.warm if len(self.task.all_barriers) == 1 else None
        scale = float(spec.measure._scale(spec.queue))
        return multilevel(self.problem, top, self.run, scale, self.rule.relative_std_error, warm)

    def _stage(self, barriers: Barriers) -> Stage:
        most, total = self.problem.most_beyond(barriers.level, barriers.shallowest), self.stages[0].pilot.mean
        # Deep paths are dear, so a stratum that cannot matter gets one round.
        enough = 0 if most < self.rule.relative_std_error * total else ENOUGH_TO_RISE
        return tune(self.problem, barriers, self.stages[-1].tuned, self.run, enough)

    def _needs_refit(self, moments: WeightMoments) -> bool:
        return not self._is_refitted and repays_refit(moments, self.rule.relative_std_error, self.run)

    def mixture(self, remainder: Remainder | None) -> MixtureProposal:
        """Paths in Neyman's proportion for the strata, and for each lower level as many as it needs by itself."""
        scales = [1.0] * len(self.stages)
        if remainder:
            scales[-2:] = 1 + remainder.previous_ratio / 2, 1 + remainder.last_ratio
        total = sum(scale * stage.pilot.mean for scale, stage in zip(scales, self.stages, strict=True)) or 1.0
        spreads = [
            max(scale * stage.spread * stage.pilot.mean / total, MOST_SPREAD * self._unseen(stage, total))
            for scale, stage in zip(scales, self.stages, strict=True)
        ]
        costs = [math.sqrt(stage.steps_per_path) for stage in self.stages]
        effort = sum(spread * cost for spread, cost in zip(spreads, costs, strict=True))
        paths = [spread / cost * effort for spread, cost in zip(spreads, costs, strict=True)]
        least = _LEAST_SHARE * sum(paths) or 1.0
        return mix(
            *((stage.spread**2 + least, _quick_to_audit(stage.proposal, self.rule)) for stage in self.lower),
            *((max(count, least), stage.proposal) for count, stage in zip(paths, self.stages, strict=True)),
        )

    def _unseen(self, stage: Stage, total: float) -> float:
        """The share of the `total` that the modes put in a deeper stratum, and that its pilot did not find.

        A pilot that reads too low would otherwise get too few paths to show it.
        """
        level, depth, shallowest = stage.barriers
        if shallowest <= 0 or depth == math.inf:
            return 0.0
        rough = self.problem.roughly_beyond(level, shallowest) - self.problem.roughly_beyond(level, depth)
        return min(rough / total, _MOST_UNSEEN) - stage.pilot.mean / total


def _quick_to_audit(proposal: MixtureProposal, rule: StoppingRule) -> MixtureProposal:
    is_first = [
        own is not None and own is not before and matters(own, rule.relative_std_error)
        for before, own in itertools.pairwise([None, *proposal.modes])
    ]
    raised = np.maximum(proposal.shares, _AUDITED_SHARE * np.array(is_first))
    return dataclasses.replace(proposal, shares=raised / raised.sum())
