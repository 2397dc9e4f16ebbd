"""Tilts of the jobs before a tagged one, under which it finds every server busy for long enough.

Let all be busy from a time T before it arrives until a time x after. The jobs must then supply c · (T + x) of service
within that stretch, and c of them must outlast it. Both are sums over jobs, so each has an exponential tilt. What a
job supplies is counted only up to a cap. A small cap gives a surge of ordinary jobs, and a large one a few long jobs.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxq.kernels.pools.twisted import CELLS, CHANCES, EDGES
from jaxq.kernels.sampler import hazard_of, knots_of
from jaxq.model import Cause, Distribution, ServerPool

_HALVINGS, _LARGEST_LOG = 17, 60.0
# A job counts as long if it takes this many mean times, and this share of the stretch.
_LONG, _OF_STRETCH = 8.0, 0.3
# A span may be many service times long, and then only its youngest jobs are still in service. So its nodes crowd there.
_ROOTS, _WEIGHTS = np.add(np.polynomial.legendre.leggauss(6), [[1], [0]]) / 2
_NODES, _NODE_WEIGHTS = _ROOTS**3, 3 * _ROOTS**2 * _WEIGHTS


class Goal(NamedTuple):
    """The servers are to be busy until `end`, when `left` jobs remain. The tagged job then has this `log_score`.

    The waits rise evenly from 0, to `end` plus `rise` times T. Before that, the jobs run at the `speed`. With
    `same_number` they only grow, since more of them would be turned away.
    """

    end: float
    left: float
    log_score: float
    speed: float
    rise: float = 0.0
    same_number: bool = False


class Shape(NamedTuple):
    """`start` is T. The tilt of the jobs that remain is a `share` of what would bring enough of them by itself.

    With no share, only the supply is asked for. Jobs that follow one another on a server then count in full.
    """

    goal: Goal
    start: float
    cap: float
    share: float | None


class PoolTilt(NamedTuple):
    """`log_rough` is the log of the score, less the tilt's entropy."""

    shape: Shape
    log_factors: Float[np.ndarray, "spans cells"]
    log_rough: float


class Cells(NamedTuple):
    """Of a law: the chance of each, its mean value, and the range of its values."""

    chance: np.ndarray
    value: np.ndarray
    width: np.ndarray

    @classmethod
    def of(cls, law: Distribution, *, excess: bool = False, stride: int = 1) -> "Cells":
        edges, knots = np.append(EDGES, EDGES[-1] + 1), knots_of(law, excess)
        points = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(8) + 0.5) / 8
        chances = CHANCES[:, None] * special.softmax(-points, axis=1)
        chances, values = (own.reshape(CELLS // stride, -1) for own in (chances, np.interp(points, *knots)))
        return cls(
            chances.sum(1), (chances * values).sum(1) / chances.sum(1), np.diff(np.interp(edges[::stride], *knots))
        )


@dataclasses.dataclass
class History:
    """The jobs by their span of age and cell of size. The last of the `ages` is for those that begin the window."""

    pool: ServerPool
    ages: np.ndarray
    stride: int = 1

    def __post_init__(self) -> None:
        later, first = (Cells.of(self.pool.service, excess=own, stride=self.stride) for own in (False, True))
        self.chance, self._size, self._width = (
            np.vstack([np.tile(own, (len(self.ages) - 1, 1)), last]) for own, last in zip(later, first, strict=True)
        )
        self._span = np.diff(self.ages)
        self.first_mean, self.gaps = float(self.pool.mean_rate) / usual_speed(self.pool), Cells.of(self.pool._gaps)

    def tilts(self, goal: Goal, start: float, kinds: Sequence[tuple[float, float | None]]) -> list[PoolTilt]:
        """For each of some `kinds`, which are a cap and a share. Those that cannot meet the goal are left out."""
        supplied, remains, is_queued, stays = self._parts(goal, start)
        caps, shares = (own[:, None, None] for own in np.array(kinds, float).T)
        left, shares = goal.left * np.isfinite(shares.ravel()), np.nan_to_num(shares)
        needed = self.pool.servers * (start + goal.end) * (1 - 1e-9)

        def has_enough(log_factors: np.ndarray, needed: float, left: Any = left) -> np.ndarray:
            counts = self.counts(log_factors)
            return (_total(counts, supplied) >= needed) & (_total(counts, remains) >= left)

        def of_remaining(eta: np.ndarray) -> np.ndarray:
            """A cell's factor is the mean of those of its jobs."""
            return np.log1p(remains * np.expm1(eta))

        alone = _least(lambda eta: has_enough(of_remaining(eta), 0.0, goal.left), 1, 1e-4, _LARGEST_LOG)
        fixed = of_remaining(shares * alone)
        counted, unit = np.minimum(supplied, caps * stays), min(float(self.pool._service_time), start + goal.end) or 1.0

        def logs_at(theta: np.ndarray) -> np.ndarray:
            logs = np.minimum(theta * counted + fixed, _LARGEST_LOG)
            if goal.same_number:
                logs -= np.log((self.chance * np.exp(logs)).sum(-1, keepdims=True)) * (self.ages < start)[:, None]
            return logs

        theta = _least(
            lambda theta: has_enough(logs_at(theta), needed), len(kinds), 1e-3 / (start + goal.end + unit), 200 / unit
        )
        counts = self.counts(logs := logs_at(theta))
        sums = (self.chance * np.exp(logs)).sum(-1)
        entropy = (
            (counts * logs).sum((1, 2))
            - self.gap_tilts(sums[:, :-1])[0] @ self._span
            - self.first_mean * (sums[:, -1] - 1)
        )
        room = self.pool.waiting_room
        is_valid = has_enough(logs, needed) & (_total(counts, is_queued) <= room + 2 * math.sqrt(room) + 1)
        # Beyond its table, the tilt of the gaps is not known.
        is_valid &= (np.log(sums[:, :-1]).max(1) < self._gap_table[0][-1]) & (entropy > -0.5)
        return [
            PoolTilt(Shape(goal, start, *kind), own, goal.log_score - max(float(cost), 0.0))
            for kind, own, cost, valid in zip(kinds, logs, entropy, is_valid, strict=True)
            if valid
        ]

    def counts(self, log_factors: np.ndarray) -> np.ndarray:
        """The mean number of jobs in each span and cell."""
        masses = self.chance * np.exp(log_factors)
        sums = masses[..., :-1, :].sum(-1)
        first = np.full((*sums.shape[:-1], 1), self.first_mean)
        return masses * np.concatenate([self._span * self.gap_tilts(sums)[1] / sums, first], -1)[..., None]

    def gap_tilts(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the factors of the sizes average these `sums`: the ψ with E e^(−ψ · gap) = 1 / sum, and the rate."""
        logs, tilts, rates = self._gap_table
        return np.interp(np.log(sums), logs, tilts), np.interp(np.log(sums), logs, rates)

    def cause(self, tilt: PoolTilt) -> Cause:
        supplied = self._parts(tilt.shape.goal, tilt.shape.start)[0]
        extra, stretch = (
            self.counts(tilt.log_factors) - self.counts(0 * supplied),
            tilt.shape.start + tilt.shape.goal.end,
        )
        is_long = (supplied >= _OF_STRETCH * stretch) & (stretch >= _LONG * self.pool._service_time)
        number = float((extra * is_long).sum())
        if number < 0.5 or 2 * (extra * supplied * is_long).sum() < (extra * supplied).sum():
            return Cause(kind="surge")
        return Cause(kind="jobs", count=min(math.ceil(number - 0.3), self.pool.servers))

    @functools.cached_property
    def _gap_table(self) -> tuple[np.ndarray, ...]:
        tilts = float(self.pool._arrival_rate) * np.append(0.0, np.geomspace(1e-5, 1e8, 1500))
        terms = np.log(self.gaps.chance) - tilts[:, None] * self.gaps.value
        logs = -special.logsumexp(terms, axis=1)
        return logs - logs[0], tilts, 1 / np.maximum(special.softmax(terms, axis=1) @ self.gaps.value, 1e-9 / tilts[1])

    def _parts(self, goal: Goal, start: float) -> tuple[np.ndarray, ...]:
        """What a job supplies, whether it remains at the end, whether it is queued at 0, and whether it is patient.

        Each is a mean over the span. Its error counts once for each server, so the middle of the span would not do.
        """
        pool, span = self.pool, np.append(self._span, 0.0)[:, None]
        age = self.ages[:, None] + _NODES[:, None, None] * span
        wait = (goal.end + goal.rise * start) * np.maximum(start - age, 0.0) / (start or 1.0)
        per_size = 1 / np.where(age < start, float(pool._full_speed), goal.speed)
        begins, ends = wait - age, wait - age + self._size * per_size
        stays = np.exp(-hazard_of(pool.patience, False, wait * (1 - 1e-9))) if pool.patience else 1.0 + 0 * wait
        supplied = np.maximum(np.minimum(ends, goal.end) - np.maximum(begins, -start), 0.0)
        # The jobs of a cell end at different times.
        spread = self._width * per_size + _NODE_WEIGHTS[:, None, None] * span + 1e-12 * self.ages[1]
        remains = np.clip(0.5 + (ends - goal.end) / spread, 0.0, 1.0)
        parts = stays * supplied, stays * remains, stays * (begins > 0) + 0 * ends, stays
        return tuple(np.einsum("n,nsc->sc", _NODE_WEIGHTS, own) for own in parts)


def usual_speed(pool: ServerPool) -> float:
    """That at the likeliest number in service."""
    logs = np.cumsum(np.log(float(pool.mean_rate) / (np.arange(1, pool.servers + 1) * pool._speeds)))
    return float(pool._speeds[logs.argmax()])


def _total(counts: np.ndarray, each: np.ndarray) -> np.ndarray:
    return np.einsum("ksc,sc->k", counts, each)


def _least(is_enough: Callable[[np.ndarray], np.ndarray], count: int, low: float, high: float) -> np.ndarray:
    """By bisection in logs, for `count` cases at once."""
    ends = np.full((count, 1, 1), math.log(low)), np.full((count, 1, 1), math.log(high))
    for _ in range(_HALVINGS):
        middle = (ends[0] + ends[1]) / 2
        is_over = is_enough(np.exp(middle))[:, None, None]
        ends = np.where(is_over, ends[0], middle), np.where(is_over, middle, ends[1])
    return np.exp(ends[1])
