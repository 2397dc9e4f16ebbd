"""Example 10.3.9 of Jelenković (2000): with arrivals capped at 300, the tail drops at each multiple of the cap."""

import numpy as np
from curves import plot

import jaxq as jq

uncapped = jq.Mixture(weights=[0.7, 0.3], components=[jq.Deterministic(value=0), jq.Zeta(alpha=2.8)])
queue = jq.LindleyQueue(jq.Capped(base=uncapped, cap=300), jq.Deterministic(value=1))

levels, some = np.arange(5, 900, 10), np.arange(100, 900, 150) - 25
answer = jq.estimate(queue, jq.Tail(some), method="sampling")
print(f"P(Q > {some[-1]}): exact {jq.exact(queue, jq.Tail(some[-1])).value:.3g}, estimate {answer.value[-1]:.3g}")

plot(
    "stair_wave",
    "Capped heavy-tailed arrivals",
    "level x",
    "P(Q > x)",
    exact=(levels, jq.exact(queue, jq.Tail(levels)).value),
    formula=(levels, jq.asymptotic(queue, jq.Tail(levels))),
    estimate=(some, answer.value, answer.low, answer.high),
)
