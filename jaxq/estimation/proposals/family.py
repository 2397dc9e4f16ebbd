"""The parameters of a proposal other than its hazard factors, such as arrival rates."""

import abc
import dataclasses
import itertools
from collections.abc import Iterable
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxq.numerics.tracing import numbers_for

# A fit counts this many paths' worth of the true law, so that no setting reaches 0.
PSEUDO_PATHS = 2.0


class ProposalFamily(abc.ABC):
    """An exponential family around the true law. A member acts on a path through a few sufficient statistics."""

    # So many of its last parameters are not in a checkpoint of version 1, where they were 0.
    added_params: ClassVar[int] = 0

    @property
    @abc.abstractmethod
    def nominal(self) -> Float[np.ndarray, " params"]:
        """The parameters of the true law."""

    @abc.abstractmethod
    def log_ratio(
        self, params: Float[np.ndarray, "members params"]
    ) -> tuple[Float[np.ndarray, "members stats"], Float[np.ndarray, " members"]]:
        """log (proposed / true density) is a path's statistics times the first, plus the second."""

    @abc.abstractmethod
    def fit(self, stats: Float[np.ndarray, " stats"], paths: float) -> Float[np.ndarray, " params"]:
        """The cross-entropy update: the member under which `paths` with these summed statistics are likeliest."""

    def defensive(self, params: Float[np.ndarray, " params"]) -> Float[np.ndarray, "members params"]:
        """Members that cover what this one is known to overlook, or else itself."""
        return params[None]

    def imitating(self, other: "ProposalFamily") -> Float[np.ndarray, " params"]:
        """The member that weighs and scores a path as the true law of `other` does, which is of the same shape."""
        return other.nominal

    def restored(self, params: Float[np.ndarray, "members stored"]) -> Float[np.ndarray, "members params"]:
        """The members that a checkpoint holds."""
        return params


@dataclasses.dataclass(frozen=True)
class ProductFamily(ProposalFamily):
    """The families of independent streams, side by side."""

    parts: tuple[ProposalFamily, ...]

    @property
    def nominal(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(part.nominal for part in self.parts)])

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = slices(len(part.nominal) for part in self.parts)
        pairs = [part.log_ratio(params[:, own]) for part, own in zip(self.parts, places, strict=True)]
        per_stat = numbers_for(pairs).hstack([params[:, :0], *(pair[0] for pair in pairs)])
        return per_stat, sum((pair[1] for pair in pairs), np.zeros(len(params)))

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        places = slices(part.log_ratio(part.nominal[None])[0].size for part in self.parts)
        fitted = (part.fit(stats[own], paths) for part, own in zip(self.parts, places, strict=True))
        return np.concatenate([np.empty(0), *fitted])

    def defensive(self, params: np.ndarray) -> np.ndarray:
        places = zip(self.parts, slices(len(part.nominal) for part in self.parts), strict=True)
        each = [np.empty((1, 0)), *(part.defensive(params[own]) for part, own in places)]
        return np.hstack([own[np.arange(max(map(len, each))) % len(own)] for own in each])

    def imitating(self, other: ProposalFamily) -> np.ndarray:
        assert isinstance(other, ProductFamily)
        pairs = zip(self.parts, other.parts, strict=True)
        return np.concatenate([np.empty(0), *(own.imitating(theirs) for own, theirs in pairs)])

    def restored(self, params: np.ndarray) -> np.ndarray:
        if params.shape[1] == len(self.nominal):
            return params
        places = zip(self.parts, slices(len(own.nominal) - own.added_params for own in self.parts), strict=True)
        return np.hstack([np.pad(params[:, at], ((0, 0), (0, own.added_params))) for own, at in places])


NO_PARAMS = ProductFamily(())


def slices(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def fitted_rates(counts: np.ndarray, exposure: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """Of Poisson events. Pseudo-events bring no more exposure than was seen, or a rare class would stay rare."""
    return (counts + PSEUDO_PATHS) / (exposure + PSEUDO_PATHS / np.maximum(nominal, 1 / exposure.clip(1e-300)))
