"""Cross-entropy: fit a twist to the paths that succeed, from the modes that theory gives or from a low level up."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxq import progress
from jaxq.estimation.checkpoint import restored_moments, stored_moments
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.modes.curves import barriers_to_tune, scaled
from jaxq.estimation.proposals.mixture import MixtureProposal, cross_entropy_update, mix, single
from jaxq.estimation.queues.problem import Barriers, TunableProblem
from jaxq.estimation.run import Run, SavedStep
from jaxq.kernels.accumulators import TemperedStatistics, WeightMoments
from jaxq.kernels.loop import BATCH
from jaxq.units import Dimension, shown

# One twist can hardly both sink and rise, and a coarse one follows only some of the modes. Tuning keeps to the smaller
# share, since tempered weights draw the fit towards whatever drew the paths.
_DEFENSIVE_SHARE, _SHARE_BESIDE_A_POOR_TWIST = 0.2, 0.5
_COMPANION_SHARE = 0.35

_BATCHES = 2
_ENOUGH_WHEN_WARM = 100
ENOUGH_TO_RISE = 40
_ENOUGH_TO_FINISH = 300
# After a first round with so many, a second saves fewer paths than it takes.
_ENOUGH_FROM_THEORY = 100
_LEAST_FROM_THEORY = 40
# A round ends early with so many. A fit to more would take only a few percent off the variance.
_ENOUGH_TO_FIT = 120
_MOST_ROUNDS = 4
# The last refit improves on the pilot, so its spread counts only up to the first. Where several have not, the second
# keeps one large weight from taking all the paths.
MOST_SPREAD, _MOST_POOLED_SPREAD = 6.0, 25.0
# The search drops modes far below its likeliest. If it overrates that by so much, it may have dropped one that matters.
_OVERRATED = 1e4


class Stage(NamedTuple):
    """Barriers, the component tuned for them, that with its defensive ones, and the last round's result and cost."""

    barriers: Barriers
    tuned: MixtureProposal
    proposal: MixtureProposal
    pilot: WeightMoments
    steps_per_path: float

    @property
    def spread(self) -> float:
        """One path's standard deviation over the mean."""
        is_pooled = self.barriers.shallowest > 0 and self.pilot.paths > _BATCHES * BATCH
        found = self.pilot.relative_error * math.sqrt(self.pilot.paths)
        return min(max(found, 0.5), _MOST_POOLED_SPREAD if is_pooled else MOST_SPREAD)


def multilevel(
    problem: TunableProblem, top: Barriers, run: Run, scale: float, relative_error: float, warm: MixtureProposal | None
) -> list[Stage]:
    """Stages at rising levels, ending in `top`. The measure is about its `scale` times a probability.

    `warm` is the twist of a similar problem, to try first.
    """
    if warm is not None and warm.suits(problem.nominal()):
        stage = tune(problem, top, problem.narrowed(warm), run, rounds=1)
        if stage.pilot.effective_number >= _ENOUGH_WHEN_WARM:
            return [stage]
    asked = barriers_to_tune(problem, top, relative_error)
    if not run.is_of_version_1 and (stages := _from_theory(problem, asked, run, scale)):
        return stages[::-1]
    # Where the components do badly, the search has misjudged the modes. Low levels show them with no help from it.
    halvings = range(math.ceil(math.log2(max(top.level / problem.burst, 1.0))), -1, -1)
    return _climbed(problem, [scaled(problem, top, top.level / 2**own) for own in halvings], run)


def _from_theory(problem: TunableProblem, all_barriers: Iterable[Barriers], run: Run, scale: float) -> list[Stage]:
    """A stage for each, or none if the paths of one do not bear its modes out."""
    stages = []
    for barriers in all_barriers:
        if not (modes := problem.modes(barriers)):
            return []
        stages.append(stage := tune(problem, barriers, None, run, _ENOUGH_FROM_THEORY))
        if stage.pilot.effective_number < _LEAST_FROM_THEORY or modes[0].rough * scale >= _OVERRATED * stage.pilot.mean:
            return []
    return stages


def _climbed(problem: TunableProblem, ladder: list[Barriers], run: Run) -> list[Stage]:
    stages: list[Stage] = []
    for barriers in ladder:
        start = stages[-1].tuned if stages else problem.initial()
        stages.append(
            tune(problem, barriers, start, run, _ENOUGH_TO_FINISH if barriers is ladder[-1] else ENOUGH_TO_RISE)
        )
    return stages


def tune(
    problem: TunableProblem,
    barriers: Barriers,
    tuned: MixtureProposal | None,
    run: Run,
    enough: float = ENOUGH_TO_RISE,
    rounds: int = _MOST_ROUNDS,
) -> Stage:
    """Refits until the effective number of paths is `enough`. With no `tuned` twist, the modes alone draw at first."""
    level, depth = (shown(own, Dimension.WORK, 4) for own in (barriers.level, barriers.depth))
    progress.report(f"tuning at level {level}" + f", depth {depth}" * (barriers.depth > 0))
    defensive = problem.narrowed(problem.defensive_mixture(barriers))
    saved = SavedStep(run, "tune", barriers, enough, rounds)
    if state := saved.state:
        tuned, pilot, cost = (
            single(state["factors"], problem.family.restored(state["settings"][None])[0]),
            restored_moments(state["pilot"]),
            state["events_per_path"],
        )
        problem.pilots.setdefault(barriers, []).append(pilot)
    else:
        tuned, pilot, cost = _refitted(problem, barriers, tuned, defensive, run, enough, rounds)
        saved.keep(
            factors=tuned.factors[0], settings=tuned.params[0], pilot=stored_moments(pilot), events_per_path=cost
        )
    share = _SHARE_BESIDE_A_POOR_TWIST if barriers.shallowest > 0 or problem.has_coarse_twists else _DEFENSIVE_SHARE
    proposal = _defended(problem, tuned, defensive, share).up_to(barriers.level, barriers.depth)
    return Stage(barriers, tuned, proposal, pilot, cost)


def _refitted(
    problem: TunableProblem,
    barriers: Barriers,
    tuned: MixtureProposal | None,
    defensive: MixtureProposal,
    run: Run,
    enough: float,
    rounds: int,
) -> tuple[MixtureProposal, WeightMoments, float]:
    number, sums = 0.0, TemperedStatistics()
    for _ in range(rounds):
        steps_before, pilot = run.steps, WeightMoments()
        proposal = _defended(problem, tuned, defensive, _DEFENSIVE_SHARE) if tuned else defensive
        # A twist that is fitted to one batch from the modes draws better paths than they would in a second.
        batches = _BATCHES if tuned else 1
        for (found,) in sample(problem, [barriers], proposal, batches, run, sums=[TemperedStatistics()], stats=True):
            pilot, sums = pilot.merge(found.sums.weights), sums.merge(found.sums)
            problem.pilots.setdefault(barriers, []).append(pilot)
            if pilot.effective_number >= max(enough, _ENOUGH_TO_FIT):
                break
        if pilot.largest[-2] > 0:
            tuned = cross_entropy_update(sums.tempered, problem.walk.rows, problem.family)
        if (number := number + pilot.effective_number) >= enough:
            break
    # In a stratum that tuning cannot serve well, one round often misses the paths that hold most of it.
    is_poor = barriers.shallowest > 0 and pilot.effective_number < ENOUGH_TO_RISE / 2
    return tuned or problem.initial(), sums.weights if is_poor else pilot, (run.steps - steps_before) / pilot.paths


def _defended(
    problem: TunableProblem, tuned: MixtureProposal, defensive: MixtureProposal, share: float
) -> MixtureProposal:
    if np.any((companions := problem.family.defensive(tuned.params[0])) != tuned.params):
        shared = ((_COMPANION_SHARE / math.sqrt(len(companions)), single(tuned.factors[0], own)) for own in companions)
        tuned = mix((1 - _COMPANION_SHARE, tuned), *shared)
    return mix((1 - share, tuned), (share, defensive))
