"""Finds the lowest point of a noisy curve that is convex near it, kinks included, in few evaluations."""

import math
from collections.abc import Callable, Iterable

from jaxq.dimensioning.search.oracle import Unfinished

_FIRST_STEP = 0.3
_LARGEST_STEP = 1.5
_NARROWEST = 0.01
_MOST_POINTS = 30


def line_search(
    curve: Callable[[float], float], known: Iterable[float], ends: tuple[float, float], enough: float
) -> float:
    """Starts from the `known` places, and stops when no place beside the best can be lower by more than `enough`."""
    heights = {place: curve(place) for place in known}
    while len(heights) <= _MOST_POINTS:
        places = sorted(heights)
        best = min(places, key=heights.__getitem__)
        gain, place = max(_prospect(heights, best, side, end) for side, end in zip((-1, 1), ends, strict=True))
        if gain <= enough:
            return best
        heights[place] = curve(place)
    raise Unfinished("cost", f"its lowest point was not found in {_MOST_POINTS} designs", "Raise the tolerance")


def _prospect(heights: dict[float, float], best: float, side: int, end: float) -> tuple[float, float]:
    """How much lower the curve can be on one side of `best`, and where to look. It lies above its secants there."""
    ahead = sorted((abs(place - best), height) for place, height in heights.items() if (place - best) * side > 0)
    behind = sorted((abs(place - best), height) for place, height in heights.items() if (place - best) * side < 0)
    fall = (behind[0][1] - heights[best]) / behind[0][0] if behind else math.inf
    if not ahead or ahead[0][0] > 2 * _LARGEST_STEP:
        step = min(2 * behind[0][0] if behind else _FIRST_STEP, _LARGEST_STEP, abs(end - best))
        return (math.inf if step > 1e-9 else 0.0), (end if step == abs(end - best) else best + side * step)
    width, rise = ahead[0][0], ahead[0][1] - heights[best]
    if width < _NARROWEST:
        return 0.0, best
    # Nothing falls faster than the cost itself, in logs.
    fall = min(fall, 2.0)
    if len(ahead) == 1:
        return fall * width, best + side * min(0.4 * width, _FIRST_STEP)
    ascent = max((ahead[1][1] - ahead[0][1]) / (ahead[1][0] - width), rise / width)
    crossing = (ascent * width - rise) / (ascent + fall) if ascent + fall > 0 else 0.0
    return fall * crossing, best + side * min(max(crossing, 0.25 * width), 0.75 * width)
