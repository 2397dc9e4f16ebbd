"""A model of one trace: its choice, its capacities beside replay's, and how uncertain it is."""

import dataclasses
import functools
import math

import numpy as np

from jaxq import progress
from jaxq.estimation.queues.trace import resolution
from jaxq.fitting.backtest import Questions, capacities, questions_for, share_needing_more
from jaxq.fitting.budget import Budget
from jaxq.fitting.inference.families import Family, families
from jaxq.fitting.inference.matching import Match, Sample, own_profile
from jaxq.fitting.inference.parts import Bursts, Jumps, Measured, Part, Units
from jaxq.fitting.inference.selection import MOST_MISS, choose, path_count
from jaxq.fitting.results import BackTest, Interval
from jaxq.fitting.scales import BLOCKS, Bins, block_means, profile
from jaxq.fitting.sizes import SizeFit
from jaxq.model import Distribution, Loss, Trace, Traffic, as_traffic

_REFITS, _CORRECTIONS = 40, 4
# With more arrivals than this in a bin, a model of each would be slow and no better.
_MOST_ARRIVALS = 8


@dataclasses.dataclass
class TrafficFit:
    """`marks` is the law of the sizes of events, or of the durations of flows.

    The choice of the model takes up to a `share` of the `budget`.
    """

    trace: Trace
    bins: Bins
    marks: SizeFit | None
    seed: tuple[int, ...]
    budget: Budget
    share: float

    def __post_init__(self) -> None:
        self.units = Units(float(self.bins.work.mean()), self.bins.step)
        self._rate = self.units.work / self.units.time
        sample = Sample(Bins(self.bins.work / self.units.work, 1.0), *self._replayed(self.trace), self.budget)
        tried = self._families(self.marks.law if self.marks else None, self.units)
        self.match, _, self.is_tuned = choose(sample, tried, self.seed, self.share)

    @functools.cached_property
    def paths(self) -> list[Bins]:
        return self.match.paths(np.random.default_rng([*self.seed, 3]), path_count(self.match.sample))

    @property
    def model(self) -> Traffic:
        return _traffic(self.match.parts, self.units)

    def backtest(self, later: Trace | None = None) -> tuple[list[BackTest], bool]:
        """Against the trace, or a `later` one. Also whether any miss is beyond what the model's own paths show."""
        questions, replayed = (
            self._replayed(later) if later else (self.match.sample.questions, self.match.sample.replayed)
        )
        found = self.match.capacities(self.paths)
        found[found > 0.97 * questions.most] = np.inf
        is_far = np.abs(found / replayed - 1) > MOST_MISS
        self.budget.check()
        shares = share_needing_more(self.paths[:100], questions, replayed)
        is_beyond_chance = is_far & (np.abs(shares - 0.5) > 0.48)
        figures = questions.buffers * self.units.work, questions.losses, replayed * self._rate, found * self._rate
        columns = [column.tolist() for column in (*figures, is_beyond_chance if later else is_far)]
        part = "second half" if later else "whole"
        return [BackTest(part, *row) for row in zip(*columns, strict=True)], bool(is_beyond_chance.any())

    def parameters(self, z: float) -> dict[str, Interval]:
        """Intervals are even in the log, or in log(α − 1). If the time runs out they are endless."""
        found = _figures(self.match.parts, self.units)
        intervals, errors = {}, dict.fromkeys(found, math.inf)
        with self.budget.stage("the intervals", 0.3):
            errors = self._log_errors(found)
        for name, error in errors.items():
            ends = (_floor(name) + (found[name] - _floor(name)) * math.exp(side * z * error) for side in (-1, 1))
            shown = name.replace("[0]", "") if len(self.match.parts) == 1 else name
            intervals[shown] = Interval(found[name], *ends)
        return intervals

    def shaken(self, rng: np.random.Generator) -> Traffic | None:
        """The model for a block bootstrap of the trace. None if its mean is infinite."""
        sample, blocks = self.match.sample, rng.integers(BLOCKS, size=BLOCKS)
        growth = float(block_means(sample.bins.work)[blocks].mean()) or 1.0
        change = profile(sample.sums[blocks]) - sample.profile
        change[: len(sample.bins.windows)] -= 2 * math.log(growth)
        units, law = self.units._replace(work=self.units.work * growth), None
        if self.marks and (law := self.marks.shaken(rng)) is None:
            return None
        family = next(own for own in self._families(law, units) if _is_like(own, self.match.family))
        match = dataclasses.replace(self.match, family=family)
        return _traffic(match.solved(self.match.expected + change, anchor=1.0).parts, units)

    def _log_errors(self, found: dict[str, float]) -> dict[str, float]:
        """Paths of the model are fitted as the trace was, but with its corrections to the formulas.

        Those depend on the parameters. So the error also takes in how far the fit moves when they are made anew.
        """
        if self.match.family.given:
            return {name: ("arrival_rate" in name) / math.sqrt(len(self.trace.times)) for name in found}
        centred, floors = self.match.corrected(self.paths[:_REFITS]), np.array(list(map(_floor, found)))

        def shift(match: Match, mean: float) -> np.ndarray:
            again = _figures(match.parts, self.units._replace(work=self.units.work * mean))
            return np.log((list(again.values()) - floors) / (list(found.values()) - floors))

        logs: list[np.ndarray] = []
        drifts, match, rng = [], centred, np.random.default_rng([*self.seed, 4])
        for path in (path for path in self.paths[:_REFITS] if path.work.any()):
            progress.report(f"path {len(logs) + 1} of {_REFITS}")
            logs.append(shift(centred.solved(own_profile(path)), path.work.mean()))
        for _ in range(_CORRECTIONS):
            match = match.corrected(match.paths(rng, path_count(match.sample, 24))).solved(anchor=0.1)
            drifts.append(shift(match, 1.0))
        variances = np.mean(np.square(logs), axis=0) + np.max(np.square(drifts), axis=0)
        return dict(zip(found, np.sqrt(variances).tolist(), strict=True))

    @functools.cached_property
    def _questions(self) -> Questions:
        largest = float(self.trace._pieces().jumps.max())
        return questions_for(self.bins, largest, resolution(self.trace, Loss()))

    def _replayed(self, trace: Trace) -> tuple[Questions, np.ndarray]:
        buffers, losses, least, most = self._questions
        found = capacities(trace._pieces(), self._questions, self.budget.check)
        return Questions(buffers / self.units.work, losses, least / self._rate, most / self._rate), found / self._rate

    def _families(self, law: Distribution | None, units: Units) -> list[Family]:
        trace, bins = self.trace, len(self.bins.work)
        frequency = len(trace.times) / (np.ptp(trace.times) / units.time)
        if law is None or (trace.durations is None and frequency > _MOST_ARRIVALS and not law._is_heavy()):
            return list(families(bins, None, None))
        frequency *= units.work / self.units.work
        if trace.durations is None:
            sizes = Measured(
                law, units.work, tuple(float(np.mean((trace.sizes / units.work) ** k)) for k in (1, 2, 3, 4))
            )
            return list(families(bins, sizes, Jumps(frequency * sizes.mean, sizes, 1.0)))
        lengths = Measured(law, units.time, ())
        rate = trace.sizes.sum() / trace.durations.sum() / (units.work / units.time)
        return list(families(bins, None, Bursts(frequency * rate * lengths.mean, rate, lengths)))


def _is_like(family: Family, other: Family) -> bool:
    return (family.bursts, family.has_rest) == (other.bursts, other.has_rest)


def _traffic(parts: list[Part], units: Units) -> Traffic:
    return as_traffic("traffic", [part.traffic(units) for part in parts])


def _figures(parts: list[Part], units: Units) -> dict[str, float]:
    return {
        f"traffic[{place}].{name}": float(value)
        for place, part in enumerate(parts)
        for name, value in part.figures(units).items()
    }


def _floor(name: str) -> float:
    return float(name.endswith("alpha"))
