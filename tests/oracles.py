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


def stationary(moves):
    system = np.vstack([(moves - np.eye(len(moves))).T[1:], np.ones(len(moves))])
    return np.linalg.solve(system, np.eye(len(moves))[-1])


def slotted_chain(matrices, capacity, buffer):
    """The loss rate and the law of the backlog for a D-BMAP, from the dense chain."""
    phases = len(matrices[0])
    moves, lost = np.zeros((buffer + 1, phases, buffer + 1, phases)), np.zeros((buffer + 1, phases))
    for backlog, (cells, matrix) in itertools.product(range(buffer + 1), enumerate(np.array(matrices))):
        offered = backlog + cells - capacity
        moves[backlog, :, np.clip(offered, 0, buffer)] += matrix
        lost[backlog] += matrix.sum(1) * max(offered - buffer, 0)
    law = stationary(moves.reshape(lost.size, -1)).reshape(lost.shape)
    return (law * lost).sum(), law.sum(1)


def activity_periods(arrival_rate, durations, rng):
    """The length and the flow time of each period in which some flow is in progress."""
    starts = np.cumsum(rng.exponential(1 / arrival_rate, len(durations)))
    ends = np.maximum.accumulate(starts + durations)
    first = np.flatnonzero(starts > np.append(0, ends[:-1]))
    return ends[first[1:] - 1] - starts[first[:-1]], np.add.reduceat(durations, first)[:-1]
