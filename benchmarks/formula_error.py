"""Prints the tables of formula errors: `python benchmarks/formula_error.py [pools]`."""

import collections
import sys
import warnings

import numpy as np
from random_models import random_pool

import jaxq as jq


def sources(count, on, off_mean, rate):
    return jq.OnOff(on, jq.Exponential(mean=off_mean), rate, count)


EXAMPLE_1 = sources(10, jq.Pareto(alpha=1.3, minimum=1), 1 / 0.012, 2)
CASES = [
    ("10 × Pareto(1.3), rate 2, off 83.3", EXAMPLE_1, 5, 1000),
    ("the same", EXAMPLE_1, 6.68, 1000),
    ("10 × Pareto(2.5), rate 2, off 10", sources(10, jq.Pareto(alpha=2.5, minimum=1), 10, 2), 6.2, 20),
    ("200 × Pareto(1.5), rate 1, off 12", sources(200, jq.Pareto(alpha=1.5, minimum=1), 12, 1), 55.3, 100),
    ("20 × Weibull(0.5), rate 1, off 8", sources(20, jq.Weibull(shape=0.5, scale=1), 8, 1), 7.5, 50),
]

METHODS = ("large_buffer", "smooth", "many_sources")

POOL_SEEDS = range(95_000, 95_100)


def links():
    print("| Sources | Capacity | Buffer |", *(f'`"{name}"` |' for name in METHODS), "True |\n" + "|---" * 7 + "|")
    for name, traffic, capacity, buffer in CASES:
        link = jq.FluidQueue(traffic, capacity, buffer)
        values = [jq.asymptotic(link, jq.Loss(), method=method) for method in METHODS]
        values.append(jq.estimate(link, jq.Loss(), rel_error=0.02).value)
        print(f"| {name} | {capacity} | {buffer} |", " | ".join(f"{value:.1e}" for value in values), "|")


def pools():
    ratios = collections.defaultdict(list)
    for pool, measure, truth in map(random_pool, POOL_SEEDS):
        limits = "a room or patience" if pool.patience or pool.waiting_room < np.inf else "no limit"
        ratios[f"{type(pool.service).__name__}, {limits}"].append(float(jq.asymptotic(pool, measure)) / truth)
    print("| Service | Pools | Least | Median | Most |\n|---|---|---|---|---|")
    for name, own in sorted(ratios.items()):
        print(f"| {name} | {len(own)} |", " | ".join(f"{end:.2g}" for end in np.quantile(own, [0, 0.5, 1])), "|")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jq.AssumptionWarning)
    (pools if sys.argv[1:] == ["pools"] else links)()
