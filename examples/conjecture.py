"""Tests the conjecture of Remark 5.6 in Dębicki, Mandjes and van Uitert (2006).

For stable input with beta < 1 they bound the second node's tail on both sides, and guess that the lower bound is the
limit.
"""

import numpy as np
from curves import plot

import jaxq as jq

levels, holds = np.array([1e2, 1e4, 1e6]), True
for beta in (-0.5, 0.5):
    tandem = jq.TandemQueue(jq.Stable(alpha=1.5, beta=beta), capacities=[3, 2])
    (low, high), tail = jq.bounds(tandem, jq.Tail(levels)), jq.estimate(tandem, jq.Tail(levels), method="sampling")
    print(f"beta = {beta}: the upper bound is {high[0] / low[0]:.2f} times the lower one")
    for level, ratio, reach in zip(levels, tail.value / low, (tail.high - tail.value) / low, strict=True):
        print(f"  level {level:9,.0f}: the estimate is {ratio:.2f} ± {reach:.2f} times the lower bound")
    holds &= tail.reliable and abs(tail.value[-1] - low[-1]) < 3 * tail.std_error[-1]
print("The estimates", "agree with" if holds else "do not confirm", "the conjecture.")

plot(
    "conjecture",
    f"Stable input with beta = {beta}, and the lower bound",
    "level",
    "P(second backlog > level)",
    estimate=(levels, tail.value, tail.low, tail.high),
    formula=(levels, low),
    log_x=True,
)
