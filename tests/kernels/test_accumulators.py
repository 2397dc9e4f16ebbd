"""Accumulators, on the host and inside a compiled loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import near

from jaxq.estimation.methods.remainder import Remainder, StratifiedMoments
from jaxq.kernels.accumulators import Hits, WeightedStatistics, WeightMoments

RNG = np.random.default_rng(0)
VALUES = RNG.pareto(3, (6, 500)) * (RNG.random((6, 500)) < 0.3) * (np.arange(6) > 0)[:, None]
LOGS, LOWEST, STATS = np.log(VALUES + (VALUES == 0)) - 700, -RNG.random((6, 500)), RNG.random((6, 500, 4))
LOGS[VALUES == 0] = -np.inf
REMAINDER = Remainder(-0.25, -0.5, 0.0, 2.0, 0.0, 0.0)


def on_the_host(empty):
    for logs, lowest, stats in zip(LOGS, LOWEST, STATS, strict=True):
        hit = logs > -np.inf
        empty = empty.add(Hits(500, logs[hit], lowest[hit], stats=stats[hit]))
    return empty


def in_a_scan(empty):
    def add(sums, batch):
        return sums.add(Hits(500, *batch[:2], stats=batch[2])), None

    return jax.device_get(jax.lax.scan(add, jax.tree.map(jnp.asarray, empty), (LOGS, LOWEST, STATS))[0])


@pytest.mark.parametrize("summed", [on_the_host, in_a_scan])
def test_sums_are_those_of_all_the_paths_at_once(summed, x64):
    moments, top = summed(WeightMoments()), np.sort(VALUES, None)
    assert (moments.paths, moments.mean) == (3000, near(VALUES.mean() * np.exp(-700)))
    assert moments.effective_number == near(VALUES.sum() ** 2 / np.square(VALUES).sum())
    top = top[-int(3 * np.sqrt(moments.effective_number)) :]
    assert (moments.largest_share, moments.tail_index) == near(
        (top[-1] / VALUES.sum(), np.log(top[1:] / top[0]).mean())
    )
    assert summed(WeightedStatistics(sums=np.zeros(4))).mean == near(np.tensordot(VALUES, STATS, 2) / VALUES.sum())
    strata = summed(StratifiedMoments(REMAINDER))
    assert strata.total.mean == near(np.mean(VALUES * (1 + 2 * (LOWEST < -0.5))) * np.exp(-700))
    assert strata.last.mean == near(np.mean(VALUES * (LOWEST < -0.5)) * np.exp(-700))


@pytest.mark.parametrize("way", [lambda function: function, jax.jit], ids=["plain", "traced"])
def test_the_error_of_the_strata_can_be_traced(way, x64):
    def error(paths):
        """The two deep strata agree, and each holds a tenth of the sum in so many equal paths."""
        logs = np.log(np.repeat([0.8 / 1000, 0.1 / paths, 0.1 / paths], [1000, paths, paths]))
        hits = Hits(4000, logs, np.repeat([0.0, -0.3, -0.6], [1000, paths, paths]))
        return way(lambda moments: moments.strata_error)(
            StratifiedMoments(REMAINDER._replace(previous_ratio=1.0, last_ratio=0.0)).add(hits)
        )

    assert (error(3), error(300)) == near((0.1, 0.001))


def test_nothing_seen_is_no_evidence():
    moments = WeightMoments().add(Hits(100, np.empty(0)))
    assert (moments.mean, moments.effective_number, moments.relative_error, moments.std_error) == (0, 0, np.inf, 0)


def test_a_stratum_that_rests_on_few_paths_widens_the_error():
    """The same weights, with the five largest in the first stratum or alone in the last."""
    logs, empty = np.log(np.repeat([1.0, 20.0], [3900, 5])), StratifiedMoments(Remainder(np.inf, -0.5, 0, 0, 0, 0))
    among, apart = (empty.add(Hits(10_000, logs, np.repeat([0.0, low], [3900, 5]))) for low in (0.0, -1.0))
    assert among.relative_error == near(among.total.relative_error, rel=0.01)
    sampling = np.hypot(apart.total.relative_error, apart.remainder_error)
    assert apart.relative_error == near(np.hypot(sampling, 3 * 20 / 4000))
