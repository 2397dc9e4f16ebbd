"""The kinds of model that are tried, each as a map from a few free numbers to its parts."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxq.fitting.inference.parts import Bursts, Jumps, Lengths, Measured, Part, Sources, Steady

# More bursts at once than this would be slow to simulate, and a steady part stands in for them.
_MOST_ACTIVE = 150
_WORDS = {"pareto": "flows of Pareto length", "brief": "flows of exponential length", "on_off": "on/off sources"}


@dataclasses.dataclass(frozen=True)
class Family:
    """`bursts` names the classes of bursts. With `has_rest`, Poisson jumps and a steady stream carry some of the mean.

    The free numbers are, for each class, the logs of its mean number in progress and its mean length, and any of
    log(alpha − 1), its log odds of being on, and those of its share. Last comes the log of the variance of the rest.
    A family that is `given` has no free numbers.
    """

    bursts: tuple[str, ...]
    has_rest: bool
    bins: int
    sizes: Measured | None
    given: Part | None = None

    @property
    def description(self) -> str:
        if self.given:
            return "compound Poisson input" if isinstance(self.given, Jumps) else "flows of the measured lengths"
        return " + ".join([*(_WORDS[kind] for kind in self.bursts), *["compound Poisson input"] * self.has_rest])

    def ranges(self) -> np.ndarray:
        """For each free number: its least, the range in which searches start, and its most."""
        rows: list[tuple[float, ...]] = []
        longest = math.log(self.bins / 20)
        for place, kind in enumerate(self.bursts):
            rows += [(-8, -3, 3, math.log(_MOST_ACTIVE)), (-1.5, 0, longest - 2, longest)]
            rows += [(math.log(0.05), -1.5, 0.5, math.log(4))] * (kind != "brief") + [(-3.5, -2, 1, 2.5)] * (
                kind == "on_off"
            )
            rows += [(-6, -2, 2, 6)] * (self.has_rest or place + 1 < len(self.bursts))
        return np.array(rows + [(-6, -2, 2, 12)] * self.has_rest, float).reshape(-1, 4)

    def parts(self, free: np.ndarray) -> list[Part]:
        if self.given:
            return [self.given]
        numbers, left = iter(free.tolist()), 1.0
        parts: list[Part] = []
        for place, kind in enumerate(self.bursts):
            active, length = math.exp(next(numbers)), math.exp(next(numbers))
            lengths = Lengths(length, math.inf if kind == "brief" else 1 + math.exp(next(numbers)))
            activity = special.expit(next(numbers)) if kind == "on_off" else None
            share = left * special.expit(next(numbers)) if self.has_rest or place + 1 < len(self.bursts) else left
            parts.append(
                Sources(share, share / active, lengths, activity)
                if activity
                else Bursts(share, share / active, lengths)
            )
            left -= share
        return parts + (self._rest(left, math.exp(next(numbers))) if self.has_rest else [])

    def _rest(self, share: float, variance: float) -> list[Part]:
        """A `variance` of 1 is that of jumps of the measured sizes that carry the whole mean."""
        unit = 1.0 if self.sizes else 0.25
        if variance >= share:
            return [Jumps(share, self.sizes, unit * variance / share)]
        return [Jumps(variance, self.sizes, unit), Steady(share - variance)]


def families(bins: int, sizes: Measured | None, given: Part | None) -> Iterator[Family]:
    """From the simplest up."""
    if given:
        yield Family((), False, bins, sizes, given)
    yield Family((), True, bins, sizes)
    for has_rest in (False, True):
        for kind in _WORDS:
            yield Family((kind,), has_rest, bins, sizes)
    yield Family(("pareto", "brief"), True, bins, sizes)
    yield Family(("brief", "brief"), True, bins, sizes)
