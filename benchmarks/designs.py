"""Random designs and elasticities, held against `exact`: `python benchmarks/designs.py [each] [family ...]`."""

import collections
import math
import sys
from typing import NamedTuple

import numpy as np
from scipy import optimize

import jaxq as jq
from jaxq.sensitivities.parameters import parameters_of


class Problem(NamedTuple):
    """`question` takes a capacity and a `room`, which is a buffer or a level. `load` is a size that adds load."""

    question: object
    capacities: tuple[float, float]
    room: str
    load: object = None
    peak: float | None = None


def exponential_sources(rng):
    on, off = (jq.Exponential(mean=mean) for mean in (1, rng.uniform(1.5, 4)))
    sources = jq.OnOff(on, off, 1, 12)

    def question(capacity, buffer, count=12):
        return jq.FluidQueue(jq.OnOff(on, off, 1, count), capacity, buffer), jq.Loss()

    return Problem(question, (1.02 * float(sources.mean_rate), 11.99), "buffer", "count")


def one_source(rng):
    source = jq.OnOff(jq.Lomax(alpha=rng.uniform(2.5, 5), scale=2), jq.Exponential(mean=rng.uniform(3, 10)), 3)
    return Problem(
        lambda capacity, buffer: (jq.FluidQueue(source, capacity, buffer), jq.Loss()),
        (1.5 * float(source.mean_rate), 2.99),
        "buffer",
        peak=3,
    )


def mg1(rng):
    alpha, shape = rng.uniform(2.5, 5), rng.uniform(0.7, 3)
    work = jq.Lomax(alpha=alpha, scale=alpha - 1) if rng.random() < 0.5 else jq.Gamma(shape=shape, scale=1 / shape)
    return Problem(
        lambda drain, level: (jq.LindleyQueue(work, jq.Exponential(mean=drain)), jq.Tail(level)), (1.02, 12), "level"
    )


def brownian_tandem(rng):
    traffic, first = jq.Brownian(1, rng.uniform(0.5, 2)), rng.uniform(2.5, 5)
    return Problem(
        lambda capacity, level: (jq.TandemQueue(traffic, [first, capacity]), jq.Tail(level)),
        (1.05, 0.99 * first),
        "level",
    )


def truth(problem, *sizes):
    return max(jq.exact(*problem.question(*sizes)).value, 1e-200)


def least_room(problem, capacity, target):
    def gap(log_room):
        return math.log(truth(problem, capacity, math.exp(log_room)) / target)

    high = 0.0
    while gap(high) > 0:
        high += 2
    return math.exp(optimize.brentq(gap, high - 2 if high else -15, high, xtol=1e-4))


def trial(problem, kind, rng, seed):
    """The true measure over the target, and the cost over the least. For a count, how many fewer than the most."""
    low, high = problem.capacities
    capacity, target = low * (high / low) ** rng.uniform(0.15, 0.6), 10 ** rng.uniform(-10, -4)
    room = least_room(problem, capacity, target)
    if kind == "count":
        room *= 10 ** rng.uniform(-0.1, 0.3)
    question, settings, least = problem.question(capacity, room), {"vary": kind}, capacity
    if kind == "room":
        # By default a buffer that barely moves the measure may be 5% too large.
        settings, least = {"vary": problem.room, "tolerance": 0.015}, room
    elif kind == "joint":
        # These prices make the cost level at the given sizes. If it is concave there, an end is the cheapest.
        rooms = [least_room(problem, capacity * factor, target) for factor in (0.99, 1.01)]
        prices = ((rooms[0] - rooms[1]) / (0.02 * capacity), 1.0)
        settings, least = {"vary": ("capacity", problem.room), "cost": prices}, prices[0] * capacity + room
        if problem.peak:
            settings["limits"] = {"capacity": (low, None)}
            least = min(least, prices[0] * problem.peak, prices[0] * low + least_room(problem, low, target))
    design = jq.dimension(*question, target, seed=seed, method="sampling", **settings)
    ratio, size = jq.exact(design.queue, design.measure).value / target, next(iter(design.sizes.values()))
    if kind == "count":
        return ratio, next(more for more in range(9) if truth(problem, capacity, room, size + more + 1) > target)
    return ratio, (design.cost or size) / least


def elasticity_errors(problem, rng, seed):
    """In half-widths."""
    low, high = problem.capacities
    capacity = low * (high / low) ** rng.uniform(0.15, 0.6)
    question = problem.question(capacity, least_room(problem, capacity, 10 ** rng.uniform(-10, -4)))
    found = jq.sensitivity(*question, seed=seed).elasticities
    for parameter in parameters_of(question):
        up, down = (jq.exact(*parameter.moved(question, shift)).value for shift in (1e-3, -1e-3))
        answer = found[parameter.name]
        yield abs(answer.value - math.log(up / down) / 2e-3) / (answer.high - answer.value)


if __name__ == "__main__":
    each = int(sys.argv[1]) if sys.argv[1:] else 26
    print(
        "| Family | Designs (joint) | Target met | Highest measure | Highest cost | Counts short | Elasticities held |"
    )
    print("|---|---|---|---|---|---|---|")
    for number, family in enumerate((exponential_sources, one_source, mg1, brownian_tandem)):
        if sys.argv[2:] and family.__name__ not in sys.argv[2:]:
            continue
        results, errors = collections.defaultdict(list), []
        for seed in range(each):
            problem = family(rng := np.random.default_rng([number, seed]))
            kind = ("capacity", "room", "joint", problem.load or "capacity")[seed % 4]
            results[kind].append(trial(problem, kind, rng, seed))
            errors += (
                elasticity_errors(problem, np.random.default_rng([number, seed, 1]), seed) if seed % 4 == 0 else []
            )
            print(family.__name__, seed, kind, results[kind][-1], file=sys.stderr, flush=True)
        ratios = np.array([ratio for rows in results.values() for ratio, _ in rows])
        short = [fewer for _, fewer in results.pop("count", [])]
        cells = (
            family.__name__.replace("_", " "),
            f"{len(ratios)} ({len(results['joint'])})",
            np.sum(ratios <= 1),
            f"{ratios.max():.3f}",
            f"{max(cost for rows in results.values() for _, cost in rows):.3f}",
            f"{np.count_nonzero(short)} of {len(short)}" if short else "",
            f"{np.sum(np.array(errors) <= 1)} of {len(errors)}, at worst {max(errors):.1f} half-widths",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
