"""Exponential tilts of a source that moves through phases.

Under a tilt θ a length in phase i is tilted by θ · rateᵢ − Λ, where Λ makes the Perron root of the tilted transitions
1. Then E e^(θ · work) grows like c · e^(ΛT), and c is what it costs to be in that state of things at time 0.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxq.estimation.modes.laws import LawTable, LawTables, table_of
from jaxq.estimation.modes.search import TILT_STEP
from jaxq.model import Distribution

_HALVINGS = 44


class PhaseTilt(NamedTuple):
    """For each θ: Λ, log c, and each phase's tilt, chance at the start, visits in a unit of time, and moves.

    `longest` is the largest mean length of a phase above the mean rate.
    """

    growth: np.ndarray
    log_cost: np.ndarray
    tilts: np.ndarray
    starts: np.ndarray
    visits: np.ndarray
    moves: np.ndarray
    longest: np.ndarray

    def lag(self, mean_growth: Any) -> np.ndarray:
        """The δ in E e^(θ · work) ≈ e^(ΛT) · (c + (1 − c) · e^(−δT)), which is exact for exponential on and off.

        It is such that at first the whole grows by the mean rate.
        """
        return np.maximum(self.growth - mean_growth, 0.0) / -np.expm1(self.log_cost.clip(max=-1e-9))


class PhaseTilts:
    """Of one source. `shares` are those of its time.

    A tilt is named by a cap on the lengths of the phases above the mean rate, beyond which they are favoured no
    further; a cap on the others, which ends it; and the phases that it keeps to.
    """

    def __init__(self, laws: Sequence[Distribution], rates: np.ndarray, moves: np.ndarray, shares: np.ndarray) -> None:
        self.rates, self.moves, self.shares, self.is_high = rates, moves, shares, rates > shares @ rates
        self.later, self.first = [table_of(law) for law in laws], [table_of(law, True) for law in laws]
        self.means = np.array([law.mean for law in laws], float)
        self._tables = LawTables([*self.later, *self.first])
        self._solved: dict[Any, Any] = {}
        self._rates: dict[float, float] = {}

    def at(self, cap: float, pause: float, inside: tuple[int, ...], theta: np.ndarray) -> PhaseTilt:
        """For the nearest points on the lattice of tilts."""
        places = np.round(np.log(np.maximum(theta, 1e-300)) / math.log(TILT_STEP)).astype(int)
        first, found = self._stretch((cap, pause, inside), places[theta > 0].tolist())
        rows = np.where(theta > 0, places - first, 0)
        return PhaseTilt(*(own[rows] for own in found))

    def at_one(self, cap: float, pause: float, inside: tuple[int, ...], theta: float) -> PhaseTilt:
        """The same with no first axis."""
        places = [round(math.log(theta, TILT_STEP))] if theta > 0 else []
        first, found = self._stretch((cap, pause, inside), places)
        row = places[0] - first if places else 0
        return PhaseTilt(*(own[row] for own in found))

    def draws(self, tilts: np.ndarray, cap: float, pause: float, until: float) -> Float[np.ndarray, "2 phases 2 bins"]:
        """Those of a later and a first period in each phase, under its own tilt."""
        each = [
            (tilt, own["cap"], own["kills"]) for tilt, own in zip(tilts.tolist(), self._limits(cap, pause), strict=True)
        ]
        return self._tables.draws(2 * each, until).reshape(2, len(each), 2, -1)

    def ended_within(self, time: float, *, later: bool = False) -> Float[np.ndarray, "phases 2 bins"]:
        """The draws of a first or a `later` period that is known to end so soon."""
        return _ended_within(tuple(self.later if later else self.first), time)

    def route(self, is_goal: np.ndarray, wait: float) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each start and the mean number of each move, given that a goal is reached within the `wait`.

        It may have to pass through other rare phases, or start in one. Periods and the wait count as exponential.
        """
        if len(is_goal) == 2 and not self.moves.trace():
            # An on/off source has one route, and a question asks for it hundreds of times.
            return self.shares, self.moves * ~is_goal[:, None]
        starts, route, outside = self.shares.copy(), np.zeros_like(self.moves), np.flatnonzero(~is_goal)
        in_time = max(wait, 1e-9 * self.means.min()) / (wait + self.means[outside])
        steps, promise = in_time[:, None] * self.moves[outside], 1.0 * is_goal
        visits = np.abs(np.linalg.inv(np.eye(len(outside)) - (1 - 1e-12) * steps[:, outside]))
        promise[outside] = visits @ steps @ promise + 1e-100
        chance = self.shares[outside] @ promise[outside] + 1e-300
        starts[outside] *= promise[outside] * self.shares[outside].sum() / chance
        route[outside] = (self.shares[outside] @ visits)[:, None] * steps * promise / chance
        return starts, route

    def _stretch(self, name: tuple[Any, ...], places: list[int]) -> tuple[int, PhaseTilt]:
        """A wide stretch of the lattice is solved at once, which other levels then share. Its first row is for 0."""
        first, found = self._solved.get(name, (0, None))
        if found is None or (places and not first < min(places) <= max(places) < first + len(found.growth)):
            first, last = (min(places) - 50, max(places) + 20) if places else (0, 2)
            found = self._solve(np.append(0.0, TILT_STEP ** np.arange(first + 1.0, last)), *name)
            self._solved[name] = first, found
        return first, found

    def _solve(self, theta: np.ndarray, cap: float, pause: float, inside: tuple[int, ...]) -> PhaseTilt:
        limits, is_inside = self._limits(cap, pause), np.isin(np.arange(len(self.rates)), inside)
        moves = self.moves * is_inside * is_inside[:, None]

        def each(method: Any, tables: list[LawTable], tilts: np.ndarray) -> np.ndarray:
            return np.column_stack([method(own, tilts[:, i], **limits[i]) for i, own in enumerate(tables)])

        def matrix(growth: np.ndarray) -> np.ndarray:
            logs = each(LawTable.log_mgf, self.later, theta[:, None] * self.rates - growth[:, None])
            return np.exp(np.clip(logs, -100, 100))[..., None] * moves

        shortest = min(own.mean_up_to(pause) for own in self.later)
        low, high = theta * self.rates.min() - 50 / shortest, theta * self.rates.max()
        for _ in range(_HALVINGS):
            is_low = _grows(matrix(middle := (low + high) / 2))
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        tilts, tilted = theta[:, None] * self.rates - high[:, None], matrix(high)
        right, left = _perron_vector(tilted), _perron_vector(tilted.swapaxes(1, 2))
        onward, means = right @ moves.T, each(LawTable.tilted_mean, self.later, tilts)
        first = np.exp(np.clip(each(LawTable.log_mgf, self.first, tilts), -100, 100)) * is_inside
        starts, visits = self.shares * first * onward + 1e-300, left * right + 1e-300
        cycle = (visits * means).sum(1, keepdims=True)
        cost = starts.sum(1) * (left * first * self.means).sum(1) / cycle[:, 0]
        chances = moves * right[:, None] / (onward[..., None] + 1e-300)
        return PhaseTilt(
            high,
            np.log(np.clip(cost, 1e-300, 2.0)),
            tilts,
            starts / starts.sum(1, keepdims=True),
            visits / cycle,
            chances,
            means[:, self.is_high].max(1),
        )

    def capped_rate(self, cap: float) -> float:
        """The mean rate, with the high phases cut short at the `cap`."""
        if cap not in self._rates:
            pairs = zip(self.later, self.is_high, strict=True)
            times = self.shares / self.means * [own.mean_up_to(cap if high else math.inf) for own, high in pairs]
            self._rates[cap] = float(times @ self.rates / times.sum())
        return self._rates[cap]

    def _limits(self, cap: float, pause: float) -> list[dict[str, Any]]:
        return [{"cap": cap, "kills": False} if own else {"cap": pause, "kills": True} for own in self.is_high]


def tilts_of(laws: Sequence[Distribution], rates: np.ndarray, moves: np.ndarray, shares: np.ndarray) -> PhaseTilts:
    """Like the tables of its laws, a source's tilts do not depend on the link. A design's estimates share them."""
    return _shared(tuple(laws), tuple(rates.tolist()), tuple(map(tuple, moves.tolist())), tuple(shares.tolist()))


@functools.lru_cache(maxsize=64)
def _shared(laws: tuple[Distribution, ...], *tables: tuple[Any, ...]) -> PhaseTilts:
    return PhaseTilts(laws, *map(np.array, tables))


@functools.lru_cache(maxsize=1024)
def _ended_within(tables: tuple[LawTable, ...], time: float) -> np.ndarray:
    return np.array([own.draws_between(0.0, max(own.hazard(time), 1e-25)) for own in tables])


def _grows(matrices: np.ndarray) -> np.ndarray:
    """Whether each Perron root is at least 1. States are censored out one by one, which never subtracts but from 1."""
    grows = np.zeros(len(matrices), bool)
    while matrices.shape[1]:
        grows |= (loop := matrices[:, -1, -1]) >= 1
        through = matrices[:, :-1, -1:] * matrices[:, -1:, :-1] / np.maximum(1 - loop, 1e-16)[:, None, None]
        matrices = np.minimum(matrices[:, :-1, :-1] + through, 1e100)
    return grows


def _perron_vector(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(matrices)
    return np.abs(vectors[np.arange(len(values)), :, values.real.argmax(1)])
