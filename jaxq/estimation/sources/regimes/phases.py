"""The regimes of sources that move through phases: on/off sources, and semi-Markov ones."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.estimation.modes.laws import Draws, LawTable
from jaxq.estimation.modes.regimes import (
    NEVER_SO,
    Allocation,
    Regimes,
    SearchGrid,
    SourceRegime,
    Window,
    caps_for,
    log_add,
)
from jaxq.estimation.sources.regimes.phase_tilts import PhaseTilts, tilts_of
from jaxq.kernels.twist import BINS
from jaxq.model import Cause, Distribution
from jaxq.numerics.chains import regime_sets
from jaxq.packing import PickledByFields

_COMMON = 0.02
# A tilt leaves a chance below this to the phases that it does not keep to.
_NEVER = 1e-200
# The tilt is the usual regime only if it holds this share of the sources.
_LOG_ACTIVE = math.log(0.3)
_ORDINARY, _ASLEEP = ("ordinary",), ("asleep",)
# The starts, draws and moves of a `Group`.
_Behaviour = tuple[np.ndarray, np.ndarray, np.ndarray]


class Group(NamedTuple):
    """So many sources. For one: its chance of starting in each phase, its later and first draws, and its moves.

    A group in a rare regime from time 0 `is_under_way`.
    """

    sources: float
    starts: np.ndarray
    draws: np.ndarray
    moves: np.ndarray
    is_under_way: bool = False


def summed(groups: Sequence[Group], field: str) -> np.ndarray:
    """Over all their sources."""
    return functools.reduce(np.add, [own.sources * getattr(own, field) for own in groups])


def pooled(groups: Sequence[Group]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chances of the starts for any one of their sources, and the draws and moves of them all."""
    starts, draws, moves = (summed(groups, name) for name in ("starts", "draws", "moves"))
    return starts / starts.sum(), draws, moves


@dataclasses.dataclass(frozen=True, eq=False)
class Phases(PickledByFields):
    """`count` sources of one `part` of the traffic. `shares` are those of its time."""

    part: Any
    count: float
    rates: np.ndarray
    laws: Sequence[Distribution]
    moves: np.ndarray
    shares: np.ndarray

    def regimes(self, grid: SearchGrid) -> Regimes:
        time, theta, longest = grid.time, grid.theta, grid.time[-1, 0] / 2
        stays = self.shares * np.exp(-np.hstack([own.hazard(time) for own in self._tilts.first]))
        throughout = np.log(np.maximum(stays, 1e-300))[..., None] + (self.rates[:, None] * theta) * time[..., None]
        is_high = self._tilts.is_high
        high_share, outlasting = self.shares[is_high].sum(), stays[:, is_high].sum(1, keepdims=True)
        rest = np.maximum(1 - outlasting, 1e-12)
        rest_rate = ((self.shares - stays * is_high) @ self.rates)[:, None] / rest
        usual = [SourceRegime(_ORDINARY, np.log(rest) + theta * rest_rate * time)]
        everywhere, caps = tuple(range(len(self.rates))), self._caps(grid.longest_cap(float(np.ptp(self.rates))))
        rare = []
        for i in np.flatnonzero(is_high).tolist():
            # A common phase of one scale is not drawn out over a long window: that is the work of the tilt.
            is_tilt = math.inf in caps and self.shares[i] > _COMMON and stays[:, i : i + 1] < self.shares[i] / 5
            cause, discount = Cause(kind="bursts", states=self._named([i])), np.where(is_tilt, NEVER_SO, 0.0)
            long = SourceRegime(("long", i), throughout[:, i], cause, within=self._uncapped, log_discount=discount)
            # Where most bursts outlast the window, each number of them has a window of its own, and a tilt has one.
            rare.append(dataclasses.replace(long, is_apart=stays[:, i : i + 1] > self.shares[i] / 2))
        # By Jensen's inequality, no source is burstier than one that keeps its first rate.
        log_shares = np.log(self.shares.clip(1e-300))[:, None, None]
        frozen = functools.reduce(log_add, log_shares + self.rates[:, None, None] * theta * time)
        pauses = sorted(cap for own in itertools.compress(self._tilts.later, ~is_high) for cap in own.scales)
        pauses = [own for own in pauses if own <= longest][:2]
        for cap, pause, inside in itertools.product(caps, [math.inf, *pauses], [everywhere, *self._sets]):
            name, tilt = ("tilted", cap, pause, inside), self._tilts.at(cap, pause, inside, theta)
            log_mgf = np.minimum(tilt.log_cost + tilt.growth * time, frozen)
            has_room = time >= 2 * max(own for own in (0.0, cap, pause) if own < math.inf)
            if pause == math.inf and self.shares[list(inside)].sum() > 0.5:
                # With a cap, bursts that outlast the window are left to the long regimes, and the rest count by mean.
                growth, log_share = theta * self._tilts.capped_rate(cap), tilt.log_cost.clip(max=-1e-9)
                left_out = usual[0].log_mgf - growth * time if cap < math.inf else 0.0
                transient = np.log(-np.expm1(log_share)) + (growth - np.exp(log_share) * tilt.lag(growth)) * time
                active, log_mgf = log_mgf + left_out, log_add(log_mgf, transient) + left_out
                # Just past a sharp bend in Λ, c shows what it costs to get there.
                log_cost = np.append(tilt.log_cost[1:], tilt.log_cost[-1]).clip(max=0.0)
                # In a rare class, bursts that are tilted to outlast the window are simply long ones.
                is_long = ((high_share <= _COMMON) | ~has_room) & (tilt.longest > time)
                discount = np.where((active - log_mgf > _LOG_ACTIVE) & ~is_long, log_cost, NEVER_SO)
                # c · e^(ΛT) holds once the start is forgotten: past the cap, or within one scale once bursts are over.
                holds = has_room | (cap == caps[0]) & (outlasting < _COMMON * high_share)
                usual.append(SourceRegime(name, np.where(holds, log_mgf, NEVER_SO), log_discount=discount))
            else:
                cause = (
                    Cause(kind="trains") if inside == everywhere else Cause(kind="states", states=self._named(inside))
                )
                rare.append(
                    SourceRegime(name, np.where(has_room, log_mgf, NEVER_SO), cause, beside=(_ORDINARY, _ASLEEP))
                )
        if pauses:
            usual.append(SourceRegime(_ASLEEP, throughout[:, self._sleep]))
        return Regimes(self.part, self.count, usual, rare)

    def groups(self, allocation: Allocation, window: Window) -> list[Group]:
        """The sources in the usual regime, in the rare one from the start, and in it later."""
        number, late = allocation.number, allocation.late * bool(allocation.rare)
        span = window.time + window.wait * (window.begins_late or late / max(number, 1.0))
        usual, whole = max(self.count - number, 0.0), window._replace(time=span)
        held = self._share_held(allocation.usual, whole)
        groups = [Group(usual * held, *self._behaviour(allocation.usual, whole, number))]
        if held < 1:
            groups += [Group(usual * (1 - held), *self._behaviour(_ORDINARY, whole, number))]
        if allocation.rare:
            behaviour = self._behaviour(allocation.rare, window.from_time_0, number)
            groups += [Group(number - late, *behaviour, is_under_way=True)]
        if late:
            groups += [Group(late, *self._late(allocation.rare, window, number))]
        return groups

    def lead(self, allocation: Allocation, window: Window) -> float:
        """How much the sources that are in the rare regime at time 0 add to the mean rate then."""
        if not allocation.is_under_way:
            return 0.0
        starts = self._behaviour(allocation.rare, window, allocation.number)[0]
        return (allocation.number - allocation.late) * float((starts - self.shares) @ self.rates)

    def started_at(self, groups: Sequence[Group], high: np.ndarray) -> list[Group]:
        """Those that are not under way start with the `high` chances, unless their own are higher."""

        def raised(own: Group) -> Group:
            gains = np.divide(high, own.starts, out=np.ones_like(high), where=own.starts > 1e-200)
            return own._replace(starts=high, draws=np.array([own.draws[0], own.draws[1] * gains[:, None, None]]))

        return [own if own.is_under_way or (high - own.starts) @ self.rates <= 0 else raised(own) for own in groups]

    def _share_held(self, name: tuple[Any, ...], window: Window) -> float:
        """A tilt takes hold of only so many of the sources within a window. The others behave as they would."""
        if name[0] != "tilted" or not window.theta:
            return 1.0
        _, cap, pause, inside = name
        tilt = self._tilts.at_one(cap, pause, inside, window.theta)
        lag = float(tilt.lag(window.theta * self._tilts.capped_rate(cap))) * window.time
        held = math.exp(min(float(tilt.log_cost), 0.0)) * -math.expm1(-lag)
        return 1.0 if (rest := math.exp(-lag)) < 1e-3 * held else held / (held + rest)

    def _behaviour(self, name: tuple[Any, ...], window: Window, number: float) -> _Behaviour:
        """That of one source that is in the regime from time 0. Most recur in many components."""
        is_long = name[0] == "long"
        key = name, window.time, window.theta * (name[0] == "tilted" or is_long), is_long and (number, window.rise)
        if key not in self._behaviours:
            self._behaviours[key] = self._from_the_start(name, window, number)
        return self._behaviours[key]

    def _from_the_start(self, name: tuple[Any, ...], window: Window, number: float) -> _Behaviour:
        time = window.time
        if name[0] == "long":
            return self._long(name[1], window, number)
        if name == _ASLEEP:
            return self._staying(self._sleep, self._tilts.first[self._sleep].draws(until=time) * [[0], [1]])
        if name == _ORDINARY:
            starts, visits, moves = self.shares, time * self._visits, self.moves
            draws = self._tilts.draws(0 * self.rates, math.inf, math.inf, time)
        else:
            _, cap, pause, inside = name
            _, _, tilts, starts, visits, moves, _ = self._tilts.at_one(cap, pause, inside, window.theta)
            draws, visits = self._tilts.draws(tilts, cap, pause, time), time * visits
        return starts, draws * np.array([visits, starts])[..., None, None], visits[:, None] * moves

    def _staying(self, phase: int, first: Draws) -> _Behaviour:
        draws = np.zeros((2, size := len(self.rates), 2, BINS))
        draws[1, phase] = first
        return np.eye(size)[phase], draws, np.zeros((size, size))

    def _long(self, phase: int, window: Window, number: float) -> _Behaviour:
        """With a light tail two bursts cost no more than one, so a brief pause may break it, as under a tilt."""
        starts, draws, moves = self._staying(phase, self._long_draws(self._tilts.first, phase, window, number))
        if theta := self._critical_tilt(phase, window, number):
            _, paused, moves = self._behaviour(self._uncapped, window._replace(theta=theta), number)
            draws[0] = paused[0]
            draws[1, phase, 0] += paused[1, phase, 0]
        return starts, draws, moves

    def _long_draws(self, laws: Sequence[LawTable], phase: int, window: Window, number: float) -> Draws:
        lift = float(self.rates[phase] - self.shares @ self.rates)
        return laws[phase].long_draws(window.time, number, window.theta * lift)

    def _critical_tilt(self, phase: int, window: Window, number: float) -> float:
        """That under which a light-tailed burst outlasts the window by itself, or else 0."""
        if not self._is_light_tailed:
            return 0.0
        # The tilt is the cost of a little more work, and the search finds none where the bursts do it all.
        theta = max(window.theta, number * self._tilts.first[phase].hazard(window.time) / window.rise)
        return theta if self._tilts.at_one(*self._uncapped[1:], theta).longest > window.time else 0.0

    def _late(self, name: tuple[Any, ...], window: Window, number: float) -> _Behaviour:
        """That of one source that is ordinary at first, and enters the regime within the wait."""
        _, draws, moves = self._behaviour(_ORDINARY, window._replace(time=window.wait), number)
        entries, (later, _), own_moves = self._behaviour(name, window, number)
        starts, route = self._tilts.route(is_goal := entries > _NEVER, window.wait)
        first = starts[:, None, None] * self._tilts.ended_within(window.wait)
        if name[0] == "long":
            later, law = later.copy(), self._tilts.later[phase := name[1]]
            later[phase] = self._long_draws(self._tilts.later, phase, window, number)
            if theta := self._critical_tilt(phase, window, number):
                # The other traffic can then do any part of its work at about the same cost, so it has any length.
                tilt = self._tilts.at_one(*self._uncapped[1:], theta).tilts[phase]
                later[phase] = (later[phase] + law.draws(float(tilt), window.time)) / 2
        if (on_the_way := route.sum(0) * ~is_goal).any():
            later = later + on_the_way[:, None, None] * self._tilts.ended_within(window.wait, later=True)
        return starts, np.array([draws[0] + later, first]), moves + own_moves + route

    def _caps(self, longest: float) -> list[float]:
        each = [caps_for(own, longest) for own in itertools.compress(self._tilts.later, self._tilts.is_high)]
        caps = sorted({cap for own in each for cap in own if cap < math.inf})[:5]
        return caps + [math.inf] * all(math.inf in own for own in each)

    def _named(self, phases: Sequence[int]) -> tuple[int, ...]:
        """Two phases are just on and off."""
        return tuple(phase + 1 for phase in phases if len(self.rates) > 2)

    @property
    def _uncapped(self) -> tuple[str, float, float, tuple[int, ...]]:
        return "tilted", math.inf, math.inf, tuple(range(len(self.rates)))

    @functools.cached_property
    def _is_light_tailed(self) -> bool:
        return math.inf in self._caps(math.inf)

    @functools.cached_property
    def _tilts(self) -> PhaseTilts:
        return tilts_of(self.laws, self.rates, self.moves, self.shares)

    @functools.cached_property
    def _behaviours(self) -> dict[Any, _Behaviour]:
        return {}

    @functools.cached_property
    def _visits(self) -> np.ndarray:
        return self.shares / self._tilts.means

    @functools.cached_property
    def _sleep(self) -> int:
        return int(np.argmax(self.shares * ~self._tilts.is_high))

    @functools.cached_property
    def _sets(self) -> list[tuple[int, ...]]:
        return regime_sets(self.moves, self.shares, self._visits) if len(self.rates) > 2 else []
