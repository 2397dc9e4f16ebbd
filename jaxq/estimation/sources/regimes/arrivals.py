"""The regimes of independent arrivals: Poisson jumps, flows, and the steps of a Lindley queue."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxq.estimation.modes.laws import Draws, LawTable, table_of
from jaxq.estimation.modes.regimes import NEVER_SO, Allocation, Regimes, SearchGrid, SourceRegime, Window, caps_for
from jaxq.model import Cause, Flows, Jumps

_ORDINARY = ("ordinary",)
# The shares of the rise that one large jump is tried at.
_JUMP_SHARES = (1.0, 0.8, 0.6, 1 / 2, 1 / 3, 1 / 4, 1 / 6)


class Expected(NamedTuple):
    """The rate of arrivals, and the draws of the later ones. Likewise the number at time 0, and their draws."""

    rate: float
    later: Draws
    present: float
    first: Draws


@dataclasses.dataclass(frozen=True, eq=False)
class Sizes:
    """Work that comes at once, at a Poisson `rate` or one a step. `first` is the law of what comes at time 0.

    `fall` is how far S sinks in a step, and None in continuous time.
    """

    part: Any
    jumps: Jumps
    first: LawTable
    fall: float | None = None

    @property
    def per_step(self) -> bool:
        return self.fall is not None

    def regimes(self, grid: SearchGrid) -> Regimes:
        (rate, law, sign), theta, time = self.jumps, grid.theta, grid.time
        table = table_of(law)
        mean = table.mean_up_to(grid.rise) if sign > 0 else float(law.mean)
        usual = [SourceRegime(_ORDINARY, sign * rate * mean * theta * time)]
        for cap in caps_for(table, grid.rise / 2) if sign > 0 else [math.inf]:
            logs = table.log_mgf(sign * theta, cap)
            # What the cap leaves out counts by its mean.
            growth = (logs if self.per_step else np.expm1(np.minimum(logs, 60))) + theta * max(
                mean - table.mean_up_to(cap), 0.0
            )
            usual.append(SourceRegime(("tilted", cap), rate * growth * time, log_discount=_log_any(rate * time)))
        rare, end = [], table.end
        shares = {min(share, end / grid.rise) for share in _JUMP_SHARES if share * grid.rise > mean and sign > 0}
        for share in sorted(shares | {end / grid.rise} if sign > 0 and end < grid.rise else shares):
            size = np.minimum(share * (grid.rise + max(grid.headroom, 0.0) * time), end)
            log_number, cause = np.log(rate * time) - table.hazard(size), Cause(kind="jumps", size=end)
            # Jumps that the window has anyway are in the mean already. More of them are the work of the tilt.
            discount, most = np.where(log_number > 0, NEVER_SO, 0.0), 1 / share + 1.5
            rare.append(SourceRegime(("jump", share), log_number + theta * size, cause, most, log_discount=discount))
        return Regimes(self.part, math.inf, usual[sign < 0 :], rare)

    def expected(
        self, allocation: Allocation, window: Window, *, may_begin: bool, opening: Draws | None = None
    ) -> Expected:
        """If the path `may_begin` with one of the large jumps, that is not among the later ones.

        `opening` has the draws of a small first step that lets the path wait for one.
        """
        (rate, _, sign), table = self.jumps, table_of(self.jumps.size)
        tilt, cap = (0.0, math.inf) if allocation.usual == _ORDINARY else (sign * window.theta, allocation.usual[1])
        rate *= 1.0 if self.per_step else math.exp(np.clip(table.log_mgf(np.array(tilt), cap), -30, 30))
        later, first, number = rate * table.draws(tilt, cap), self.first.draws(tilt, cap), allocation.number
        if not allocation.rare:
            return Expected(rate, later, 0.0, first)
        size = allocation.rare[1] * window.rise + (self.fall or 0.0)
        at_once = min(number - allocation.late, 0.85) * may_begin
        span = window.wait + window.time * (number > 1)
        added = min((number - at_once) * (1.5 if number > 1 else 1.0) / span, 0.5 if self.per_step else math.inf)
        later = later + added * table.long_draws(size, number)
        first = (first if opening is None else opening) * (1 - at_once)
        return Expected(rate + added, later, at_once, first + at_once * self.first.long_draws(size, number))


@dataclasses.dataclass(frozen=True, eq=False)
class Durations:
    """A class of flows."""

    flows: Flows

    def regimes(self, grid: SearchGrid) -> Regimes:
        later, first, time = table_of(self.flows.duration), table_of(self.flows.duration, True), grid.time
        tilt, active = grid.theta * float(self.flows.rate), float(self.flows._mean_active)
        log_long = math.log(active) - first.hazard(time)
        ordinary = (active - np.exp(log_long)) * tilt * time - np.exp(log_long)
        usual = [SourceRegime(_ORDINARY, ordinary)]
        discount = _log_any(active + float(self.flows.arrival_rate) * time)
        for cap in caps_for(later, grid.longest_cap(float(self.flows.rate))):
            log_mgf = ordinary + active * _gain_per_flow(first, tilt, cap, time)
            usual.append(SourceRegime(("tilted", cap), log_mgf, log_discount=discount))
        long = SourceRegime(("long",), log_long + tilt * time, Cause(kind="bursts"))
        return Regimes(self.flows, math.inf, usual, [long])

    def lead(self, allocation: Allocation, window: Window) -> float:
        """How many more flows than usual outlast the window from time 0."""
        usual = float(self.flows._mean_active) * math.exp(-table_of(self.flows.duration, True).hazard(window.time))
        return max(allocation.number - allocation.late - usual, 0.0)

    def expected(self, allocation: Allocation, window: Window, least_present: float) -> Expected:
        """Besides its `lead`, it starts with at least `least_present` flows on average."""
        tables, number, late = (
            [table_of(self.flows.duration, own) for own in (False, True)],
            allocation.number,
            allocation.late,
        )
        is_tilted = allocation.usual != _ORDINARY
        by_length = window.theta * float(self.flows.rate)
        tilt, cap = (by_length, allocation.usual[1]) if is_tilted else (0.0, math.inf)
        usual = np.array([self.flows.arrival_rate, self.flows._mean_active], float)
        # So many more flows are too rare to matter, and each needs a clock.
        most = 1 + (10 * math.sqrt(usual[1]) + 30) / usual[1]
        # No flow brings more than the window holds, and one that arrives in it has on average half of that left.
        caps = [min(cap, share * window.time) for share in (0.5, 1.0)]
        logs = [own.log_mgf(np.array(tilt), end) for own, end in zip(tables, caps, strict=True)]
        usual *= np.exp(np.minimum(logs, math.log(most)))
        # The search counts every long flow in `number`, and the usual law draws some of them by itself.
        ended = tables[1].draws(tilt, caps[1], until=window.time)[0].sum()
        missing = max(number - late - usual[1] * (1 - ended), 0.0)
        usual[1] = max(usual[1], least_present + self.lead(allocation, window) - missing)
        # Late flows go on arriving during the rise, so a rate that suits the wait alone would seldom draw so few.
        added = np.array([late / (window.wait + window.time), missing]) * bool(allocation.rare)
        later, first = (
            own * table.draws(tilt, end) + more * table.long_draws(seen.time, number, by_length)
            for own, more, table, end, seen in zip(
                usual, added, tables, caps, (window, window.from_time_0), strict=True
            )
        )
        return Expected(usual[0] + added[0], later, usual[1] + added[1], first)


def _gain_per_flow(first: LawTable, tilt: np.ndarray, cap: float, time: np.ndarray) -> np.ndarray:
    """What a tilt s of the durations up to a `cap` adds to the log generating function, beyond s times the mean work.

    It is over the mean number in progress, and leaves out the flows that outlast the window. With R the rest of a flow,
    those that arrive in the window give s · E[(T − R) e^(sR); R < T], and those at its start E[e^(sR) − 1; R < T].
    """
    ends, places = np.unique(np.minimum(time[:, 0], cap), return_inverse=True)
    logs, means = (
        np.array([method(tilt, end, kills=True) for end in ends.tolist()])[places]
        for method in (first.log_mgf, first.tilted_mean)
    )
    # From the same table as the tilted masses, so that the gain vanishes with the tilt.
    ended = np.exp([first.log_mgf(np.zeros(1), end, kills=True) for end in ends.tolist()])[places]
    mgf, end = np.exp(np.minimum(logs, 60)), ends[places, None]
    within = mgf * (1 + tilt * np.maximum(time - means, 0.0)) - ended * (1 + tilt * time)
    capped = np.exp(-first.hazard(end)) - np.exp(-first.hazard(time))
    return np.maximum(within, 0.0) + capped * (np.expm1(np.minimum(tilt * end, 120)) - tilt * end).clip(0)


def _log_any(expected: np.ndarray) -> np.ndarray:
    """A class runs high only if something of it arrives. Chernoff's bound overlooks how rare that may be."""
    return np.log(-np.expm1(-expected))
