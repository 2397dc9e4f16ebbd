"""Example 10.4.18 of Jelenković (2000): P(Q = x) for 20 and 25 slotted sources, down to 1e-8.

Its author simulated the curve for 20 sources in 77 hours.
"""

import jax
import numpy as np
from curves import plot

import jaxq as jq

on, off = jq.DiscretePareto(alpha=3), jq.Geometric(mean=20)
links = {count: jq.SlottedQueue(jq.OnOff(on, off, rate=2, count=count), capacity=3) for count in (20, 25)}


def beta(link, level=1e5):
    """The constant of (10.23), P(Q = x) ≈ β / x³: the slope of the tail (10.22)."""
    with jax.enable_x64(True):
        tail = [float(jq.asymptotic(link, jq.Tail(x), method="poisson_limit")) for x in (level, 2 * level)]
    return 2 * level**2 * (tail[0] - tail[1]) / (1 - 1 / 4)


for count, link in links.items():
    print(f"{count} sources: β = {beta(link):.2f}")

# Each point is the mean of P(Q = x) over a band of levels, from the tails at its two ends.
edges = np.array([6, 25, 100, 400, 1650])
tails = [jq.estimate(links[20], jq.Tail(edge), rel_error=0.045, seed=seed) for seed, edge in enumerate(edges)]
tail, error, seconds = np.array([(found.value, found.std_error, found.seconds) for found in tails]).T
value = -np.diff(tail) / np.diff(edges)
reach = 1.96 * np.hypot(error[:-1], error[1:]) / np.diff(edges)
print(f"P(Q = x) down to {value[-1]:.1e}, to ±{(reach / value).max():.1%}, in {seconds.sum():.0f} s")

x = np.cbrt(2 * (edges[:-1] * edges[1:]) ** 2 / (edges[:-1] + edges[1:]))  # where 1 / x³ equals its mean over the band
plot(
    "multiplexer",
    "20 sources with heavy-tailed on periods",
    "backlog x",
    "P(Q = x)",
    estimate=(x, value, value - reach, value + reach),
    formula=(x, beta(links[20]) / x**3),
    log_x=True,
)
