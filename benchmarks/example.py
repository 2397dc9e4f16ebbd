"""Example 1: the time to ±5% against plain simulation, and what a curve costs."""

import statistics
from pathlib import Path

import jax
import numpy as np
from harness import CORES, Row, on_threads, timed
from models import sources
from peers import on_off_loss

import jaxq as jq

# Example 1 of Jelenković and Momčilović (2003): count, rate, alpha, mean off period.
EXAMPLE, CAPACITY, BUFFER = (10, 2.0, 1.3, 1 / 0.012), 5.0, 1000.0
LINK = jq.FluidQueue(sources(*EXAMPLE), CAPACITY, BUFFER)


def numba_losses(paths, horizon):
    count, rate, alpha, off_mean = EXAMPLE
    arguments = (paths // CORES, horizon, count, rate, alpha, 1.0, off_mean, CAPACITY, BUFFER)
    return np.concatenate([own[0] for own in on_threads(lambda rng: on_off_loss(rng, None, *arguments))])


def loss_variance(queue, horizon):
    """The variance of the work lost over `horizon`, from the covariance of the loss rate under Theorem 3.2.

    Loss goes on at two moments if the same m sources stay on through both, which is a fill time longer by the lag.
    """
    excess = float(jq.asymptotic(queue, jq.LossRate()) / jq.asymptotic(queue, jq.Full()))
    lags = np.append(0, np.geomspace(1, horizon, 500))
    longer = jax.vmap(lambda buffer: jq.asymptotic(jq.FluidQueue(queue.traffic, CAPACITY, buffer), jq.Full()))
    return 2 * excess**2 * np.trapezoid((horizon - lags) * np.asarray(longer(BUFFER + excess * lags)), lags)


def time_to_precision():
    """The peer's time is extrapolated: its measured time, scaled by its variance to a ±5% interval.

    A few huge overflows make up that variance, so the measured one swings widely. The computed one does not.
    """
    queue, horizon = LINK, 1e7
    mean = jq.estimate(queue, jq.LossRate(), rel_error=0.01).value * horizon
    ours = statistics.median(jq.estimate(queue, jq.Loss(), seed=seed).seconds for seed in range(9))
    losses, seconds = timed(lambda: numba_losses(1000 * CORES, horizon))
    for name, variance in (("measured", losses.var(ddof=1)), ("computed", loss_variance(queue, horizon))):
        peer = seconds / len(losses) * variance * (1.96 / (0.05 * mean)) ** 2
        yield Row(
            "Example 1, seconds to ±5%", ours, f"Numba heap, scaled by its {name} variance", peer, peer / ours, 10_000
        )


def curve_cost(link, queue, levels):
    # Either cost varies severalfold with the seed.
    curve, deepest = (
        [jq.estimate(queue, jq.Tail(asked), seed=seed) for seed in range(16)][1:] for asked in (levels, levels[-1])
    )
    for name, field, unit in (("M events", "steps", 1e6), ("seconds", "seconds", 1)):
        ours, peer = (statistics.median(getattr(run, field) for run in runs) / unit for runs in (curve, deepest))
        yield Row(f"{link}, tail at 10 levels, {name}", ours, "its deepest level alone", peer, peer / ours, 1 / 1.5)


def rows():
    yield from time_to_precision()
    yield from curve_cost("Example 1", jq.FluidQueue(LINK.traffic, CAPACITY), np.geomspace(10, 1000, 10))
    uplink = jq.load(Path(__file__).parents[1] / "examples/uplink.toml")
    yield from curve_cost("The uplink", uplink, uplink.buffer * np.geomspace(0.02, 0.7, 10))
