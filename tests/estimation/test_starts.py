"""Starts that are given enough sources or flows for an overflow."""

import math

import jax
import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, sampled
from scipy import stats

import jaxq as jq
from jaxq.estimation.proposals.counts import BiasedCount
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.specs import queue_spec
from jaxq.kernels.sources.counts import BinomialCounts, poisson_count

E, DRAWS = jq.Exponential, 50_000
FLOWS, SOURCES = jq.Flows(0.5, E(mean=2), rate=1), exponential_sources(12)


def biased(law, threshold):
    number = np.arange(20_000)
    chances = law.pmf(number) * (1 if threshold is None else np.maximum(number - threshold, 0))
    return chances / chances.sum()


def assert_drawn_from(counts, chances):
    seen, expected = np.bincount(counts, minlength=len(chances)), DRAWS * chances
    assert np.all(np.abs(seen - expected) <= 4.5 * np.sqrt(expected) + 2 * (expected > 0))


def lanes(*numbers):
    exponentials = np.random.default_rng(0).exponential(size=DRAWS).astype(np.float32)
    return *(np.full(DRAWS, own) for own in numbers), exponentials


@pytest.mark.parametrize(("chance", "threshold"), [(0.3, None), (0.05, 24.5), (1e-9, 2), (0.9, 39.7)])
def test_sources_start_on_by_the_biased_binomial_law(chance, threshold, x64):
    """A class on either side shares its sums, and one of them has room to spare."""
    family = BinomialCounts.of([3, 40, 500], [-1, threshold or 20, 9], [5, 40, 500])
    given = np.array([0.5, chance, 0.3]), np.array([False, bool(threshold), True])
    exponentials = np.random.default_rng(0).exponential(size=(3, DRAWS)).astype(np.float32)
    are_on = np.asarray(
        jax.jit(BinomialCounts.are_on)(family, *(np.tile(own[:, None], DRAWS) for own in given), exponentials)
    )
    assert_drawn_from(are_on[:5].sum(0), biased(stats.binom(3, 0.5), None))
    assert_drawn_from(are_on[5:45].sum(0), biased(stats.binom(40, chance), threshold))
    assert_drawn_from(are_on[45:].sum(0), biased(stats.binom(500, 0.3), 9))


@pytest.mark.parametrize(("mean", "threshold"), [(3.0, None), (2.0, 19.2), (20.0, 21)])
def test_flows_start_by_the_biased_poisson_law_whatever_the_room(mean, threshold, x64):
    log_total = BiasedCount(threshold, math.inf, 1, 1).log_total(mean) if threshold else 0.0
    drawn, given = jax.jit(poisson_count, static_argnums=0), lanes(mean, bool(threshold), log_total)
    few, all_of_them = (drawn(room, threshold or 2, *given) for room in (24, 64))
    assert_drawn_from(all_of_them, biased(stats.poisson(mean), threshold))
    assert np.array_equal(few, np.minimum(all_of_them, 24))


@pytest.mark.parametrize(
    ("threshold", "count", "beyond"), [(3.4, 10, 0.5), (0.2, 2, 0.3), (899, 5000, 12), (6.7, math.inf, 0.02)]
)
def test_a_start_is_fitted_by_its_mean(threshold, count, beyond):
    family = BiasedCount(threshold, count, 0.01, 0.98 * min(count, 1e4))
    mean = family.plain_mean(family.least + beyond)
    chances = biased(stats.binom(count, mean / count) if count < math.inf else stats.poisson(mean), threshold)
    assert chances @ np.arange(len(chances)) - family.least == pytest.approx(beyond, rel=0.02)


@pytest.mark.parametrize(
    ("traffic", "capacity", "measure", "needed"),
    [
        (SOURCES, 8, jq.Loss(), [9]),
        (SOURCES, 8, jq.Full(), [8]),
        (SOURCES, 8, jq.Tail(1), []),
        (SOURCES + SOURCES, 20.5, jq.Loss(), [9, 9]),
        (SOURCES + FLOWS, 20.5, jq.Loss(), [9]),
        (FLOWS + jq.Flows(0.1, E(mean=1), rate=3), 10, jq.Loss(), [4]),
    ],
)
def test_the_start_that_is_needed_leaves_all_other_traffic_at_its_peak(traffic, capacity, measure, needed, x64):
    link = jq.FluidQueue(traffic, capacity, 2)
    level = float(measure._level(link))
    problem = queue_spec(link, measure).exit_problem((Barriers(level, 2 - level),), math.nan)
    thresholds = np.hstack(
        [own.starts.thresholds if hasattr(own, "starts") else own.threshold for own in problem.walk.streams]
    )
    assert (thresholds[thresholds >= 0] // 1 + 1).tolist() == needed


@pytest.mark.parametrize("measure", [jq.Loss(), jq.Full()])
@pytest.mark.parametrize(
    ("traffic", "capacity"),
    [
        (exponential_sources(60), 36),
        (FLOWS, 8),
        pytest.param(FLOWS + jq.Flows(0.1, E(mean=1), rate=2), 11, marks=pytest.mark.slow),
        pytest.param(exponential_sources(2) + FLOWS, 9, marks=pytest.mark.slow),
    ],
)
def test_a_capacity_that_whole_bursts_fill_exactly(traffic, capacity, measure):
    link = jq.FluidQueue(traffic, capacity, 1.5)
    assert_agrees(sampled(link, measure, method="hazard_twist"), jq.exact(link, measure).value)


@pytest.mark.slow
@pytest.mark.parametrize(("traffic", "capacity"), [(SOURCES, 8.2), (FLOWS, 6.2)])
def test_a_tuned_estimator_still_counts_the_smaller_starts_of_a_slower_link(traffic, capacity):
    tuned = jq.estimator(jq.FluidQueue(traffic, capacity, 0.3), jq.Loss())
    slower = jq.FluidQueue(traffic, capacity - 0.8, 0.3)
    value, error = tuned(slower, jax.random.key(0), with_error=True)
    assert abs(value - (truth := jq.exact(slower, jq.Loss()).value)) < 4 * error < 0.3 * truth
