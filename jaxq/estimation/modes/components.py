"""Turns modes into the components of a defensive mixture, one for each timing of their rare regimes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.estimation.modes.options import FEW
from jaxq.estimation.modes.regimes import Allocation, Window
from jaxq.estimation.modes.search import Candidate, Scales
from jaxq.estimation.proposals.mixture import MixtureProposal, mix

# Rough probabilities can be off by orders of magnitude, so shares go with this power of them.
_FLATTENING = 0.3
# Even a regime that is best entered at once is entered late by this many sources.
_ALWAYS_LATE = 0.15
# A component also draws waits that are this many times shorter than its own.
_WAIT_STEP, _MOST_WAITS = 8, 4
# A mode with less of the rough probability than this gets only its likeliest timings.
_MINOR = 1e-3
# The search sees neither slots nor the two ends of a window, so the tilt of a part of the paths may be this far off.
_TILT_DOUBT = 1.4
# Turnovers are rough, so no class's odds of being late are less than this share of another's.
_LEAST_ODDS = 0.1
_ODDS_FACTORS = np.geomspace(1e-4, 1e4, 81)


class Leeway(NamedTuple):
    """How long S can put off its rise: by sinking to the `depth`, or by lingering near 0. It may have to sink first.

    Attributes:
        depth: How far it may sink.
        must_sink: Whether it must sink a part of that.
        scales: Those of the search.
        variance: That of S in a unit of time.
        shortest: The least time in which anything happens.
        lead: What the rare regimes that are under way add to the mean rate.
    """

    depth: float
    must_sink: bool
    scales: Scales
    variance: float
    shortest: float
    lead: Callable[[Sequence[Allocation], Window], float]

    @property
    def has_sunk(self) -> bool:
        return self.must_sink or self.scales.least_time > 0

    @property
    def lingering(self) -> float:
        return min(self.variance / max(self.scales.headroom**2, 1e-300), 1e4 * self.shortest, self.scales.horizon)

    def sinking(self, lead: float = 0.0) -> float:
        """The time that it takes, by drift or by chance, when the mean rate is raised by the `lead`."""
        pace = max(self.scales.headroom - lead, self.variance / max(self.depth, 1e-300), 1e-300)
        return min(max(self.depth / pace, 2 * self.scales.least_time), self.scales.horizon, 1e100)


def mixture_for(
    modes: Sequence[Candidate], leeway: Leeway, component: Callable[[Sequence[Allocation], Window], MixtureProposal]
) -> MixtureProposal:
    parts = []
    for mode in modes:
        is_minor, slow = mode.importance < _MINOR, list(_slow_timings(mode, leeway))
        timings = list(_timings(mode, leeway, lingers=not (slow and leeway.must_sink)))[: 2 if is_minor else None]
        if any(cause._can_end_early for cause in mode.causes):
            timings += [(weight, own, window._replace(ends_early=True)) for weight, own, window in timings[:2]]
        timings += slow[:1] if is_minor else [*slow, *_shallow_timings(mode, leeway)]
        own = mix(*((weight, component(*timing)) for weight, *timing in timings))
        parts.append((mode.importance**_FLATTENING, dataclasses.replace(own, modes=(mode,) * len(own))))
    return mix(*parts)


def _timings(mode: Candidate, leeway: Leeway, *, lingers: bool) -> Iterator[tuple[Any, ...]]:
    """The weight, allocations and window of each, the likeliest first."""
    window, count, sinking = mode.window, mode.count, leeway.sinking()
    with_late = functools.partial(_with_late, mode)
    if not leeway.has_sunk:
        yield 1.0, *with_late(_ALWAYS_LATE, window.time)
    if leeway.has_sunk or (mode.has_rare_regime and sinking > window.time / 10):
        yield 1.0, *with_late(math.inf, sinking)
    elif mode.has_large_jumps and count > 1:
        # Small steps can hold S up until the first of several jumps.
        yield 1.0, *with_late(math.inf, max(sinking, leeway.shortest))
    if leeway.has_sunk and mode.has_rare_regime:
        # Where the rare regimes leave little drift, the other traffic can make S sink while they are under way.
        yield 0.5, *with_late(0.0, window.time)
    if not mode.has_rare_regime:
        allocations, usual = with_late(math.inf, sinking) if leeway.has_sunk else with_late(_ALWAYS_LATE, window.time)
        for factor in (1 / _TILT_DOUBT, _TILT_DOUBT):
            yield 0.5, allocations, usual._replace(theta=factor * window.theta)
    elif lingers:
        # The others, or a run of short bursts, can hold S up until the last source enters.
        waits = [max(sinking, leeway.shortest)]
        while waits[-1] < max(leeway.lingering, window.time * (count > 1)) and len(waits) < _MOST_WAITS:
            waits.append(max(_WAIT_STEP * waits[-1], window.time * (count > 1)))
        for wait in waits[count <= 1 and sinking > max(window.time / 10, leeway.shortest) :]:
            yield 0.5 / len(waits) ** 0.5, *with_late(1.0, wait)


def _slow_timings(mode: Candidate, leeway: Leeway) -> Iterator[tuple[Any, ...]]:
    """Those in which S sinks under the sources that are under way, until the others enter.

    Under a power tail a long burst is far likelier to be under way than to begin within the wait, so as few are late as
    let S sink. Under a lighter one a long wait is dear, and it may be one more.
    """
    if not (leeway.depth > 0 and mode.has_rare_regime):
        return
    # If more must be late for S to sink, the mode is a crowd, in which no single source decides the drift.
    lates = (_with_late(mode, late, 0.0) for late in range(1, min(math.ceil(mode.count), FEW + 1)))
    sinking = ((own, lead) for own, window in lates if (lead := leeway.lead(own, window)) < leeway.scales.headroom)
    for weight, (allocations, lead) in zip((2.0, 0.5) if leeway.has_sunk else (1.0,), sinking, strict=False):
        yield weight, allocations, mode.window._replace(wait=leeway.sinking(lead), begins_late=True)


def _shallow_timings(mode: Candidate, leeway: Leeway) -> Iterator[tuple[Any, ...]]:
    """The slowest class may set a depth far beyond the level, and beyond any backlog that this mode leaves.

    The other waits are then too long. As many are late as turn over within the wait: at least one, and at most about
    half, which draws every order.
    """
    if leeway.has_sunk or not mode.has_rare_regime:
        return
    for depth in leeway.depth / _WAIT_STEP ** np.arange(1, _MOST_WAITS + 1):
        if mode.window.rise / _WAIT_STEP < depth < math.inf:
            wait = leeway._replace(depth=depth).sinking()
            late = sum(own.number * -math.expm1(-own.turnover * wait) for own in mode.allocations)
            yield 1.0, *_with_late(mode, min(max(late, 1.0), (mode.count + 1) / 2, FEW), wait)


def _with_late(mode: Candidate, late: float, wait: float) -> tuple[list[Allocation], Window]:
    """So many of the sources in rare regimes enter them only within the `wait`."""
    pairs = zip(mode.allocations, _late_shares(mode, min(late / max(mode.count, 1.0), 1.0)), strict=True)
    return [own._replace(late=share * own.number) for own, share in pairs], mode.window._replace(wait=wait)


def _late_shares(mode: Candidate, share: float) -> list[float]:
    """Of each class, for that `share` in all. A source is the likelier to be late, the sooner it would have left."""
    numbers, turnovers = np.array([(own.number, own.turnover) for own in mode.allocations]).T
    if share in (0, 1) or np.count_nonzero(numbers) < 2:
        return [share] * len(numbers)
    odds = _ODDS_FACTORS[:, None] * np.maximum(turnovers / turnovers.max(), _LEAST_ODDS)
    shares = odds / (1 + odds)
    return [float(np.interp(share * mode.count, shares @ numbers, own)) for own in shares.T]
