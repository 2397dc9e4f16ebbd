"""Flows: forward events per second, and the time to a ±5% loss estimate with 2,000 at once."""

from harness import CORES, Row, on_threads, race
from peers import flow_loss

import jaxq as jq

ALPHA = 1.5


def link(active, capacity, buffer):
    return jq.FluidQueue(jq.Flows(active / 3, jq.Pareto(alpha=ALPHA, minimum=1), rate=1), capacity, buffer)


def forward_rate(active):
    capacity, paths, horizon = active + 2 * active**0.5, 128 * CORES, 4e5 / active
    arguments = (paths // CORES, horizon, active / 3, ALPHA, capacity, 10.0)
    ours, peer = race(
        lambda: jq.simulate(link(active, capacity, 10), jq.Loss(), paths=paths, horizon=horizon).steps,
        lambda: sum(events for _, events in on_threads(lambda rng: flow_loss(rng, *arguments))),
    )
    return Row(f"flows, {active:,} at once, M events/s", ours / 1e6, "Numba heap", peer / 1e6, ours / peer, 1)


def rows():
    yield from map(forward_rate, (10, 2000))
    crowded = link(2000, 2200, 50)
    _, answer = (jq.estimate(crowded, jq.Loss(), seed=seed) for seed in range(2))
    print(f"\n2,000 flows: a loss of {answer} in {answer.seconds:.0f} s\n")
