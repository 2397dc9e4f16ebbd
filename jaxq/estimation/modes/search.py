"""Finds the overflow modes of any sum of traffic, from the regimes that its classes state.

A mode gives each class an allocation. Its rough log probability is Chernoff's bound at the likeliest window T:

    max over T, min over θ, of Σ log E[e^(θ · work); allocation] − θ · (rise + drain · T).

So the sources that are not in a rare regime are tilted just enough to make up the rest. A regime that lasts on several
scales can be likely at several windows, and each is then a mode.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxq.estimation.modes.knapsack import ALIKE_TIMES, Choice, Knapsack, at_tilts, is_best_window
from jaxq.estimation.modes.options import FEW, Options
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, SourceRegime, Window
from jaxq.model import Cause, Mode

_TIMES = 56
# Tilts are this factor apart, on one lattice for every level, and span these multiples of 1 / rise.
TILT_STEP, TILT_RANGE = 1.15, (0.03, 2000.0)
# Each mode has components, which every path is weighed against. Beyond the first number only likely ones are kept.
_USUAL_MODES, _MOST_MODES = 10, 40
_LEAST_PASSES = 2
# The tables of so many choices fit a CPU's cache.
_AT_ONCE = 16
# A rough probability may be off a hundredfold, and a mode matters from about a thousandth of the answer.
_HOPELESS, _UNLIKELY = math.log(1e5), math.log(1e3)
# Where a rare regime puts a pole in the way of the tilt, the bound leaves out how rare that is. Against exact answers
# it was then too high by a factor of up to 1e6, and mostly by about this one. But the sharp bend of a capped power tail
# looks the same, and there it is right. So modes are ranked both ways.
_AT_A_POLE = math.log(1e4)
# Within this distance in its log, the components for one tilt also draw the paths of another.
_ALIKE_TILTS = 0.3
_LOG_LEAST = -1e4


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A mode as the search found it. `importance` is its likely share of the answer, and `rough` errs high.

    `peak` tells it from modes with the same allocations and other windows.
    """

    allocations: tuple[Allocation, ...]
    window: Window
    causes: tuple[Cause, ...]
    importance: float
    rough: float
    peak: int = 0

    @functools.cached_property
    def key(self) -> tuple[Any, ...]:
        """The same for this mode at another level."""
        return self.peak, *((own.usual, own.rare, min(own.number, FEW + 1)) for own in self.allocations)

    @property
    def count(self) -> float:
        """Of the sources in rare regimes."""
        return sum(own.number for own in self.allocations)

    @property
    def has_rare_regime(self) -> bool:
        return any(cause.kind != "high" for cause in self.causes)

    @property
    def has_large_jumps(self) -> bool:
        return any(cause.kind == "jumps" and cause.count <= FEW for cause in self.causes)

    @property
    def has_runs(self) -> bool:
        """Whether it rests on a run of many periods, which no formula knows of."""
        return any(cause.kind in ("trains", "states") for cause in self.causes)

    def mode(self, share: float) -> Mode:
        return Mode(share=share, duration=self.window.time, causes=self.causes)


class Scales(NamedTuple):
    """S falls at the rate `drain` with no random input, and `headroom` with it. One burst adds at most a `lift`.

    A window is at least the `least_time` and one `slot`, and at most the `horizon`.
    """

    drain: float
    headroom: float
    lift: float
    least_time: float = 0.0
    horizon: float = math.inf
    slot: float = 0.0


class _Found(NamedTuple):
    """A choice's rough log probability with and without the doubt at a pole, and the places of its window and tilt."""

    log_doubted: float
    log_rough: float
    at: int
    tilt: int
    choice: Choice


class Merit(NamedTuple):
    """A regime's best mode: its rough probability as a `share` of the likeliest mode's, and its tilt."""

    share: float
    theta: float


def rise_for(height: float, burst: float) -> float:
    """With no buffer there is nothing to climb, but a window needs a length."""
    return max(height, burst / 50)


def grid_for(rise: float, scales: Scales) -> SearchGrid:
    quick = rise / (abs(scales.headroom) + scales.lift)
    slow = min(30 * rise / max(abs(scales.headroom), 1e-300), 1e6 * quick)
    least = max(scales.least_time, scales.slot)
    first, last = np.clip([quick / 30, max(1e3 * quick, slow)], least, max(scales.horizon, least))
    time = np.geomspace(min(first, max(last / 100, least)), max(last, min(100 * first, scales.horizon)), _TIMES)
    low, high = (round(math.log(end / rise, TILT_STEP)) for end in TILT_RANGE)
    # A long window needs milder tilts still, but few of them.
    places = np.append(np.arange(low - 42, low, 3), np.arange(low, high))
    return SearchGrid(time[:, None], np.append(0.0, TILT_STEP**places), rise, scales.headroom)


def likeliest_modes(
    classes: Sequence[Regimes], grid: SearchGrid, drain: float, parts: Sequence[Any]
) -> list[Candidate]:
    """The distinct modes that could matter, from the likeliest down. `parts` number the classes for the user."""
    options = [Options(own) for own in classes]
    chosen = _Search(options, grid, drain).best()
    shares = special.softmax([own[:2] for own in chosen], axis=0).mean(1) if chosen else []
    numbers = [
        next((n * part._is_offered for n, part in enumerate(parts, start=1) if part is own.part), 1) for own in classes
    ]
    peaks = [sum(other.choice == own.choice and other.at < own.at for other in chosen) for own in chosen]
    return [
        Candidate(*_described(own, options, grid, numbers), float(share), math.exp(own.log_rough), peak)
        for own, share, peak in zip(chosen, shares, peaks, strict=True)
    ]


def usual_merits(classes: Sequence[Regimes], grid: SearchGrid, drain: float) -> list[dict[int, Merit]]:
    """For each class with no rare regimes: by their places, those of its usual ones that are not hopeless."""
    search = _Search([Options(own) for own in classes], grid, drain)
    search.best()
    found = list(search.found.values())
    merits: list[dict[int, Merit]] = [{} for _ in classes]
    for merit, own in sorted(zip(_merits(found).tolist(), found, strict=True)):
        if merit > -_HOPELESS:
            for listed, place in zip(merits, own.choice, strict=True):
                listed[place] = Merit(math.exp(merit), float(grid.theta[own.tilt]))
    return merits


class _Search:
    """Rates the choices that could matter. Where there are too many, it rates some and then their neighbours."""

    def __init__(self, options: list[Options], grid: SearchGrid, drain: float) -> None:
        self._options, self._grid, time = options, grid, grid.time[:, 0]
        # A steep rise leaves a backlog that lasts, and loses work fast.
        self._log_weight = np.log1p(grid.rise / time / max(abs(grid.headroom), 1e-3 * grid.rise / time[-1]))
        self._needed = grid.theta * (grid.rise + drain * grid.time)
        self.found: dict[tuple[Any, ...], _Found] = {}
        self._rated: set[tuple[Any, ...]] = set()

    def best(self) -> list[_Found]:
        if len(self._options) == 1:
            return self._around([(0,)])
        knapsack = Knapsack(self._options, self._needed, self._log_weight, self._grid.time[:, 0])
        self._rate_each(knapsack.completions(_LOG_LEAST))
        best = self._distinct()
        combinations = {_rare_classes(own.choice, self._options) for own in best}
        least = max((own.log_doubted for own in best), default=_LOG_LEAST) - _margin(len(combinations))
        choices, is_whole = knapsack.choices_above(max(least, _LOG_LEAST))
        self._rate_each(choices)
        if is_whole:
            return self._distinct()
        best = self._distinct() or self._around(choices[:_USUAL_MODES])
        for passes in range(1, len(self._options) + 1):
            before, best = best, self._around([own.choice for own in best])
            if passes >= _LEAST_PASSES and best[:1] == before[:1]:
                break
        return best

    def _around(self, choices: list[Choice]) -> list[_Found]:
        """Also rates all that differ from one of the `choices` in one class."""
        for choice, (which, own) in itertools.product(choices, enumerate(self._options)):
            before, after = choice[:which], choice[which + 1 :]
            if (line := (*before, None, *after)) not in self._rated:
                self._rated.add(line)
                self._rate([(*before, i, *after) for i in range(len(own.listed))], [*before, slice(None), *after])
        return self._distinct()

    def _distinct(self) -> list[_Found]:
        return _distinct(list(self.found.values()), self._options, self._grid)

    def _rate_each(self, choices: list[Choice]) -> None:
        new = [own for own in choices if own not in self._rated]
        self._rated.update(new)
        for first in range(0, len(new), _AT_ONCE):
            self._rate(some := new[first : first + _AT_ONCE], [*np.array(some).T])

    def _rate(self, choices: list[Choice], rows: list[Any]) -> None:
        """`rows` index the tables of each class, for all the `choices` at once."""
        # The small tables are added first.
        pairs = sorted(zip(self._options, rows, strict=True), key=lambda pair: not isinstance(pair[1], int))
        exponents = sum((own.tables[i] for own, i in pairs), -self._needed)
        tilts = exponents.argmin(2)
        least, discount = at_tilts(exponents, tilts), at_tilts(sum(own.discounts[i] for own, i in pairs), tilts)
        # Chernoff's bound overrates the more, the more the tilt has to do: the Bahadur–Rao factor.
        tilted = np.clip(exponents[..., 0] - least, 0.0, 1e4)
        roughs = np.minimum(least, 0.0) + discount + self._log_weight - np.log1p(np.sqrt(4 * np.pi * tilted))
        doubted = roughs - _AT_A_POLE * _is_at_a_pole(exponents, tilts, self._grid.theta)
        # Past its first scale a regime's cost is flat. Beside a higher peak, one there shows only without that cost.
        is_peak = is_best_window(np.stack([roughs, roughs - exponents[..., 0]]), self._grid.time[:, 0]).any(0)
        peaks = np.nonzero(is_peak & (roughs > _LOG_LEAST))
        columns = (part.tolist() for part in (peaks[0], doubted[peaks], roughs[peaks], peaks[1], tilts[peaks]))
        for i, *numbers in zip(*columns, strict=True):
            own = _Found._make([*numbers, choices[i]])
            self.found[own.choice, own.at] = own


def _merits(found: list[_Found]) -> np.ndarray:
    """How far in its log each is below the likeliest, by the ranking that favours it more."""
    logs = np.array([own[:2] for own in found]).reshape(-1, 2)
    return (logs - logs.max(0, initial=-np.inf)).max(1)


def _margin(kept: int) -> float:
    """How far below the likeliest the next mode may be, after so many others."""
    return _HOPELESS if kept < _USUAL_MODES else _UNLIKELY


def _rare_classes(choice: Choice, options: list[Options]) -> tuple[bool, ...]:
    return tuple(own.is_rare[i] for own, i in zip(options, choice, strict=True))


def _is_at_a_pole(exponents: np.ndarray, tilts: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Whether tilts just below the best make up under a quarter of the missing work, which is the exponent's slope."""
    lower = np.maximum(tilts - 2, 0)
    first, second = at_tilts(exponents, lower), at_tilts(exponents, lower + 1)
    missing = (exponents[..., 0] - exponents[..., 1]) / theta[1]
    return (lower > 0) & (first - second > 0.75 * missing * np.diff(theta)[lower])


class _Traits(NamedTuple):
    """What tells two choices apart: each class's cause and set of states, and the logs of the tilt and the window."""

    causes: list[Any]
    sets: list[tuple[int, ...]]
    size: float
    time: float


def _distinct(found: list[_Found], options: list[Options], grid: SearchGrid) -> list[_Found]:
    """The best, less any that has the same causes as a better one and much the same tilt and window.

    Rough probabilities err alike for modes in which the same classes are rare. So the first with other ones is a
    rival to all of those, and they count against it only once.
    """
    kept: dict[_Found, _Traits] = {}
    combinations: set[tuple[bool, ...]] = set()
    merits = _merits(found)
    for place in np.lexsort(-np.array([[own.log_doubted for own in found], merits])).tolist():
        *_, at, tilt, choice = found[place]
        if -merits[place] > _margin(len(combinations)) or len(kept) == _MOST_MODES:
            break
        if (combination := _rare_classes(choice, options)) in combinations and -merits[place] > _margin(len(kept)):
            continue
        combinations.add(combination)
        listed = [own.listed[i] for own, i in zip(options, choice, strict=True)]
        sets = [usual.states for usual, _, _ in listed]
        causes = [(usual.cause and usual.name, rare and _kind(rare), number) for usual, rare, number in listed]
        size, time = math.log(1 + grid.theta[tilt] * grid.rise), math.log(grid.time[at, 0])
        alike = [
            (abs(size - own.size), abs(time - own.time))
            for own in kept.values()
            if own.causes == causes
            and all(one == other for one, other in zip(own.sets, sets, strict=True) if one and other)
        ]
        if len(alike) < 3 and not any(tilts < _ALIKE_TILTS and times < ALIKE_TIMES for tilts, times in alike):
            kept[found[place]] = _Traits(causes, sets, size, time)
    return list(kept)


def _kind(rare: SourceRegime) -> tuple[Any, ...]:
    """Its caps and sizes do not count, but its phases do."""
    return rare.name[0], rare.cause and rare.cause.states


def _described(
    found: _Found, options: list[Options], grid: SearchGrid, numbers: list[int]
) -> tuple[tuple[Allocation, ...], Window, tuple[Cause, ...]]:
    *_, at, tilt, choice = found
    allocations, causes, high = [], [], []
    window = Window(float(grid.theta[tilt]), float(grid.time[at, 0]), grid.rise)
    for own, i, source in zip(options, choice, numbers, strict=True):
        allocation, (usual, rare, _) = own.allocation(i, grid.time[:, 0], at, tilt), own.listed[i]
        allocations.append(allocation)
        if cause := (rare or usual).cause:
            size = min(cause.size, rare.name[1] * grid.rise) if rare and cause.size else None
            causes.append(dataclasses.replace(cause, source=source, count=max(round(allocation.number), 1), size=size))
        else:
            # A class is named if its tilt makes the overflow e times likelier.
            high += [source] * bool(own.tables[i, at, tilt] - own.tables[0, at, tilt] > 1)
    causes += [Cause(kind="high", source=source) for source in dict.fromkeys(high or numbers * (not causes))]
    return tuple(allocations), window, tuple(causes)
