"""Refits a whole mixture to a large pilot, where the run ahead is long enough to repay that.

One twist is a poor match for an event that can happen in several ways. Here the main ways each get their own, and the
shares are those that minimise the variance.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxq import progress
from jaxq.estimation.evidence import Evidence
from jaxq.estimation.problem import TunableProblem
from jaxq.estimation.run import Bookmark, Run
from jaxq.estimation.sampling import sample
from jaxq.estimation.tuning import Stage, tempered
from jaxq.estimation.twists import LEAST_FACTOR, Twists, effective_number, fit, log_sum, mix
from jaxq.kernels.passage import BATCH
from jaxq.kernels.twist import draw_counts

_ROUNDS = (4, 8, 16, 32)
_SHARE_OF_THE_RUN = 0.5
# Below this variance of one path, over the squared answer, there is little to gain.
_GOOD_ENOUGH = 12.0
_MOST_FEATURES = 1e7
_SLOW = 0.9
_MOST_REFITTED, _LEAST_NUMBER = 3, 30
# No twist of the first mixture falls below its own share or this, so its defences stay.
_KEPT_SHARE = 0.025
# The tuned twist stays too, and covers the draws that end where these expect none.
_LEAST_FACTOR = LEAST_FACTOR / 5


class _Pilot(NamedTuple):
    """The paths that succeeded: their features, log scores, and log weights against all the rounds together."""

    features: np.ndarray
    log_scores: np.ndarray
    log_weights: np.ndarray


def polished(problem: TunableProblem, stage: Stage, relative_error: float, run: Run) -> Stage:
    """`stage` with a better proposal, for an estimate with that standard error."""
    progress.report("tuning the mixture")
    bookmark = Bookmark(run, "polish", stage.corridor, relative_error)
    if state := bookmark.state:
        proposal, evidence = Twists(**state["proposal"]), Evidence()
        evidence.restore(state["pilot"])
    else:
        proposal, evidence = _in_rounds(problem, stage, relative_error, run)
        bookmark.keep(proposal=dataclasses.asdict(proposal), pilot=evidence.state())
    return stage._replace(proposal=proposal, pilot=evidence)


def repays_polish(evidence: Evidence, relative_error: float, batches: int = _ROUNDS[0]) -> bool:
    """Whether a pilot of so many `batches` is worth its part of the run that the `evidence` foretells."""
    variance = evidence.paths / max(evidence.effective_number, 1.0)
    return variance > _GOOD_ENOUGH and batches * BATCH < _SHARE_OF_THE_RUN * variance / relative_error**2


def _in_rounds(problem: TunableProblem, stage: Stage, relative_error: float, run: Run) -> tuple[Twists, Evidence]:
    proposal, evidence = stage.proposal, stage.pilot
    drawn: list[tuple[float, Twists]] = []
    features, log_scores = np.empty((0, proposal.coefficients(problem.dials).shape[1])), np.empty(0)
    for batches, in_all in zip(_ROUNDS, itertools.accumulate(_ROUNDS), strict=True):
        if 2 * features.size > _MOST_FEATURES or not repays_polish(evidence, relative_error, in_all):
            break
        found = [hits for (hits,) in sample(problem, [stage.corridor], proposal, batches, run, features=True)]
        rows = np.concatenate([hits.features for hits in found if hits.features is not None])
        log_values = np.concatenate([hits.log_values for hits in found])
        (evidence := Evidence()).add(batches * BATCH, log_values)
        drawn.append((batches, proposal))
        features = np.concatenate([features, rows])
        log_scores = np.append(log_scores, log_values + log_sum(_terms(problem, rows, proposal)))
        if len(log_scores) > _LEAST_NUMBER:
            log_weights = log_scores - log_sum(_terms(problem, features, mix(*drawn)))
            proposal = _improved(problem, stage, proposal, _Pilot(features, log_scores, log_weights))
    return proposal, evidence


def _improved(problem: TunableProblem, stage: Stage, proposal: Twists, pilot: _Pilot) -> Twists:
    """Expectation maximisation: the twists that account for most of the answer are each refitted to their part."""
    first, weights = stage.proposal, tempered(pilot.log_weights)
    draws = draw_counts(pilot.features, problem.walk.rows)
    is_slow, slowest = draws >= np.quantile(draws, _SLOW, weights=weights, method="inverted_cdf"), 0 * weights
    slowest[is_slow] = tempered(pilot.log_weights[is_slow])
    for turn in range(3):
        terms = _terms(problem, pilot.features, proposal)
        parts = weights * np.exp(terms.T - log_sum(terms))
        main = [parts[k] for k in np.argsort(-parts.sum(1), kind="stable")[:_MOST_REFITTED]]
        if not turn:
            # The first twist is often a compromise between a quick way and a slow one.
            is_quick = draws <= np.quantile(draws, 0.5, weights=main[0], method="inverted_cdf")
            main[:1] = main[0] * is_quick, main[0] * ~is_quick
        else:
            # Left alone, the twists drift together, and starve the slowest paths.
            main.append(slowest)
        refitted = [
            (1.0, fit(pilot.features, own, problem.walk.rows, problem.dials, _LEAST_FACTOR))
            for own in main
            if effective_number(own) >= _LEAST_NUMBER
        ]
        candidates = mix((1.0, first), *refitted).up_to(*stage.corridor[:2])
        least = np.append(np.minimum(first.shares, _KEPT_SHARE), np.zeros(len(refitted)))
        proposal = _best_shares(problem, candidates, least, pilot)
    return proposal


def _best_shares(problem: TunableProblem, twists: Twists, least: np.ndarray, pilot: _Pilot) -> Twists:
    """The second moment is convex in the shares. At its minimum it has the same slope in each that is free."""
    terms = _terms(problem, pilot.features, twists) - np.log(twists.shares)
    largest = terms.max(1)
    densities, log_squares = np.exp(terms - largest[:, None]), pilot.log_weights + pilot.log_scores - largest
    squares, spare = np.exp(log_squares - log_squares.max()), 1 - least.sum()
    free = np.full(len(twists), spare / len(twists))
    for _ in range(60):
        mixed = np.einsum("pk,k->p", densities, least + free)
        free *= np.sqrt(np.einsum("p,pk->k", squares / mixed**2, densities))
        free = np.maximum(spare * free / free.sum(), 1e-9)
    return dataclasses.replace(twists, shares=(least + free) / (least + free).sum())


def _terms(problem: TunableProblem, features: np.ndarray, twists: Twists) -> np.ndarray:
    """log (share × twisted density / true density) for each path and twist."""
    return np.einsum("pf,kf->pk", features, twists.coefficients(problem.dials))
