"""Hand-written Numba loops for the same work as jaxq's kernels."""

import math

import numba
import numpy as np
from scipy import optimize, special


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def on_off_loss(rng, paths, horizon, count, rate, alpha, minimum, off_mean, capacity, buffer):
    """The work lost on each path, and the events in all, for Pareto on and exponential off periods.

    A binary heap holds each source's next switch. The top is replaced in place with one sift, and exponentials come
    from NumPy's ziggurat.
    """
    on_mean = alpha * minimum / (alpha - 1)
    on_probability, inverse_alpha = on_mean / (on_mean + off_mean), 1 / alpha
    losses, events = np.zeros(paths), 0
    # The last entry is a sentinel, so that a sift needs no test for a missing right child.
    times, is_on = np.full(count + 1, np.inf), np.zeros(count + 1, np.bool_)
    for path in range(paths):
        for source in range(count):
            is_on[source] = rng.random() < on_probability
            if not is_on[source]:
                times[source] = off_mean * rng.standard_exponential()
            elif rng.random() < minimum / on_mean:
                times[source] = minimum * rng.random()
            else:
                times[source] = minimum * np.exp(rng.standard_exponential() / (alpha - 1))
        order = np.argsort(times)
        times, is_on = times[order], is_on[order]
        slope, now, backlog, lost = rate * is_on.sum() - capacity, 0.0, 0.0, 0.0
        while True:
            event = min(times[0], horizon)
            backlog += slope * (event - now)
            lost += max(backlog - buffer, 0.0)
            backlog, now = min(max(backlog, 0.0), buffer), event
            if now >= horizon:
                break
            events += 1
            turns_on, draw = not is_on[0], rng.standard_exponential()
            slope += rate if turns_on else -rate
            switch = now + (minimum * np.exp(draw * inverse_alpha) if turns_on else off_mean * draw)
            node, child = 0, 1
            while child < count:
                child += times[child + 1] < times[child]
                if times[child] >= switch:
                    break
                times[node], is_on[node] = times[child], is_on[child]
                node, child = child, 2 * child + 1
            times[node], is_on[node] = switch, turns_on
        losses[path] = lost
    return losses, events


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def lindley_above(rng, paths, steps, alpha, minimum, drain_mean, level):
    """The share of steps above `level` on each path, for Pareto work and an exponential drain."""
    shares, inverse_alpha = np.empty(paths), 1 / alpha
    for path in range(paths):
        backlog, above = 0.0, 0
        for _ in range(steps):
            work = minimum * np.exp(rng.standard_exponential() * inverse_alpha)
            backlog = max(backlog + work - drain_mean * rng.standard_exponential(), 0.0)
            above += backlog > level
        shares[path] = above / steps
    return shares


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def flow_loss(rng, paths, horizon, arrival_rate, alpha, capacity, buffer):
    """The work lost on each path, and the events in all, for flows of rate 1 that last a Pareto time from 1.

    A binary heap holds the end of each flow in progress.
    """
    mean, inverse_alpha, mean_gap = alpha / (alpha - 1), 1 / alpha, 1 / arrival_rate
    losses, events, ends = np.zeros(paths), 0, np.empty(int(2 * arrival_rate * mean) + 100)
    for path in range(paths):
        count = rng.poisson(arrival_rate * mean)
        for flow in range(count):
            is_early = rng.random() < 1 / mean
            ends[flow] = rng.random() if is_early else np.exp(rng.standard_exponential() / (alpha - 1))
        ends[:count] = np.sort(ends[:count])
        ends[count:] = 1e300
        arrival, now, backlog, lost = mean_gap * rng.standard_exponential(), 0.0, 0.0, 0.0
        while True:
            event = min(ends[0], arrival, horizon)
            backlog += (count - capacity) * (event - now)
            lost += max(backlog - buffer, 0.0)
            backlog, now = min(max(backlog, 0.0), buffer), event
            if now >= horizon:
                break
            events += 1
            if now == arrival:
                end, node = now + np.exp(rng.standard_exponential() * inverse_alpha), count
                count, arrival = count + 1, now + mean_gap * rng.standard_exponential()
                while node and ends[(node - 1) // 2] > end:
                    ends[node], node = ends[(node - 1) // 2], (node - 1) // 2
            else:
                count, node, child = count - 1, 0, 1
                end, ends[count] = ends[count], 1e300
                while child < count:
                    child += ends[child + 1] < ends[child]
                    if ends[child] >= end:
                        break
                    ends[node], node, child = ends[child], child, 2 * child + 1
            if count:
                ends[node] = end
        losses[path] = lost
    return losses, events


def capacity_by_brentq(count, alpha, off_mean, rate, buffer, target):
    """The smooth formula for Pareto sources with a minimum of 1, solved in logs to the same five digits."""
    on_mean = alpha / (alpha - 1)
    busy = on_mean / (on_mean + off_mean)
    mean_rate, long = count * rate * busy, np.arange(count + 1)
    rates, ways = mean_rate + long * rate * (1 - busy), special.comb(count, long)

    def gap(log_capacity):
        excess = np.maximum(rates - math.exp(log_capacity), 1e-30)
        time = buffer / excess
        chance = busy * np.where(time > 1, time ** (1 - alpha) / alpha, 1 - time / on_mean)
        return math.log((excess * ways * chance**long * (1 - chance) ** (count - long)).sum() / (mean_rate * target))

    return math.exp(optimize.brentq(gap, math.log(mean_rate), math.log(count * rate), xtol=1e-5))
