"""Refits a whole mixture to a large pilot, where the run ahead is long enough to repay that.

One twist is a poor match for an event that can happen in several modes. Here the main modes each get their own, and the
shares are those that minimise the variance.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxq import progress
from jaxq.estimation.checkpoint import restored_mixture, restored_moments, stored_mixture, stored_moments
from jaxq.estimation.methods.cross_entropy import Stage
from jaxq.estimation.methods.sampling import pilot_run
from jaxq.estimation.proposals.mixture import (
    LEAST_FACTOR,
    MixtureProposal,
    cross_entropy_update,
    effective_number,
    log_sum,
    log_terms,
    mix,
    weighted,
)
from jaxq.estimation.queues.problem import TunableProblem
from jaxq.estimation.run import Run, SavedStep
from jaxq.kernels.accumulators import WeightMoments, tempered
from jaxq.kernels.loop import BATCH
from jaxq.kernels.twist import draw_counts

_ROUNDS = (4, 8, 16, 32)
_SHARE_OF_THE_GAIN = 0.5
# A refit seldom takes the variance of one path, over the squared answer, far below this.
_GOOD_ENOUGH, _GOOD_IN_VERSION_1 = 16.0, 12.0
_MOST_STATISTICS = 1e7
_SLOW = 0.9

_MOST_REFITTED, _LEAST_NUMBER, _TEMPERED_NUMBER = 3, 30, 100
# No twist of the first mixture falls below its own share or this, so its defensive components stay.
_KEPT_SHARE = 0.025
# The tuned twist stays too, and covers the draws that end where these expect none.
_LEAST_FACTOR = LEAST_FACTOR / 5


class _Pilot(NamedTuple):
    """The paths that succeeded: their statistics, log scores, and log weights against all the rounds together."""

    stats: np.ndarray
    log_scores: np.ndarray
    log_weights: np.ndarray


def refitted_mixture(problem: TunableProblem, stage: Stage, relative_error: float, run: Run) -> Stage:
    """`stage` with a better proposal, for an estimate with that standard error."""
    progress.report("tuning the mixture")
    saved = SavedStep(run, "polish", stage.barriers, relative_error)
    if state := saved.state:
        proposal, moments = (
            _with_modes(restored_mixture(state["proposal"], problem.family), stage.proposal),
            restored_moments(state["pilot"]),
        )
    else:
        proposal, moments = _in_rounds(problem, stage, relative_error, run)
        saved.keep(proposal=stored_mixture(proposal), pilot=stored_moments(moments))
    return stage._replace(proposal=proposal, pilot=moments)


def repays_refit(moments: WeightMoments, relative_error: float, run: Run, batches: int = _ROUNDS[0]) -> bool:
    """Whether a pilot of so many `batches` is worth what it could save of the run that the `moments` foretell."""
    variance = moments.paths / max(moments.effective_number, 1.0)
    gain = variance * (variance > _GOOD_IN_VERSION_1) if run.is_of_version_1 else variance - _GOOD_ENOUGH
    return batches * BATCH < _SHARE_OF_THE_GAIN * gain / relative_error**2


def _with_modes(stored: MixtureProposal, first: MixtureProposal) -> MixtureProposal:
    """A stored mixture begins with the `first`, unless another release made it. Then it lacks the present modes."""
    if np.array_equal(stored.factors[: len(first)], first.factors):
        return dataclasses.replace(stored, modes=first.modes + stored.modes[len(first) :])
    return mix((1.0, stored), (1.0, first))


def _in_rounds(
    problem: TunableProblem, stage: Stage, relative_error: float, run: Run
) -> tuple[MixtureProposal, WeightMoments]:
    proposal, moments = stage.proposal, stage.pilot
    drawn: list[tuple[float, MixtureProposal]] = []
    stats, log_scores = np.empty((0, proposal.coefficients(problem.family).shape[1])), np.empty(0)
    for batches, in_all in zip(_ROUNDS, itertools.accumulate(_ROUNDS), strict=True):
        if 2 * stats.size > _MOST_STATISTICS or not repays_refit(moments, relative_error, run, in_all):
            break
        hits = pilot_run(problem, stage.barriers, proposal, batches, run)
        moments = WeightMoments().add(hits)
        drawn.append((batches, proposal))
        stats = np.concatenate([stats, hits.stats])
        log_scores = np.append(log_scores, hits.log_values + log_sum(_terms(problem, hits.stats, proposal)))
        if len(log_scores) > _LEAST_NUMBER:
            log_weights = log_scores - log_sum(_terms(problem, stats, mix(*drawn)))
            proposal = _improved(problem, stage, proposal, _Pilot(stats, log_scores, log_weights))
    return proposal, moments


def _improved(problem: TunableProblem, stage: Stage, proposal: MixtureProposal, pilot: _Pilot) -> MixtureProposal:
    """Expectation maximisation: the twists that account for most of the answer are each refitted to their part."""
    first, weights = stage.proposal, tempered(pilot.log_weights, _TEMPERED_NUMBER)
    draws = draw_counts(pilot.stats, problem.walk.rows)
    is_slow, slowest = draws >= np.quantile(draws, _SLOW, weights=weights, method="inverted_cdf"), 0 * weights
    slowest[is_slow] = tempered(pilot.log_weights[is_slow], _TEMPERED_NUMBER)
    for turn in range(3):
        terms = _terms(problem, pilot.stats, proposal)
        parts = weights * np.exp(terms.T - log_sum(terms))
        main = [parts[k] for k in np.argsort(-parts.sum(1), kind="stable")[:_MOST_REFITTED]]
        if not turn:
            # The first twist is often a compromise between a quick mode and a slow one.
            is_quick = draws <= np.quantile(draws, 0.5, weights=main[0], method="inverted_cdf")
            main[:1] = main[0] * is_quick, main[0] * ~is_quick
        else:
            # Left alone, the twists drift together, and starve the slowest paths.
            main.append(slowest)
        refitted = [
            (1.0, cross_entropy_update(weighted(pilot.stats, own), problem.walk.rows, problem.family, _LEAST_FACTOR))
            for own in main
            if effective_number(own) >= _LEAST_NUMBER
        ]
        candidates = mix((1.0, first), *refitted).up_to(*stage.barriers[:2])
        least = np.append(np.minimum(first.shares, _KEPT_SHARE), np.zeros(len(refitted)))
        proposal = _best_shares(problem, candidates, least, pilot)
    return proposal


def _best_shares(
    problem: TunableProblem, mixture: MixtureProposal, least: np.ndarray, pilot: _Pilot
) -> MixtureProposal:
    terms = _terms(problem, pilot.stats, mixture) - np.log(mixture.shares)
    return dataclasses.replace(
        mixture, shares=least_variance_shares(terms, pilot.log_weights + pilot.log_scores, least)
    )


def least_variance_shares(log_densities: np.ndarray, log_squares: np.ndarray, least: np.ndarray) -> np.ndarray:
    """From each path's density under each component, and its weight times its score.

    The second moment is convex in the shares. At its minimum it has the same slope in each that is above its `least`.
    """
    largest = log_densities.max(1)
    densities, log_squares = np.exp(log_densities - largest[:, None]), log_squares - largest
    squares, spare = np.exp(log_squares - log_squares.max()), 1 - least.sum()
    free = np.full(len(least), spare / len(least))
    for _ in range(60):
        mixed = np.einsum("pk,k->p", densities, least + free)
        free *= np.sqrt(np.einsum("p,pk->k", squares / mixed**2, densities))
        free = np.maximum(spare * free / free.sum(), 1e-9)
    return (least + free) / (least + free).sum()


def _terms(problem: TunableProblem, stats: np.ndarray, mixture: MixtureProposal) -> np.ndarray:
    """log (share × twisted density / true density) for each path and twist."""
    return log_terms(stats, mixture.coefficients(problem.family))
