"""Integrals over x > 0 of functions that are given by their logs."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

_PANELS = 96
# Beyond this far below its peak, in logs, an integrand adds nothing.
_NEGLIGIBLE = 45.0


def log_integral(
    log_function: Callable[[np.ndarray], np.ndarray],
    scale: float,
    corners: Iterable[float],
    order: int,
    start: float = 0.0,
) -> float:
    """From `start` on, by Gauss–Legendre of that `order`. The function is smooth between its `corners`."""
    known = np.array([own - start for own in corners if start < own < np.inf])
    probes = np.unique(np.concatenate([scale * np.geomspace(1e-9, 1e15, 1200), known * (1 - 1e-9), known * (1 + 1e-9)]))
    logs = log_function(start + probes) + np.log(probes)
    if logs.max() == -np.inf:
        return -np.inf
    seen = np.flatnonzero(logs > logs.max() - _NEGLIGIBLE)
    low, high = probes[max(seen[0] - 1, 0)], probes[min(seen[-1] + 1, len(probes) - 1)]
    parts = [0.0], np.geomspace(low, high, _PANELS), np.linspace(low, high, _PANELS), known[known < high]
    edges, (nodes, weights) = np.unique(np.concatenate(parts)), np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    points = start + edges[:-1, None] + halves * (1 + nodes)
    return float(special.logsumexp(log_function(points.ravel()) + np.log(halves * weights).ravel()))
