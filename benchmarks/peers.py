"""Hand-written Numba loops for the same work as jaxq's kernels.

Each gives a figure for every path, the number of its steps, and its log weight. With a `twist` it draws from that and
keeps the weight, which is the step of importance sampling. With None, Numba compiles that part away.
"""

import math

import numba
import numpy as np
from scipy import optimize, special

fast = numba.njit(nogil=True, fastmath=True, error_model="numpy")


@fast
def hazard(rng, twist, row):
    """An exponential under the twist, and its log weight. The bin is found by a search with no branches."""
    draw = rng.standard_exponential()
    if twist is None:
        return draw, 0.0
    cell = 0
    for stride in (16, 8, 4, 2, 1):
        cell += stride * (twist[row, cell + stride, 0] <= draw)
    twisted = twist[row, cell, 1] + twist[row, cell, 2] * draw
    return twisted, draw - twisted - twist[row, cell, 3]


@fast
def on_off_loss(rng, twist, paths, horizon, count, rate, alpha, minimum, off_mean, capacity, buffer):
    """Pareto on and exponential off periods.

    A binary heap holds each source's next switch. The top is replaced in place with one sift, and exponentials come
    from NumPy's ziggurat.
    """
    on_mean = alpha * minimum / (alpha - 1)
    on_probability, inverse_alpha = on_mean / (on_mean + off_mean), 1 / alpha
    losses, events, weight = np.zeros(paths), 0, 0.0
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
            turns_on = not is_on[0]
            draw, gain = hazard(rng, twist, int(turns_on))
            weight += gain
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
    return losses, events, weight


@fast
def lindley_loss(rng, twist, paths, steps, alpha, drain_mean, buffer):
    """Pareto work from 1, and an exponential drain."""
    losses, weight, inverse_alpha = np.empty(paths), 0.0, 1 / alpha
    for path in range(paths):
        backlog, lost = 0.0, 0.0
        for _ in range(steps):
            (work, gain), (drain, other) = hazard(rng, twist, 0), hazard(rng, twist, 1)
            backlog = max(backlog + np.exp(work * inverse_alpha) - drain_mean * drain, 0.0)
            lost, backlog, weight = lost + max(backlog - buffer, 0.0), min(backlog, buffer), weight + gain + other
        losses[path] = lost
    return losses, paths * steps, weight


@fast
def flow_loss(rng, twist, paths, horizon, arrival_rate, alpha, capacity, buffer):
    """Flows of rate 1 that last a Pareto time from 1.

    A binary heap holds the end of each flow in progress.
    """
    mean, inverse_alpha, mean_gap = alpha / (alpha - 1), 1 / alpha, 1 / arrival_rate
    losses, events, weight, ends = np.zeros(paths), 0, 0.0, np.empty(int(4 * arrival_rate * mean) + 100)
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
                draw, gain = hazard(rng, twist, 0)
                end, node, weight = now + np.exp(draw * inverse_alpha), count, weight + gain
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
    return losses, events, weight


@fast
def jump_loss(rng, twist, paths, horizon, arrival_rate, alpha, capacity, buffer):
    """Poisson arrivals of Pareto jumps from 1."""
    losses, events, weight, inverse_alpha, mean_gap = np.zeros(paths), 0, 0.0, 1 / alpha, 1 / arrival_rate
    for path in range(paths):
        now, backlog, lost = 0.0, 0.0, 0.0
        while now < horizon:
            gap, (draw, gain) = mean_gap * rng.standard_exponential(), hazard(rng, twist, 0)
            now += gap
            backlog = max(backlog - capacity * gap, 0.0) + np.exp(draw * inverse_alpha)
            lost, backlog = lost + max(backlog - buffer, 0.0), min(backlog, buffer)
            events, weight = events + 1, weight + gain
        losses[path] = lost
    return losses, events, weight


@fast
def chain_loss(rng, twist, paths, horizon, below, targets, rates, mean_stays, capacity, buffer):
    """A chain whose moves are listed by phase, the likeliest first. With no `mean_stays` it moves once a slot."""
    losses, events, weight = np.zeros(paths), 0, 0.0
    for path in range(paths):
        now, backlog, lost, phase = 0.0, 0.0, 0.0, 0
        while now < horizon:
            draw, move = rng.random(), 0
            while draw > below[phase, move]:
                move += 1
            if twist is not None:
                weight += twist[0, move, 3]
            rate, phase = rates[phase, move], targets[phase, move]
            stay = 1.0 if mean_stays is None else mean_stays[phase] * rng.standard_exponential()
            backlog = max(backlog + (rate - capacity) * stay, 0.0)
            lost, backlog = lost + max(backlog - buffer, 0.0), min(backlog, buffer)
            now, events = now + stay, events + 1
        losses[path] = lost
    return losses, events, weight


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


@fast
def pool_waits(rng, paths, jobs, servers, gap_mean, alpha, level):
    """The share of jobs that wait longer than the `level`. A binary heap holds when each server is free.

    An `alpha` of 0 stands for exponential service.
    """
    shares, inverse_alpha = np.empty(paths), 1 / alpha if alpha else 0.0
    for path in range(paths):
        free, now, longer = np.zeros(servers + 1), 0.0, 0
        free[servers] = 1e300
        for _ in range(jobs):
            now += gap_mean * rng.standard_exponential()
            longer += free[0] - now > level
            draw = rng.standard_exponential()
            end = max(free[0], now) + (math.exp(draw * inverse_alpha) if alpha else draw)
            node, child = 0, 1
            while child < servers:
                child += free[child + 1] < free[child]
                if free[child] >= end:
                    break
                free[node] = free[child]
                node, child = child, 2 * child + 1
            free[node] = end
        shares[path] = longer / jobs
    return shares
