"""Light-tailed tandems: the time to ±5% at 1e-9 against that at 1e-3."""

import statistics

import numpy as np
from harness import Row
from scipy import optimize

import jaxq as jq

JOBS = jq.CompoundPoisson(0.5, jq.Exponential(mean=1))
TANDEMS = {
    f"{name}, first link {first}": jq.TandemQueue(traffic, [first, 1])
    for name, traffic in (("Brownian", jq.Brownian()), ("exponential jumps", JOBS))
    for first in (3, 1.5)
}


def seconds(queue, probability):
    level = optimize.brentq(lambda level: np.log(jq.exact(queue, jq.Tail(level)).value / probability), 0.5, 45)
    return statistics.median(
        [jq.estimate(queue, jq.Tail(level), seed=seed, method="sampling").seconds for seed in range(4)][1:]
    )


def rows():
    for name, queue in TANDEMS.items():
        rare, common = seconds(queue, 1e-9), seconds(queue, 1e-3)
        yield Row(f"tandem, {name}, seconds at 1e-9", rare, "the same at 1e-3", common, common / rare, 0.1)
