"""Twists for the ways to overflow a link that theory knows of.

Each aims at a `rise` of S that takes a time between `least_time` and `horizon`.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxq.estimation import tilting
from jaxq.estimation.dials import slices
from jaxq.estimation.inputs import Inputs
from jaxq.estimation.levy_streams import LevyStream, Twist
from jaxq.estimation.problem import Corridor
from jaxq.estimation.streams import Long, Stream
from jaxq.estimation.twists import Twists, longer_waits, mix, single
from jaxq.estimation.ways import Way, likeliest_ways, tilted_ways
from jaxq.kernels.sampler import hazard_of, knots_of
from jaxq.model.bursts import burst_classes
from jaxq.model.distribution import TailKind
from jaxq.model.levy import fluid_parts

_MOST_LATE_WAYS = 2
# The rate at which a long burst begins soon, per typical burst.
_SOON = 0.1
_HALVINGS = 12


def burst_defences(inputs: Inputs, corridor: Corridor, rise: float, least_time: float, horizon: float) -> Twists | None:
    """The likeliest combinations of long bursts, alone and beside a tilt of the light-tailed classes."""
    if not fluid_parts(inputs.queue.traffic):
        return None
    plain = likeliest_ways(inputs.queue, rise, horizon)
    groups = plain, tilted_ways(inputs.queue, inputs.tilts, plain, rise, least_time, horizon)
    return evenly(_for_ways(inputs, corridor, ways, least_time, horizon) for ways in groups if ways)


def _for_ways(inputs: Inputs, corridor: Corridor, ways: list[Way], least_time: float, horizon: float) -> Twists | None:
    classes = burst_classes(inputs.queue.traffic)
    wait = min(corridor.depth / inputs.headroom if inputs.headroom > 0 else 0.0, horizon)
    times = np.array([way.time for way in ways])
    first_hazards = np.array([hazard_of(bursts._duration, True, times.clip(least_time)) for bursts in classes])
    later_hazards = np.array([hazard_of(bursts._duration, False, 0.7 * times) for bursts in classes])
    parts = []
    for rank, way in enumerate(ways):
        pace = 1 / (max(way.time, least_time) + wait)
        for first, later in _timings(inputs, way, rank, pace, wait, has_sunk=corridor.shallowest > 0):
            own = [Long(first[i], first_hazards[i, rank], later[i], later_hazards[i, rank]) for i in range(len(first))]
            # With no room to sink and no long burst yet, the input must start above the capacity by other means.
            start = inputs.high_start if corridor.depth == 0 and not first.any() else None
            # Formulas can misjudge a way by orders of magnitude, so the shares are much flatter than the terms.
            share = math.exp(0.2 * (way.merit - ways[0].merit))
            parts.append((share, overflowing(inputs.streams, own, way.theta, start=start)))
    return mix(*parts) if parts else None


def _timings(
    inputs: Inputs, way: Way, rank: int, pace: float, wait: float, *, has_sunk: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """How many of the way's long bursts are running at time 0, and at what rate more begin.

    S has room to sink for a time `wait`.
    """
    classes, long, none = burst_classes(inputs.queue.traffic), way.long, 0 * way.long
    if not long.any():
        yield none, none
        is_untilted = np.array([own is None for own in inputs.tilts], bool)
        if way.theta and is_untilted.any():
            # A tilt that would do by itself may still be helped by a long burst.
            yield none, is_untilted * pace / (2 * is_untilted.sum())
        return
    if wait > way.time / 10:
        yield none, 1.5 * long * pace
        if rank < _MOST_LATE_WAYS:
            yield long / 2, long * pace
    if rank == 0:
        yield long, np.full_like(long, pace / len(long))
    if has_sunk:
        return
    yield long, none
    last = long / max(long.sum(), 1.0)
    if (way.theta and inputs.can_tilt) or (long - last) @ [float(bursts._lift) for bursts in classes] > inputs.headroom:
        # If the others or a tilt keep S rising, the last one may begin at any time.
        yield long - last, last * pace
    if rank == 0:
        # Even with no room to sink, short bursts can hold S up until the last long one begins.
        soon = max(pace, _SOON / max(float(bursts._burst_time) for bursts in classes))
        yield long - last, last * soon
        if long.sum() == 1 and inputs.headroom > 0:
            variance = sum(float(4 * own._mean_active * own._lift**2 * own._burst_time) for own in classes)
            yield from ((none, long / own) for own in longer_waits(1 / soon, variance, inputs.headroom))


def capped_defences(
    inputs: Inputs, corridor: Corridor, rise: float, least_time: float, horizon: float
) -> Twists | None:
    """Bursts that are heavy-tailed up to a cap may have to come in waves, each soon after the last."""
    classes, headroom, parts = burst_classes(inputs.queue.traffic), max(inputs.headroom, 0.0), []
    for i, bursts in enumerate(classes):
        if bursts._duration._tail_kind() != TailKind.CAPPED:
            continue
        cap, at_once = knots_of(bursts._duration).values[-1], headroom // float(bursts._lift) + 1
        if at_once > bursts._most_active or (at_once * bursts._lift - headroom) * cap > 2 * rise:
            continue
        first, later = (tilting.hazard_below(knots_of(bursts._duration, own), cap / 2) for own in (True, False))
        for pace in (at_once / cap, 4 * at_once / cap):
            long = [Long(0, 0, 0, 0)] * len(classes)
            long[i] = Long(at_once * (corridor.shallowest <= 0), first, pace, later)
            parts.append((1.0, overflowing(inputs.streams, long, 0.0)))
    return mix(*parts) if parts else None


def levy_defences(inputs: Inputs, corridor: Corridor, rise: float, least_time: float, horizon: float) -> Twists | None:
    """The fewest large jumps that will do, and an exponential tilt of the noise and of all smaller jumps."""
    streams = {place: stream for place, stream in enumerate(inputs.streams) if isinstance(stream, LevyStream)}
    if not streams:
        return None
    headroom, rate = inputs.headroom, sum(jumps.rate for jumps in inputs.levy.jumps)
    spare = max(corridor.depth, 1e-2 * rise) / max(headroom, 0.1 * abs(inputs.idle_slope), 1e-300)
    time = min(max(spare, 2 * least_time, 0.1 / rate if rate and corridor.depth > rise else 0.0), horizon, 1e200)

    # A jump that has to wait for the link upstream must also make up for what drains meanwhile.
    size = rise + max(headroom, 0.0) * least_time * (corridor.shallowest <= 0)
    theta = _levy_tilt(inputs, list(streams.values()), size / 2, rise, least_time, horizon)
    variance = sum(4 * own.rate * float(own.size.mean) ** 2 for own in inputs.levy.jumps if own.size._is_heavy())
    times = [time, *(own for own in longer_waits(time, variance, headroom) if own < horizon)]
    changes = [
        {place: twist}
        for wait in times
        for place, own in streams.items()
        for twist in own.jumping(size, wait, headroom)
    ]
    changes.append({place: own.tilted(theta, size / 2) for place, own in streams.items()})
    none_long = [Long(0, 0, 0, 0)] * len(burst_classes(inputs.queue.traffic))
    return mix(*((1.0, overflowing(inputs.streams, none_long, 0.0, changed)) for changed in changes))


def _levy_tilt(
    inputs: Inputs, streams: list[LevyStream], cap: float, rise: float, least_time: float, horizon: float
) -> float:
    """Cramér's root with jumps held to `cap`, or the nearest tilt under which the rise takes a time that is allowed."""
    drain = inputs.headroom + sum(own.sign * own.rate * float(own.size.mean) for own in inputs.levy.jumps)

    def growth(theta: float) -> float:
        return sum(own.growth(theta, cap) for own in streams) - theta * drain

    def for_time(time: float) -> float:
        def surplus(theta: float) -> float:
            higher = growth(1.01 * theta)
            return higher if higher > 1e100 else (higher - growth(theta)) / (0.01 * theta) - rise / time

        return tilting.root(surplus, rise / 100, _HALVINGS)

    theta = tilting.root(growth, rise / 100, _HALVINGS)
    theta = max(theta, for_time(horizon)) if horizon < math.inf else theta
    return min(theta, for_time(least_time)) if least_time else theta


def evenly(defences: Iterable[Twists | None]) -> Twists | None:
    """An even mixture of those that there are."""
    return mix(*parts) if (parts := [(1.0, twists) for twists in defences if twists]) else None


def overflowing(
    streams: list[Stream],
    long: list[Long],
    theta: float,
    changed: dict[int, Twist] | None = None,
    start: list[np.ndarray] | None = None,
) -> Twists:
    """One twist of all the streams. Those in `changed` have theirs from there, and none starts below `start`."""
    places = enumerate(zip(streams, slices(len(stream.classes) for stream in streams), strict=True))
    twists = [(changed or {}).get(place) or stream.overflowing(long[own], theta) for place, (stream, own) in places]
    if start:
        twists = [
            (own[0], stream.started_at(own[1], high)) for stream, own, high in zip(streams, twists, start, strict=True)
        ]
    return single(*(np.concatenate(parts) for parts in zip(*twists, strict=True)))
