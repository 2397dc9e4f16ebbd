"""A class of bursts as the slots see it, where its periods are mixtures of exponentials.

Its chain is then reversible, so the number of slots in a row that find it on, or off, is a mixture of geometric laws.
The runs are independent if one of the two periods is exponential.
"""

import dataclasses

import numpy as np

from jaxq.model import Distribution, Flows, Geometric, Mixture, OnOff, Traffic
from jaxq.solvers.phase_type import chances_after

# Kernels may hold a mean in float32, which must tell its excess over 1.
_LEAST_MEAN = 1.001


def with_whole_periods(part: Traffic) -> Traffic | None:
    """With the same rate at the start of each slot, for any number of sources or flows. None for other traffic."""
    if not isinstance(part, OnOff | Flows):
        return None
    phases = [np.array(law._erlangs() or [(1.0, 0, 1.0)], float).T for law in part._periods]
    if any((shapes != 1).any() for _, shapes, _ in phases):
        return None
    weights, _, means = np.hstack(phases)
    is_on = np.arange(len(means)) < phases[0].shape[1]
    if isinstance(part, Flows):
        law = _run_law(weights * means, np.diag(np.exp(-1 / means)), -np.expm1(-1 / means))
        return dataclasses.replace(part, arrival_rate=part._mean_active / law.mean, duration=law) if law else None
    if min(is_on.sum(), (~is_on).sum()) > 1:
        return None
    chances = chances_after((is_on[:, None] != is_on) * weights / means[:, None], 1.0)
    on, off = (
        _run_law((weights * means)[own], chances[own][:, own], chances[own][:, ~own].sum(1)) for own in (is_on, ~is_on)
    )
    return dataclasses.replace(part, on=on, off=off) if on and off else None


def _run_law(shares: np.ndarray, staying: np.ndarray, leaving: np.ndarray) -> Distribution | None:
    """For states with these `shares` of the time, and chances of being among them a slot later, or not."""
    roots = np.sqrt(shares)
    vectors = np.linalg.eigh(np.sqrt(staying * staying.T))[1]
    # As a ratio, a long mean keeps the digits that 1 less an eigenvalue would lose.
    held, left = roots @ vectors, (roots * leaving) @ vectors
    with np.errstate(all="ignore"):
        means, weights = held / left, held * left / (shares @ leaving)
    if not (np.isfinite(means) & (means >= _LEAST_MEAN)).all():
        return None
    laws = [Geometric(mean=own) for own in means.tolist()]
    return Mixture(weights=weights / weights.sum(), components=laws) if len(laws) > 1 else laws[0]
