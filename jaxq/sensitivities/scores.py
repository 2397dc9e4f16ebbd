"""Likelihood-ratio scores: a slightly different law is a twist of the true one, so a path's statistics weigh it."""

from typing import NamedTuple

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.methods.base import Plan
from jaxq.estimation.proposals.mixture import single
from jaxq.estimation.queues.problem import Row, TunableProblem
from jaxq.kernels.sampler import hazard_of, knots_of
from jaxq.kernels.twist import BINS, EDGES
from jaxq.sensitivities.parameters import Parameter, Question

_NUDGE = 1e-5
# The share of a change of hazard that the bins may miss, in mean square. The bias is of about that size.
_MOST_MISSED = 0.0025


class Score(NamedTuple):
    """A path's score is its statistics times `coefficients`. `remainder` is the slope of the remainder's last ratio.

    `bias` is the relative error to allow for because the bins miss some of the change.
    """

    coefficients: np.ndarray
    remainder: float
    bias: float


def score_of(parameter: Parameter, question: Question, plan: Plan) -> Score | None:
    """None if the parameter moves more than densities: a level, an atom, the end of a law's range, or noise."""
    problem = plan.problem
    if (
        not parameter.is_of_law
        or (plan.task.spec.steps and plan.task.cutoff > 0)
        or not isinstance(problem, TunableProblem)
    ):
        return None
    try:
        moved = plan.moved(*parameter.moved(question, _NUDGE))
    except InputError:
        return None
    if (
        not moved
        or not isinstance(other := moved.problem, TunableProblem)
        or other.all_barriers != problem.all_barriers
    ):
        return None
    factors, missed = zip(*map(_imitation, problem.rows, other.rows), strict=True)
    if max(missed) > _MOST_MISSED:
        return None
    twist = single(np.array(factors), problem.family.imitating(other.family))
    coefficients = (twist.coefficients(problem.family) - problem.nominal().coefficients(problem.family))[0]
    coefficients[-1] += other.log_factor - problem.log_factor
    before, after = (
        remainder.last_ratio if (remainder := own.accumulator().remainder) else 0.0 for own in (plan, moved)
    )
    return Score(coefficients / _NUDGE, (after - before) / _NUDGE, max(missed))


def _imitation(row: Row, other: Row) -> tuple[np.ndarray, float]:
    """The hazard factors that come nearest to turning one law into the other, and the share that they miss.

    Within each bin they add as much to E X as the other law does. Near full load it is the mean that matters most.
    """
    if row == other or row.law.breakpoints() != other.law.breakpoints():
        return np.ones(BINS), float(row != other)
    values = knots_of(*row).values
    middles = (values[:-1] + values[1:]) / 2
    hazards = hazard_of(*row, middles)
    is_seen = hazards < EDGES[-1]
    hazards, masses = hazards[is_seen], (np.diff(values) * np.exp(-hazards))[is_seen]
    change = hazard_of(*other, middles[is_seen]) - hazards

    hats = np.array([np.interp(hazards, EDGES, peak) for peak in np.eye(BINS)])
    # Nothing can change at a hazard of 0, so the second hat answers for the first one's share too.
    tests = np.vstack([hats[:2].sum(0), hats[2:]]) * masses
    tests /= tests.sum(1, keepdims=True).clip(1e-300)
    at_edges = np.append(0.0, np.interp(EDGES[1:], hazards, change))
    at_edges[1:] += np.linalg.lstsq(tests @ hats[1:].T, tests @ (change - at_edges @ hats), rcond=1e-3)[0]
    missed = masses @ (change - at_edges @ hats) ** 2 / max(masses @ change**2, 1e-300)
    slopes = np.diff(at_edges) / np.diff(EDGES)
    return 1 + np.append(slopes, slopes[-1]), float(missed)
