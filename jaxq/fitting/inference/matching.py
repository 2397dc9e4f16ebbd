"""Matches one family to the profile of a trace across time scales, by indirect inference.

Least squares runs on formulas. Paths drawn from the model then show what the formulas miss, the bias of a short
heavy-tailed sample included, and how much each figure varies by chance.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxq.fitting.backtest import Questions, capacities, joined
from jaxq.fitting.budget import Budget
from jaxq.fitting.inference.families import Family
from jaxq.fitting.inference.parts import WAVELET, WINDOW, Bursts, Jumps, Part
from jaxq.fitting.scales import BLOCKS, Bins, block_sums, profile, profile_of

# No model is exactly right, so no log variance, skewness or log kurtosis counts as known to better than this.
_FLOORS = (0.04, 0.08, 0.08)
_TELLING_BURSTS = 300
_STARTS, _MOST_BURSTS = 12, 200_000
# What one more free number must gain in the sum of squares.
_PRICE = 5.0


@dataclasses.dataclass
class Sample:
    """A trace in units of its bins, the questions of its back-test, and the answers of its replay."""

    bins: Bins
    questions: Questions
    replayed: np.ndarray
    budget: Budget

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return block_sums(self.bins)

    @functools.cached_property
    def profile(self) -> np.ndarray:
        return profile(self.sums)

    def errors(self, spread: np.ndarray) -> np.ndarray:
        return np.hypot(spread, np.repeat(_FLOORS, len(self.bins.windows)))


class Pull(NamedTuple):
    """Draws the model's capacities towards the replay's. `offsets` correct their formula."""

    offsets: np.ndarray
    error: float


@dataclasses.dataclass(frozen=True)
class Match:
    """`offsets` are what paths add to the formulas' profile, and `errors` the standard errors of its figures.

    `allowed` is a sum of squares that few of its own paths exceed.
    """

    sample: Sample
    family: Family
    free: np.ndarray
    offsets: np.ndarray
    errors: np.ndarray
    allowed: float = 0.0

    @property
    def parts(self) -> list[Part]:
        return self.family.parts(self.free)

    @property
    def expected(self) -> np.ndarray:
        return self._profile(self.free) + self.offsets

    @property
    def squares(self) -> float:
        return float(_sum_of_squares((self.expected - self.sample.profile) / self.errors))

    @property
    def misfit(self) -> float:
        """A model pays for its free numbers, and for being so erratic that it would allow any trace."""
        return self.squares + _PRICE * len(self.free) + 2 * float(np.log(self.errors).sum())

    @property
    def is_plausible(self) -> bool:
        """Whether it is as near as a true model would be."""
        return self.squares < max(1.2 * len(self.errors), self.allowed)

    @property
    def is_confirmed(self) -> bool:
        """Whether it is plausible, on a trace with enough bursts to have shown otherwise."""
        counts = [
            part.frequency * len(self.sample.bins.work) for part in self.parts if isinstance(part, Bursts | Jumps)
        ]
        return self.is_plausible and min(counts) >= _TELLING_BURSTS

    def paths(self, rng: np.random.Generator, count: int) -> list[Bins]:
        """Each as long as the trace."""
        length, parts = len(self.sample.bins.work), self.parts
        # Jumps that were a whole bin apart would never come close together.
        early = rng.spawn(1)[0].random(length)

        def drawn() -> Bins:
            self.sample.budget.check()
            work, jumps = np.sum([part.path(rng, length) for part in parts], 0)
            return Bins(work, 1.0, jumps, early if jumps.any() else None)

        return [drawn() for _ in range(count)]

    def corrected(self, paths: list[Bins]) -> "Match":
        profiles = np.array([own_profile(path) for path in paths])
        offsets = profiles.mean(0) - self._profile(self.free)
        errors = self.sample.errors(profiles.std(0, ddof=1))
        allowed = float(np.quantile(_sum_of_squares((profiles - profiles.mean(0)) / errors), 0.97))
        return dataclasses.replace(self, offsets=offsets, errors=errors, allowed=allowed)

    def solved(self, goal: np.ndarray | None = None, pull: Pull | None = None, anchor: float = 0.05) -> "Match":
        """For the trace's profile or another `goal`. `anchor` holds the numbers that the goal leaves open."""
        goal = self.sample.profile if goal is None else goal

        def residuals(free: np.ndarray) -> np.ndarray:
            self.sample.budget.check()
            found = [(self._profile(free) + self.offsets - goal) / self.errors, anchor * (free - self.free)]
            # Countless tiny flows would only stand in for a steady stream, and be slow to simulate.
            bursts = sum(part.frequency for part in self.family.parts(free) if isinstance(part, Bursts))
            found.append(np.array([20 * np.log(max(bursts * len(self.sample.bins.work) / _MOST_BURSTS, 1.0))]))
            if pull:
                misses = (self._log_capacities(free) + pull.offsets - np.log(self.sample.replayed)) / pull.error
                # Here it is the worst miss that matters.
                found.append(misses * (1 + np.square(misses / 4)))
            return np.concatenate(found)

        if not len(self.free):
            return self
        least, _, _, most = self.family.ranges().T
        options = {"loss": "soft_l1", "f_scale": 2.0, "ftol": 1e-3, "max_nfev": 30, "diff_step": 1e-5}
        return dataclasses.replace(
            self, free=optimize.least_squares(residuals, self.free, bounds=(least, most), **options).x
        )

    def pull(self, found: np.ndarray, error: float) -> Pull:
        """`found` are this model's capacities by simulation."""
        return Pull(np.log(found) - self._log_capacities(self.free), error)

    def capacities(self, paths: list[Bins]) -> np.ndarray:
        return capacities(joined(paths), self.sample.questions, self.sample.budget.check)

    def _profile(self, free: np.ndarray) -> np.ndarray:
        return profile_of(
            np.sum([part.cumulants(self.sample.bins.windows, WAVELET) for part in self.family.parts(free)], 0)
        )

    def _log_capacities(self, free: np.ndarray) -> np.ndarray:
        """Bernstein's bound on the work in a window, at the worst window. It only has to move in the right way."""
        windows, (buffers, losses, *_) = self.sample.bins.windows[:, None], self.sample.questions
        second, third, _ = np.sum([part.cumulants(windows[:, 0], WINDOW) for part in self.family.parts(free)], 0)[
            ..., None
        ]
        rarity = -np.log(losses) - 1
        rates = 1 + (np.sqrt(2 * second * rarity) + third.clip(0) / (second + 1e-12) * rarity / 3 - buffers) / windows
        return special.logsumexp(12 * np.log(rates.clip(0.5)), axis=0) / 12


def _sum_of_squares(misses: np.ndarray) -> np.ndarray:
    """A figure that is far off counts less."""
    return 8 * (np.sqrt(1 + np.square(misses) / 4) - 1).sum(-1)


def own_profile(path: Bins) -> np.ndarray:
    """Like the trace's, it is in units of the path's own mean."""
    return profile(block_sums(Bins(path.work / (path.work.mean() or 1.0), 1.0)))


def first_match(sample: Sample, family: Family, rng: np.random.Generator) -> Match:
    """On the formulas alone, from several starts, with errors by the jackknife."""
    left_out = np.array([profile(np.delete(sample.sums, block, axis=0)) for block in range(BLOCKS)])
    # A jackknife is blind to what the trace happens to lack.
    chance = np.tile(np.sqrt(3 * sample.bins.windows / len(sample.bins.work)), 3)
    errors = sample.errors(np.maximum(left_out.std(0) * np.sqrt(BLOCKS - 1), chance))
    _, low, high, _ = family.ranges().T
    starts = [
        Match(sample, family, np.array(rng.uniform(low, np.maximum(low, high))), 0 * errors, errors)
        for _ in range(6 * _STARTS)
    ]
    best = sorted(starts, key=lambda match: match.misfit)[: _STARTS if len(family.bursts) > 1 else len(low) + 1]
    return min((match.solved() for match in best), key=lambda match: match.misfit)
