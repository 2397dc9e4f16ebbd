"""A check that does not rest on the paths seen: has every mode that could matter been sampled?"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxq.estimation.modes.search import Candidate
from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.kernels.accumulators import WeightMoments
from jaxq.model import Mode

# A mode is checked if it could be this share of the standard error, since its rough probability may be far too low.
_MATTERS = 1 / 30
# Twenty successes measure a mode to a quarter of itself. One that fails this often is not the mode that it seemed.
_ENOUGH_HITS, _ENOUGH_DRAWS = 20, 400
_LEAST_SHARE = 0.005
# Standard errors. A bound can be tight, and chance alone should not fail it.
_SURELY = 3.0


@dataclasses.dataclass(frozen=True)
class Audit:
    """For one level.

    Attributes:
        modes: Those that the search found.
        least: A proven lower bound.
        counts: For each mode: the paths drawn from its components, those that succeeded, and the log of its part of
            the sum.
    """

    modes: tuple[Candidate, ...]
    least: float
    counts: Float[np.ndarray, "3 modes"]

    @classmethod
    def of(cls, modes: Iterable[Candidate], least: float) -> "Audit":
        """A mode that is listed again adds its importance to the first."""
        merged: dict[Any, Candidate] = {}
        for mode in modes:
            old = merged.get(mode.key)
            merged[mode.key] = dataclasses.replace(old, importance=old.importance + mode.importance) if old else mode
        return cls(tuple(merged.values()), least, np.zeros((3, len(merged))) + np.array([[0], [0], [-np.inf]]))

    def with_draws(self, counts: Float[np.ndarray, "2 modes"]) -> "Audit":
        """With so many more paths drawn, and successes."""
        return Audit(self.modes, self.least, np.concatenate([self.counts[:2] + counts, self.counts[2:]]))

    def with_parts(self, batch: WeightMoments, shares: Float[np.ndarray, " modes"]) -> "Audit":
        """With each mode's share of the sum of a `batch`."""
        with np.errstate(divide="ignore"):
            parts = np.logaddexp(self.counts[2:], np.log(shares * batch.total) + batch.log_unit)
        return Audit(self.modes, self.least, np.concatenate([self.counts[:2], parts]))

    def unsampled(self, relative_error: float) -> list[Candidate]:
        """The modes that could matter at this standard error, and that have not been sampled enough."""
        draws, hits, _ = self.counts
        is_open = (hits < _ENOUGH_HITS) & (draws < _ENOUGH_DRAWS)
        return [mode for mode, own in zip(self.modes, is_open, strict=True) if own and matters(mode, relative_error)]

    def doubts(self, moments: WeightMoments, relative_error: float) -> list[str]:
        """Why an estimate with that standard error should not be claimed."""
        found = [
            f"This way to overflow could matter, and has hardly been sampled: {mode.mode(0.0).description}."
            for mode in self.unsampled(relative_error)[:1]
        ]
        if moments.mean > 0 and moments.mean * (1 + _SURELY * relative_error) < self.least:
            found.append(
                f"The paths give less than a proven lower bound, {self.least:.3g}, so they miss some overflows."
            )
        return found

    def measured(self) -> tuple[Mode, ...]:
        """Largest first. Modes that a user would describe alike count as one."""
        if not np.isfinite(self.counts[2]).any():
            return ()
        groups: dict[Any, list[tuple[float, Candidate]]] = {}
        for part, mode in zip(special.softmax(self.counts[2]).tolist(), self.modes, strict=True):
            groups.setdefault(mode.mode(part)._group, []).append((part, mode))
        found = [max(own, key=lambda pair: pair[0])[1].mode(sum(part for part, _ in own)) for own in groups.values()]
        return tuple(sorted((mode for mode in found if mode.share >= _LEAST_SHARE), key=lambda mode: -mode.share))

    def membership(self, mixture: MixtureProposal) -> Float[np.ndarray, "components modes"]:
        places = {mode.key: place for place, mode in enumerate(self.modes)}
        return np.eye(len(places) + 1)[[places.get(own and own.key, -1) for own in mixture.modes], :-1]


def matters(mode: Candidate, relative_error: float) -> bool:
    return could_matter(mode.importance, relative_error)


def could_matter(share: float, relative_error: float) -> bool:
    """For a `share` of the answer that the search has estimated."""
    return share > _MATTERS * relative_error
