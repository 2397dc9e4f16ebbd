"""Answers reached without jaxq's methods."""

import functools
import itertools
import math

import mpmath
import numpy as np


@functools.cache
def _modes(count, on, off, rate, capacity):
    with mpmath.workdps(60):
        states, p = range(count + 1), mpmath.mpf(on) / (mpmath.mpf(on) + off)
        law = [math.comb(count, k) * p**k * (1 - p) ** (count - k) for k in states]
        drift = [k * mpmath.mpf(rate) - capacity for k in states]
        system = mpmath.zeros(count + 1)
        for k in states:
            for j, flow in ((k + 1, (count - k) / mpmath.mpf(off)), (k - 1, k / mpmath.mpf(on))):
                if flow:
                    system[j, k] += flow / drift[j]
                    system[k, k] -= flow / drift[k]
        roots, vectors = mpmath.eig(system)
        return states, law, drift, [mpmath.re(root) for root in roots], vectors


def spectral(count, on, off, rate, capacity, buffer):
    """Exponential on/off sources by the eigenvectors of Anick, Mitra and Sondhi, in 60 digits.

    Returns the loss rate, P(full) and the function P(Q > x).
    """
    states, law, drift, roots, vectors = _modes(count, on, off, rate, capacity)
    with mpmath.workdps(60):
        end = min(buffer, 1e9)

        def mode(i, x):
            return mpmath.exp(roots[i] * (x - end * (roots[i] > 1e-40)))

        edges = mpmath.matrix([[vectors[k, i] * mode(i, 0 if drift[k] > 0 else end) for i in states] for k in states])
        weights = mpmath.lu_solve(edges, [0 if drift[k] > 0 else law[k] for k in states])

    def above(k, x):
        with mpmath.workdps(60):
            return float(mpmath.re(law[k] - sum(weights[i] * vectors[k, i] * mode(i, x) for i in states)))

    full = [above(k, end) if drift[k] > 0 else 0.0 for k in states]
    return float(np.dot(full, np.array(drift, float))), sum(full), lambda x: sum(above(k, x) for k in states)


def pareto_terms(classes, capacity, buffer, *, minimal, most=None):
    """The loss rate formula by brute force. Each class is (count, rate, alpha, off mean), with minimum 1."""
    counts, rates, alphas, offs = map(np.array, zip(*classes, strict=True))
    means = alphas / (alphas - 1)
    p = means / (means + offs)
    lifts = rates * (1 - p)
    long = np.array(list(itertools.product(*(range(min(n, most or n) + 1) for n in counts))))
    excess = long @ lifts - (capacity - counts @ (rates * p))
    keep = (excess > 0) & (excess < np.where(long > 0, lifts, np.inf).min(1) if minimal else True)
    long, excess = long[keep], excess[keep]
    time = buffer / excess[:, None]
    q = p * np.where(time > 1, time ** (1 - alphas) / alphas, 1 - time / means)
    ways = np.stack(
        [np.array([float(math.comb(n, m)) for m in range(n + 1)])[long[:, i]] for i, n in enumerate(counts)], 1
    )
    return float(excess @ np.prod(ways * q**long * (1 if minimal else (1 - q) ** (counts - long)), axis=1))


def replay_loss(times, sizes, capacity, buffer):
    backlog, lost = 0.0, 0.0
    for gap, size in zip(np.diff(times, prepend=times[0]), sizes, strict=True):
        backlog = max(backlog - capacity * gap, 0.0) + size
        lost, backlog = lost + max(backlog - buffer, 0.0), min(backlog, buffer)
    return lost / sum(sizes)
