"""A link with Poisson arrivals that drops whole any that does not fit: M/G/1 with balking.

The backlog falls through each height as often as it jumps over it. So with f its density and p the chance that it is 0,

    capacity · f(x) = rate · (p · P(x < S ≤ B) + ∫ f(y) · P(x − y < S ≤ B − y) dy),

which is solved upwards on ever finer cells.
"""

import math
from typing import Any

import numpy as np

from jaxq.kernels.sampler import hazard_of
from jaxq.model import Distribution, Mixture, common_span

_FEWEST_CELLS, _MOST_CELLS = 2**8, 2**13
_TO_A_SIZE = 16


def solve(queue: Any, measure: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values and their relative errors, by Richardson's extrapolation in the square of the cells' width."""
    jumps = queue.traffic._levy.jumps
    rate = sum(own.rate for own in jumps)
    law = Mixture(weights=[own.rate / rate for own in jumps], components=[own.size for own in jumps])
    buffer, mean = float(queue.buffer), float(law.mean)
    width = (buffer or mean) / np.clip(_TO_A_SIZE * buffer / mean, _FEWEST_CELLS, _MOST_CELLS)
    if (span := common_span(law)) and span > width:
        width = span / math.floor(span / width)
    found = [_values(queue, measure, law, rate / queue.capacity, width / finer) for finer in (1, 2, 4)]
    logs = np.log(np.maximum(found, 1e-300))
    rough, fine = (4 * logs[1:] - logs[:-1]) / 3
    return np.exp(fine), np.abs(np.expm1(fine - rough)) + 1e-7


def _values(queue: Any, measure: Any, law: Distribution, rate: float, width: float) -> np.ndarray:
    """`rate` is that of arrivals while a unit of work drains."""
    buffer, mean = float(queue.buffer), float(law.mean)
    edges = width * np.arange(math.ceil(buffer / width - 1e-9) + 1)

    def areas(ends: np.ndarray) -> np.ndarray:
        """Under P(S > x), between each two of some rising `ends`."""
        return -mean * np.diff(np.exp(-hazard_of(law, True, ends.clip(0))))

    # For the empty state and then each cell: how much room it leaves, and the chance that an arrival needs more.
    tops = edges.clip(max=buffer)
    room, widths = np.append(buffer, buffer - (tops[:-1] + tops[1:]) / 2), np.diff(tops)
    too_large = np.exp(-hazard_of(law, False, room[:1] * (1 + 1e-12)))
    too_large = np.append(too_large, areas(buffer - tops[::-1])[::-1] / widths)
    from_empty, onwards = areas(tops), areas(edges - width / 2)
    masses, dropped, backwards = np.append(1.0, 0 * widths), too_large[0], onwards[::-1].copy()
    for cell, share in enumerate((widths / width).tolist(), start=1):
        over = masses[0] * from_empty[cell - 1] + share * np.einsum(
            "i,i", masses[1:cell], backwards[len(widths) - cell : -1]
        )
        own = rate * share * (onwards[0] - width / 2 * too_large[cell])
        masses[cell] = rate * max(over - share * width * dropped, 0.0) / max(1 - own, 1e-3)
        dropped += masses[cell] * too_large[cell]
        if (size := masses[cell]) > 1e100:
            masses, dropped = masses / size, dropped / size
    masses /= masses.sum()
    if measure._is_loss:
        lost = masses @ (np.exp(-hazard_of(law, True, room)) + room * too_large / mean)
        return np.array([lost * float(measure._scale(queue))])
    beyond = np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
    return np.interp(np.atleast_1d(measure._level(queue)), tops, beyond)
