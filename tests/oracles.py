"""Answers reached without jaxq's methods."""

import functools
import itertools
import math

import mpmath
import numpy as np
from scipy import stats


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


def stable_backlogs(alpha, beta, capacities, horizon, paths, rng):
    """Each node's backlog at `horizon` after an empty start, with no time grid.

    The faces of a Lévy path's concave majorant are its increments over uniformly broken sticks.
    """
    left = np.cumprod(rng.random((30, paths)), axis=0)
    sticks = -horizon * np.diff(left, axis=0, prepend=1.0)
    work = sticks ** (1 / alpha) * stats.levy_stable.rvs(alpha, beta, size=sticks.shape, random_state=rng)
    return np.diff([np.maximum(work - capacity * sticks, 0).sum(0) for capacity in capacities], axis=0, prepend=0.0)


def poisson_tandem(rate, first, second, level, when_swamped=1.0):
    """Theorem 4.6 of Dębicki, Mandjes and van Uitert as printed, with (20), (22) and Lemma 4.5.

    `when_swamped` is the lemma's value where more arrives than can be served, which they give as 0.
    """
    time, load = level / (first - second), rate / second
    x, n = np.linspace(0, first * time, 4001)[:, None], np.arange(250)
    middle = (x[1:] + x[:-1]) / 2
    zeta = (1 - load) * np.where(n > middle, stats.poisson.pmf(n, load * np.abs(n - middle)), 0).sum(1)
    eta = np.zeros(len(x))
    for count in range(40):
        over, k = count + x - first * time, np.arange(count + 1)
        terms = stats.binom.pmf(k, count, np.clip((k - over) / (first * time), 0, 1)) * x / (x + count - k + 1e-300)
        crossing = np.where(x[:, 0] == 0, when_swamped, np.where(k > over, terms, 0).sum(1))
        eta += stats.poisson.pmf(count, rate * time) * np.where(over[:, 0] <= 0, 1, crossing)
    last = (1 - load) * np.where(n > x[-1], stats.poisson.pmf(n, load * np.abs(n - x[-1])), 0).sum()
    return -zeta @ np.diff(eta) + last * eta[-1]
