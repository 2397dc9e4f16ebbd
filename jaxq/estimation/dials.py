"""The settings of a twist other than its hazard factors. Each acts on a path through a few totals."""

import abc
import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np

# A fit counts this many paths' worth of the true law, so that no setting reaches 0.
PSEUDO_PATHS = 2.0


class Dials(abc.ABC):
    """An exponential family around the true law."""

    @property
    @abc.abstractmethod
    def nominal(self) -> np.ndarray:
        """The settings of the true law."""

    @abc.abstractmethod
    def coefficients(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `settings`, log (twisted / true density) is the totals times the first, plus the second."""

    @abc.abstractmethod
    def fit(self, totals: np.ndarray, paths: float) -> np.ndarray:
        """The settings under which `paths` with these summed `totals` are likeliest."""

    def hedged(self, settings: np.ndarray) -> np.ndarray:
        """Settings that cover what these are known to overlook."""
        return settings

    def imitating(self, other: "Dials") -> np.ndarray:
        """The settings that weigh and score a path as the true law of `other` does, which is of the same shape."""
        return other.nominal


@dataclasses.dataclass(frozen=True)
class Panel(Dials):
    """The dials of independent streams, side by side."""

    parts: tuple[Dials, ...]

    @property
    def nominal(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(part.nominal for part in self.parts)])

    def coefficients(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = slices(len(part.nominal) for part in self.parts)
        pairs = [part.coefficients(settings[:, own]) for part, own in zip(self.parts, places, strict=True)]
        per_total = np.hstack([settings[:, :0], *(pair[0] for pair in pairs)])
        return per_total, sum((pair[1] for pair in pairs), np.zeros(len(settings)))

    def fit(self, totals: np.ndarray, paths: float) -> np.ndarray:
        places = slices(part.coefficients(part.nominal[None])[0].size for part in self.parts)
        fitted = (part.fit(totals[own], paths) for part, own in zip(self.parts, places, strict=True))
        return np.concatenate([np.empty(0), *fitted])

    def hedged(self, settings: np.ndarray) -> np.ndarray:
        places = zip(self.parts, slices(len(part.nominal) for part in self.parts), strict=True)
        return np.concatenate([np.empty(0), *(part.hedged(settings[own]) for part, own in places)])

    def imitating(self, other: Dials) -> np.ndarray:
        assert isinstance(other, Panel)
        pairs = zip(self.parts, other.parts, strict=True)
        return np.concatenate([np.empty(0), *(own.imitating(theirs) for own, theirs in pairs)])


NO_DIALS = Panel(())


def slices(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def fitted_rates(counts: np.ndarray, exposure: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """Of Poisson events. Pseudo-events bring no more exposure than was seen, or a rare class would stay rare."""
    return (counts + PSEUDO_PATHS) / (exposure + PSEUDO_PATHS / np.maximum(nominal, 1 / exposure.clip(1e-300)))
