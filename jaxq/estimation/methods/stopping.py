"""Samples until the interval is as narrow as was asked and its weights can be trusted, or the time is up."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxq import progress
from jaxq.estimation.checkpoint import restored_moments, stored_moments
from jaxq.estimation.methods.remainder import StratifiedMoments
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.estimation.queues.problem import Problem
from jaxq.estimation.queues.summaries import Summary
from jaxq.estimation.run import Run, SavedStep
from jaxq.kernels.accumulators import UNSEEN_WEIGHT, WeightMoments
from jaxq.kernels.loop import BATCH
from jaxq.model import Estimate, z_score

_FIRST_BATCHES = 4
# After those, the modes' shares are known to a few points, and need only one batch in so many.
_CLASSIFIED_EVERY = 4
# A coarse twist can hide rare, large weights, and only more paths show them. So many take a few tenths of a second.
_CHEAP_STEPS, _CHEAP_BATCHES = 5e6, 24
LEAST_EFFECTIVE_NUMBER = 100
WORST_TAIL_INDEX = 0.7
_SURE_GROWTH = 4.0
# An interval leaves room for this many times the rough odds of the modes that were not sampled.
_UNSEEN = 10.0
_STORED = ("batches", "unfinished", "lagging")


class StoppingRule(NamedTuple):
    """The half-width of the interval over the value, and the interval's confidence.

    A relative `bias` that is allowed for counts as one more standard error.
    """

    rel_error: float
    confidence: float
    bias: float = 0.0

    @property
    def relative_std_error(self) -> float:
        return self.rel_error / z_score(self.confidence)

    def with_bias(self, bias: float) -> "StoppingRule":
        """The rule for the sampling error that leaves room for it."""
        return self._replace(rel_error=self.rel_error * math.sqrt(1 - (bias / self.relative_std_error) ** 2), bias=bias)


class _Round(NamedTuple):
    """The batches still to draw, the levels that they are for, and the rounds since the top one met the rule."""

    batches: int
    unfinished: list[int]
    lagging: int


@dataclasses.dataclass
class Rounds:
    """Samples from one mixture into an accumulator for each level. Sizes follow the data alone, so a seed repeats.

    With `hands_over`, lower levels get only one more round once the top one has met the rule. The `labels` are
    components that stand for the modes of the top level. Few `steps_per_path` make the first round longer.
    """

    problem: Problem
    mixture: MixtureProposal
    by_level: list[StratifiedMoments]
    rule: StoppingRule
    run: Run
    labels: MixtureProposal
    hands_over: bool = False
    steps_per_path: float = math.inf

    def __post_init__(self) -> None:
        remainders = [own.remainder.stored_as if own.remainder else [] for own in self.by_level]
        name = "gather", self.problem.stored_as, self.problem.all_barriers, remainders, self.rule
        cheap = (
            min(_CHEAP_STEPS / self.steps_per_path / BATCH, _CHEAP_BATCHES) * min(0.05 / self.rule.rel_error, 1) ** 2
        )
        unfinished = [at for at, own in enumerate(self.by_level) if not own.total.paths or shortcomings(own, self.rule)]
        first = _Round(max(2 * round(cheap / 2), _FIRST_BATCHES), unfinished, 0)
        self._saved, self._round = SavedStep(self.run, *name), first
        if state := self._saved.state:
            self._round = _Round(*(state["round"][key] for key in _STORED))
            pairs = zip(self.by_level, state["ledgers"], strict=True)
            self.by_level = [own.with_sums(map(restored_moments, parts)) for own, parts in pairs]
            for index, counts in enumerate(state.get("modes", ())):
                if (audit := self.by_level[index].audit) and audit.counts.shape == counts.shape:
                    self.by_level[index] = self.by_level[index]._replace(
                        audit=dataclasses.replace(audit, counts=counts)
                    )

    def draw(self) -> None:
        """What is left of this round."""
        batches, unfinished, _ = self._round
        all_barriers = [self.problem.all_barriers[index] for index in unfinished]
        proposal = self.mixture.only(self._reaches(unfinished[0]))
        reaching = [proposal.reach[:, 0] >= own.level for own in all_barriers]
        empty = [StratifiedMoments(self.by_level[index].remainder) for index in unfinished]
        drawn = {at: audit.membership(proposal) for at in unfinished if (audit := self.by_level[at].audit)}
        for found in sample(self.problem, all_barriers, proposal, batches, self.run, sums=empty) if batches else ():
            for index, whole, own in zip(unfinished, found, reaching, strict=True):
                batch = whole if own.all() else _among(whole, own, proposal.shares)
                self.by_level[index] = self._audited(index, batch, drawn.get(index)).merge(batch.sums)
            self._round = self._round._replace(batches=self._round.batches - 1)
            if self.run.checkpoint:
                stored = [list(map(stored_moments, own.sums)) for own in self.by_level]
                counts = [own.audit.counts for own in self.by_level if own.audit]
                self._saved.keep(round=dict(zip(_STORED, self._round, strict=True)), ledgers=stored, modes=counts)
            if progress.is_watched():
                worst = self._worst()
                width = min(worst.relative_error * z_score(self.rule.confidence), 9.99)
                progress.report(f"{worst.total.mean:.3g} ±{width:.1%} after {worst.total.paths:,} paths")

    def plan_next(self) -> bool:
        """Sizes the next round. False if it is time to stop."""
        by_level, wanted = self.by_level, self.rule.relative_std_error
        unfinished = [index for index in self._round.unfinished if shortcomings(by_level[index], self.rule)]
        if not unfinished or by_level[-1].needs_depth(wanted):
            return False
        # This mixture serves the top level. One that lags far behind it is better off with a run of its own.
        lagging = self._round.lagging + (self.hands_over and unfinished[-1] < len(by_level) - 1)
        if lagging > 1 or (lagging and min(by_level[index].relative_error for index in unfinished) > 2 * wanted):
            return False
        shares = [self.mixture.shares[self._reaches(index)].sum() for index in unfinished]
        paths = [_more_paths(by_level[i], wanted) * shares[0] / own for i, own in zip(unfinished, shares, strict=True)]
        # Each level costs as long as it is sampled, so a round ends when the first may be done.
        due = min(paths) if unfinished[-1] == len(by_level) - 1 else max(paths)
        # An odd batch leaves a core idle. With many levels, rounds of a single one would follow one another.
        step = 1 if len(unfinished) == 1 and due < 1.5 * BATCH else 2
        self._round = _Round(step * max(round(due / BATCH / step), 1), unfinished, lagging)
        return True

    def _reaches(self, index: int) -> np.ndarray:
        """Whether each twist follows its paths as far as that level."""
        return self.mixture.reach[:, 0] >= self.problem.all_barriers[index].level

    def _audited(self, index: int, batch: Any, drawn: Any) -> StratifiedMoments:
        if not (audit := (moments := self.by_level[index]).audit):
            return moments
        is_due = moments.total.paths < _FIRST_BATCHES * BATCH or self.run.keys_used % _CLASSIFIED_EVERY == 0
        if index == len(self.by_level) - 1 and batch.sums.total.total and is_due:
            shares = self._classifier(batch.examples).mean(0) if len(self.labels) > 1 else np.ones(1)
            audit = audit.with_parts(batch.sums.total, shares @ self._labelled)
        return moments._replace(audit=audit.with_draws(batch.by_twist @ drawn))

    @functools.cached_property
    def _labelled(self) -> Any:
        return (audit := self.by_level[-1].audit) and audit.membership(self.labels)

    @functools.cached_property
    def _classifier(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.problem.classifier(self.labels)

    def _worst(self) -> StratifiedMoments:
        return max((self.by_level[index] for index in self._round.unfinished), key=lambda own: own.relative_error)


def _among(batch: Summary, twists: np.ndarray, shares: np.ndarray) -> Summary:
    """As a sample from only those `twists` that can succeed.

    Its paths then weigh the same in every round, whichever lower levels the round also serves.
    """
    paths, log_share = int(batch.by_twist[0, twists].sum()), math.log(shares[twists].sum())
    sums = (own._replace(paths=paths, log_unit=own.log_unit + log_share) for own in batch.sums.sums)
    return batch._replace(sums=batch.sums.with_sums(sums))


def _more_paths(moments: StratifiedMoments, wanted: float) -> float:
    """For that relative error. The part of the error that allows for an unseen path falls the faster."""
    error, paths = moments.relative_error, moments.total.paths
    # Aim past the rule. Creeping up on it would stop most often just when the variance is underestimated.
    aim, unseen = wanted**2 / 1.15, min(UNSEEN_WEIGHT / max(paths, 1), error) ** 2
    seen = error**2 - unseen
    growth = (seen + math.sqrt(seen**2 + 4 * unseen * aim)) / (2 * aim)
    # The larger the error, the more one large weight or stratum may have inflated it.
    most = max(_SURE_GROWTH, 1 / (LEAST_EFFECTIVE_NUMBER * error**2))
    return (min(max(growth, 1.2), most) - 1) * paths


def doubts(moments: WeightMoments, relative_error: float) -> list[str]:
    """Why a standard error of that size should not be claimed from these weights."""
    if moments.effective_number < LEAST_EFFECTIVE_NUMBER:
        return [f"The estimate rests on only {moments.effective_number:.0f} effective paths."]
    if (share := moments.largest_share) > relative_error / 2:
        return [f"One path carries {share:.1%} of the estimate, so the interval may be too narrow."]
    # A mixture's weights come in clusters, which can look like a heavy tail. That matters only if they are large.
    if share > relative_error / 5 and (index := moments.tail_index) > WORST_TAIL_INDEX:
        return [f"The weights have a heavy tail (Pareto index {index:.2f}), so the estimate may be too low."]
    return []


def ran_out(seconds: float) -> list[str]:
    """The note for a run that stopped short, and would take about so long. One that was interrupted says that."""
    unit = 10 ** math.floor(math.log10(seconds := min(max(seconds, 10.0), 1e9)))
    enough = next(step * unit for step in (2, 5, 10, 20) if step * unit > seconds)
    remedy = f"A max_seconds of {enough:,.0f} would probably do, or raise rel_error."
    return [] if progress.interruption.is_set() else [f"The time ran out. {remedy}"]


def shortcomings(moments: StratifiedMoments, rule: StoppingRule) -> list[str]:
    """Why `moments` does not meet `rule`."""
    wanted, error = rule.relative_std_error, moments.relative_error
    found = doubts(moments.total, max(wanted, error))
    if moments.audit:
        found += moments.audit.doubts(moments.total, max(wanted, error))
    if moments.needs_depth(wanted):
        found.insert(0, "Backlogs that build up over longer times than were simulated are not yet pinned down.")
    if wanted < error < math.inf:
        width = error * z_score(rule.confidence)
        found.insert(0, f"The interval is ±{width:.1%}, and ±{rule.rel_error:.1%} was asked for.")
    return found


def conclude(moments: StratifiedMoments, rule: StoppingRule, ceiling: float, method: str, seconds: float) -> Estimate:
    """The estimate for a level at which some path succeeded, after so many `seconds`."""
    notes, audit, mean = shortcomings(moments, rule), moments.audit, float(moments.total.mean)
    value, error = min(mean, ceiling), math.hypot(moments.relative_error, rule.bias)
    reach = z_score(rule.confidence) * error
    low, high = max(value - mean * reach, 0.0), value + mean * reach
    if notes:
        number = moments.total.effective_number
        # The mean of a few uneven weights is skewed, and more often too low than too high.
        low, high = value * math.exp(-reach), value * math.exp(min(reach * (1 + 3 / math.sqrt(number)), 50.0))
        if audit:
            unseen = sum(mode.importance for mode in audit.unsampled(rule.relative_std_error))
            low, high = (
                max(low, audit.least),
                max(high, 2 * audit.least) * (1 + _UNSEEN * unseen / max(1 - unseen, 1e-3)),
            )
        longer = max((moments.relative_error / rule.relative_std_error) ** 2, LEAST_EFFECTIVE_NUMBER / number, 2.0)
        notes += ran_out(seconds * longer)
    return Estimate(
        value=max(value, low),
        low=low,
        high=min(high, ceiling),
        std_error=mean * error,
        reliable=not notes,
        notes=tuple(notes),
        method=method,
        paths=moments.total.paths,
        modes=audit.measured() if audit else (),
    )
