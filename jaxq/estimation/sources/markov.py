"""How Markov sources are tilted."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.proposals.family import PSEUDO_PATHS
from jaxq.estimation.sources.base import SURE, Component, Setting, SourceSpec
from jaxq.estimation.sources.regimes.chain_sets import candidate_sets, chain_regimes, set_count
from jaxq.estimation.sources.regimes.chains import TILTS_A_SET, KeptSet, entry_pace, set_tilts, tilted_chain
from jaxq.kernels.sampler import choice_knots
from jaxq.kernels.sources.markov import MarkovWalk, SetTilts, TiltGrid, markov_walk
from jaxq.kernels.twist import BINS
from jaxq.model import Markov
from jaxq.numerics.tracing import numbers_for

_ORDINARY = 0.25
# A difference in log likelihood, per path, that costs next to no variance.
_AS_GOOD = 0.05
# Tilts are 9% apart, which costs under a fifth in variance even at 1e-15.
_TILTS = 224


@dataclasses.dataclass(frozen=True)
class MarkovSpec(SourceSpec):
    walk: MarkovWalk
    grid: TiltGrid
    part: Markov
    set_tilts: np.ndarray
    sets: Sequence[KeptSet]
    rise: float

    @classmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list[SourceSpec]:
        specs: list[SourceSpec] = []
        for which, part in enumerate(parts):
            source = part._reversed() if setting.backward else part
            most, count = float(source._most_tilt), set_count(source)
            tilts = (
                most * np.geomspace(1e-8, 1, _TILTS - 1)
                if setting.theta is None
                else np.full(_TILTS - 1, setting.theta)
            )
            more, sets = set_tilts(source, setting.rise), []
            if setting.theta is None:
                listed = setting.sets[which].sets if setting.sets else candidate_sets(source)[:count]
                chain = tilted_chain(source, more, setting.rise)
                sets = [chain.kept(own, listed) for own in listed]
            is_inside = [np.isin(np.arange(len(source._moves)), own.states) for own in sets]
            tables = SetTilts(
                np.array(is_inside, bool).reshape(len(sets), len(source._moves)),
                np.tile(more, 2),
                [own.log_promise for own in sets],
                [own.log_exit for own in sets],
            )
            walk, grid = markov_walk(source, np.append(0.0, tilts), tables, count)
            walk = dataclasses.replace(walk, switches=setting.switches and not source._in_slots)
            specs.append(cls(walk, grid, part, more, sets, setting.rise))
        return specs

    @property
    def nominal(self) -> np.ndarray:
        return numbers_for(self.walk).append(0.0, self.walk.first_chances)

    def traced(self, counterpart: Callable[[Any], Any]) -> SourceSpec:
        """Each tilt goes on favouring each move by the same factor."""
        walk, source = self.walk, counterpart(self.part)._reversed()
        with jax.core.eval_context():
            tuned = self.part._reversed()
            possible, before = np.flatnonzero(np.asarray(tuned._outcome_law) > 0), np.asarray(tuned._moves)
        before, moves = before.reshape(walk.phases, -1), source._moves.reshape(walk.phases, -1)
        shape = len(self.grid.theta), walk.phases, -1
        beyond = np.exp(-np.asarray(walk.thresholds, float)).reshape(shape)
        gains = (moves / np.where(before > 0, before, 1.0))[:, possible]
        chances = (
            -np.diff(beyond, append=0.0) * gains[np.arange(walk.phases)[None, :, None], walk.outcomes.reshape(shape)]
        )
        thresholds, sums = choice_knots(chances.reshape(len(walk.mean_stays), -1))
        if walk.in_slots:
            change = -jnp.log(sums).reshape(shape[:2])
        else:
            change = (moves - before).sum(1)[None] - ((sums - 1) / walk.mean_stays).reshape(shape[:2])
        is_covered = jnp.all((moves > 0) == (before > 0))
        walk = dataclasses.replace(
            walk,
            thresholds=thresholds,
            mean_stays=walk.mean_stays / sums,
            rates=source._rates.ravel()[possible],
            first_chances=jnp.where(is_covered, source._outcome_law.ravel()[possible], jnp.nan),
        )
        return dataclasses.replace(self, walk=walk, grid=self.grid._replace(per_stay=self.grid.per_stay + change))

    def log_ratio(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, per_work, per_stay, log_promise, per_exit = (part[params[:, 0].astype(int)] for part in self.grid)
        numbers = numbers_for(self.walk)
        first = numbers.log(params[:, 1:] / self.nominal[None, 1:]) - log_promise[:, self.walk.targets]
        later, is_switched = numbers.column_stack([log_promise, per_stay, per_work, per_exit]), params[:, :1] % 1 > 0
        blocks = [later * ~is_switched, later * is_switched] if self.walk.switches else [later]
        return numbers.column_stack([first, *blocks]), np.zeros(len(params))

    def defensive(self, params: np.ndarray) -> np.ndarray:
        """A tilt of the whole chain has a twin with a finite horizon, and one that stays in a set has a free one.

        They have some ordinary starts, from which a rare phase may be entered late. A mild tilt would seldom enter it
        in time, so a free twin is tilted by at least 1 / `rise`. A tilt that ends near the level and one that does not
        are twins too.
        """
        index = int(params[0])
        theta, place = self.grid.theta[index], _place_of(index)
        # The grid has room for more sets than there may be, and a spare tilt keeps to none.
        place = place if place < len(self.sets) else 0
        tilt, prompt = (int(np.argmin(np.abs(self.set_tilts - own))) for own in (theta, max(theta, 1 / self.rise)))
        twins = [] if place else [index ^ 1 if index < 2 * _TILTS else self._nearest(theta) | 1]
        twins += [_index_of(own, prompt | 1, is_free=True) for own in self._sets_under(place, tilt)]
        if self.walk.switches:
            twins.append(index + 0.5 - params[0] % 1)
        starts = (1 - _ORDINARY) * params[1:] + _ORDINARY * self.nominal[1:]
        return np.array([np.append(twin, starts) for twin in twins])

    def _sets_under(self, place: int, tilt: int) -> list[int]:
        """The smallest and the largest in which a tilt spends most of its time, of its own set and the rare ones."""
        law, occupation = np.asarray(self.part._phase_law), self.sets[place].occupation[tilt]
        found = sorted(
            (len(own.states), other)
            for other, own in enumerate(self.sets)
            if other == place > 0 or law[list(own.states)].sum() < 0.5 < occupation[list(own.states)].sum()
        )
        return sorted({other for _, other in found[:1] + found[-1:]})

    def _nearest(self, theta: float) -> int:
        """Of the exact tilts of the whole chain."""
        return int(np.argmin(np.abs(self.grid.theta[: 2 * _TILTS] - theta)))

    def fit(self, stats: np.ndarray, paths: float) -> np.ndarray:
        chances = (stats[: len(self.walk.rates)] + PSEUDO_PATHS * self.nominal[1:]) / (paths + PSEUDO_PATHS)
        tilts = np.add.outer(np.argsort(self.grid.theta, kind="stable"), [0, 0.5][: 1 + self.walk.switches]).ravel()
        indices = np.column_stack([tilts, np.tile(chances, (len(tilts), 1))])
        # If the paths all keep to one phase, any high tilt fits. The mildest still draws those that leave it early.
        likelihoods = np.einsum("rf,f->r", self.log_ratio(indices)[0], stats)
        return indices[np.argmax(likelihoods >= likelihoods.max() - _AS_GOOD * paths)]

    def starting_high(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = special.softmax(np.log(self.nominal[1:]) + tilts[:, None] * self.walk.rates, axis=1)
        mixed = SURE * chances + (1 - SURE) * self.nominal[1:]
        return np.column_stack([np.zeros(len(tilts)), mixed]), chances @ self.walk.rates

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [chain_regimes(self.part, self.sets, self.set_tilts, grid)]

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        return max(float((self._params(allocations[0], window) - self.nominal)[1:] @ self.walk.rates), 0.0)

    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        return np.ones((0, BINS)), self._params(allocations[0], window, high)

    def _params(self, allocation: Allocation, window: Window, high: np.ndarray | None = None) -> np.ndarray:
        if allocation.usual[0] == "ordinary":
            return self.nominal if high is None else high
        # Where no tilt is needed, the mildest is taken that enters the set within the wait.
        theta = max(window.theta, min(1 / entry_pace(self.part, max(window.wait, window.time)), 1 / window.rise))
        even, odd = (own + 2 * int(np.argmin(np.abs(np.log(self.set_tilts[own::2] / theta)))) for own in (0, 1))
        place, is_free = allocation.usual[1], window.ends_early
        # The set is left as often as still lets most paths stay in it throughout, or a few if it is to end early.
        exits = self.sets[place].exit_rate[odd + TILTS_A_SET * is_free] * window.time
        nearest = odd if exits < (2 if is_free else 1) else even
        index, logs = _index_of(place, nearest, is_free=is_free), self.log_shares(_index_of(place, nearest))
        is_inside = np.isin(self.walk.targets, self.sets[place].states)
        chances = self._starts(is_inside, logs, high)
        if not is_inside.all():
            late = min(allocation.late, 0.9) if self.nominal[1:][is_inside].sum() < 0.5 else 0.02
            chances = (1 - late) * chances + late * self._starts(~is_inside, logs, high)
        return np.append(index, np.maximum(chances, 1e-100))

    def _starts(self, is_taken: np.ndarray, logs: np.ndarray, high: np.ndarray | None) -> np.ndarray:
        """Among the outcomes that are taken: by their `logs`, or as in `high` if that gives a higher rate."""
        options = [logs] if high is None else [logs, np.log(high[1:] + 1e-300)]
        laws = special.softmax(np.where(is_taken, options, -np.inf), axis=1)
        return laws[np.argmax(laws @ self.walk.rates)]

    def tilted(self, theta: float) -> np.ndarray:
        """The parameters of the exact tilt nearest to `theta`."""
        index = self._nearest(theta)
        return np.append(index, np.maximum(special.softmax(self.log_shares(index)), 1e-100))

    def log_shares(self, index: int) -> np.ndarray:
        """Each first outcome's part in E e^(θ · work)."""
        first_work = self.grid.per_work[index] * self.walk.rates
        return np.log(self.nominal[1:]) + self.grid.log_promise[index, self.walk.targets] + first_work


def _index_of(place: int, tilt: int, *, is_free: bool = False) -> int:
    """In the grid, for a tilt that keeps to the set in that `place`."""
    return 2 * _TILTS + (2 * place + is_free) * TILTS_A_SET + tilt


def _place_of(index: int) -> int:
    """Of the set that a tilt keeps to. The whole chain has place 0."""
    return max(index - _index_of(0, 0), 0) // (2 * TILTS_A_SET)
