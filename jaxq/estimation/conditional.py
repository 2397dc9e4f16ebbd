"""Conditional Monte Carlo for a geometric sum (Asmussen and Kroese, 2006). Its cost does not depend on the level.

Any of the N terms may be the largest, so P(sum > x) = E N · P(last term > max(largest other, x − sum of the others)).
"""

import dataclasses
import math

import numpy as np

from jaxq.estimation import tilting
from jaxq.estimation.dials import NO_DIALS
from jaxq.estimation.problem import Corridor, Problem, Ties
from jaxq.estimation.twists import Twists, mix, single
from jaxq.kernels.jumps import SumWalk
from jaxq.kernels.passage import Batch
from jaxq.kernels.sampler import hazard_of, knots_of, sampler
from jaxq.kernels.twist import BINS
from jaxq.model.geometric_sum import GeometricSum

_MOST_TILTS = 12
# The score is proportional to the number of terms, so more terms than usual are drawn.
_NUMBER_FACTOR = 0.6


@dataclasses.dataclass(kw_only=True)
class ConditionalProblem(Problem):
    total: GeometricSum

    def stop(self, level: float) -> float:
        return 1e300

    def log_score(self, level: float, paths: Batch) -> np.ndarray:
        terms, others = paths.position.walk, np.asarray(paths.position.height)
        needed = np.maximum(np.asarray(terms.largest), level / self.total.unit - others)
        return np.log(self.total.busy * (np.asarray(terms.added) + 1)) - hazard_of(self.total.law, True, needed)

    def proposal(self) -> Twists:
        """Half the paths are tilted. The others see only one huge term, and would miss many middling ones."""
        levels = np.array([corridor.level for corridor in self.corridors]) / self.total.unit
        octaves = np.unique(np.ceil(np.log2(np.maximum(levels, float(self.total.law.mean)) / max(levels[-1], 1e-300))))
        chosen = np.unique(octaves[np.linspace(0, len(octaves) - 1, _MOST_TILTS).round().astype(int)])
        tilts = [self._tilt(max(levels[-1], 1e-300) * 2**octave) for octave in chosen]
        return mix((len(tilts), _twist(np.ones(BINS), _NUMBER_FACTOR)), *((1.0, tilt) for tilt in tilts))

    def _tilt(self, level: float) -> Twists:
        knots, rate = tilting.capped(knots_of(self.total.law, True), level / 2), -math.log(self.total.load)
        theta = tilting.root(lambda theta: tilting.log_mgf(knots, theta) - rate, float(self.total.law.mean))
        # Terms beyond this many are too unlikely to matter at any probability that can be asked about.
        terms = min(level / tilting.tilted_mean(knots, theta), 100 / rate)
        return _twist(tilting.tilt_factors(knots, theta), min(_NUMBER_FACTOR, 1 / (terms * rate)))


def conditional_problem(total: GeometricSum, corridors: tuple[Corridor, ...]) -> ConditionalProblem:
    walk = SumWalk(sampler(total.law, excess=True), np.float64(-math.log(total.load)))
    return ConditionalProblem(walk=walk, dials=NO_DIALS, corridors=corridors, ties=Ties(True, 0.0), total=total)


def _twist(term_factors: np.ndarray, number_factor: float) -> Twists:
    return single(np.stack([term_factors, np.full(BINS, number_factor)]))
