"""Mixtures of twists: the likelihood of a path under each, and the twists that fit a weighted sample best."""

import dataclasses

import numpy as np

from jaxq.estimation.dials import NO_DIALS, Dials
from jaxq.kernels.twist import BINS, EDGES, ends_exposure_totals, feature_coefficients

# No bin's hazard falls below this, which bounds the weight of a draw that ends there.
LEAST_FACTOR = 0.02
_PSEUDO_EXPOSURE = 8.0
_NEIGHBOURS = 3


@dataclasses.dataclass(frozen=True)
class Twists:
    """A proposal: each path picks twist k with probability `shares[k]`.

    `factors` has shape (twists, rows, bins) and `settings` has shape (twists, dials). A path under twist k is
    followed no higher than the level `reach[k, 0]` and no deeper than `reach[k, 1]`.
    """

    factors: np.ndarray
    settings: np.ndarray
    shares: np.ndarray
    reach: np.ndarray

    def __len__(self) -> int:
        return len(self.shares)

    def suits(self, other: "Twists") -> bool:
        """Whether the two are for walks with the same rows and dials."""
        return (self.factors.shape[1], self.settings.shape[1]) == (other.factors.shape[1], other.settings.shape[1])

    def only(self, kept: np.ndarray) -> "Twists":
        return Twists(
            self.factors[kept], self.settings[kept], self.shares[kept] / self.shares[kept].sum(), self.reach[kept]
        )

    def up_to(self, level: float, depth: float) -> "Twists":
        return dataclasses.replace(self, reach=np.tile([level, depth], (len(self), 1)))

    def coefficients(self, dials: Dials) -> np.ndarray:
        """A path's features times row k is log (share × twisted density / true density) for twist k."""
        per_total, constant = dials.coefficients(self.settings)
        return feature_coefficients(self.factors, per_total, constant + np.log(self.shares))


def single(factors: np.ndarray, settings: np.ndarray = NO_DIALS.nominal) -> Twists:
    return Twists(factors[None], settings[None], np.ones(1), np.full((1, 2), np.inf))


def untwisted(rows: int, dials: Dials) -> Twists:
    return single(np.ones((rows, BINS)), dials.nominal)


def mix(*parts: tuple[float, Twists]) -> Twists:
    """The mixture of several proposals, in proportion to the weight given with each."""
    shares = np.concatenate([weight * twists.shares for weight, twists in parts])
    return Twists(
        np.concatenate([twists.factors for _, twists in parts]),
        np.concatenate([twists.settings for _, twists in parts]),
        shares / shares.sum(),
        np.concatenate([twists.reach for _, twists in parts]),
    )


def long_with_chance(chance: float, hazard: float) -> np.ndarray:
    """The factors of a row whose draw outlasts `hazard` with probability `chance`, and otherwise is as it was."""
    reach = EDGES[min(int(np.searchsorted(EDGES, hazard)), BINS - 1)]
    return factors_with(np.log(chance * np.exp(-np.maximum(EDGES - reach, 0.0)) + (1 - chance) * np.exp(-EDGES)))


def longer_waits(shortest: float, variance: float, drift: float) -> list[float]:
    """Near full load S lingers for about variance / drift² before it sinks, and a large jump may come at any time.

    A twist that hurries the jump gives the late ones huge weights. These are further waits to defend.
    """
    lingering = min(variance / max(drift**2, 1e-300), 1e4 * shortest)
    return [shortest * 8.0**rung for rung in range(1, 5) if shortest * 8.0**rung < 8 * lingering]


def factors_with(log_survival: np.ndarray) -> np.ndarray:
    """The factors of a row whose H passes each edge with the given log probability."""
    return np.append(np.clip(-np.diff(log_survival) / np.diff(EDGES), LEAST_FACTOR / 4, 50.0), 1.0)


def fit(paths: np.ndarray, weights: np.ndarray, rows: int, dials: Dials, least_factor: float = LEAST_FACTOR) -> Twists:
    """The one twist under which the weighted paths are likeliest: the cross-entropy update."""
    weights = weights * weights.sum() / np.square(weights).sum()  # now they sum to their effective number
    # einsum, unlike BLAS, leaves no spinning threads to compete with the kernels.
    ends, exposure, totals = ends_exposure_totals(np.einsum("p,pf->f", weights, paths), rows)
    ends, factors, prior = _denoised(ends, exposure), np.empty_like(ends), np.ones(len(ends))
    pseudo = np.full_like(ends, _PSEUDO_EXPOSURE)
    # Draws that clearly must end at once, as the off period of a rare source may, have next to no exposure.
    is_cut_short = ends[:, 0] > 3 + 20 * exposure[:, 0]
    pseudo[is_cut_short, 0] = np.clip(exposure[is_cut_short, 0], 1e-25, _PSEUDO_EXPOSURE)
    for j in range(BINS):
        fitted = (ends[:, j] + pseudo[:, j] * prior) / (exposure[:, j] + pseudo[:, j])
        factors[:, j] = np.maximum(fitted, least_factor)
        # A lengthening carries on into bins with no data, ready for a higher level. A shortening does not, because
        # it would give huge weights to the rare long draws.
        prior = np.minimum(factors[:, j], 1.0)
    return single(factors, dials.fit(totals, weights.sum()))


def _denoised(ends: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Shrinks the ends towards their true mean where they and their neighbours differ from it by mere chance.

    Each bin that is fitted to noise multiplies the variance by about 1 + 1 / the effective number of paths.
    """
    is_seen, is_near = exposure > 1, np.abs(np.subtract.outer(np.arange(BINS), np.arange(BINS))) <= _NEIGHBOURS
    squares = is_seen * np.square(ends - exposure) / np.maximum(exposure, 1.0)
    noise, seen = (np.einsum("rj,jk->rk", part, is_near) for part in (1.0 * is_seen, squares))
    return np.where(is_seen, exposure + (ends - exposure) * (1 - noise / np.maximum(seen, noise.clip(1))), ends)


def log_sum(terms: np.ndarray) -> np.ndarray:
    """log Σ exp over the last axis."""
    largest = terms.max(-1)
    return largest + np.log(np.exp(terms - largest[..., None]).sum(-1))


def effective_number(weights: np.ndarray) -> float:
    """How many equal weights would give an average as precise."""
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / np.square(scaled).sum())
