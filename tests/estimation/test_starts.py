"""Starts that are given enough sources or flows for an overflow."""

import math

import jax
import numpy as np
import pytest
from helpers import assert_agrees, exponential_sources, sampled
from scipy import stats

import jaxq as jq
from jaxq.estimation.proposals.counts import Enough
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.specs import queue_spec
from jaxq.kernels.sources.counts import binomial_count, poisson_count

E, DRAWS = jq.Exponential, 50_000
FLOWS, SOURCES = jq.Flows(0.5, E(mean=2), rate=1), exponential_sources(12)


def given_at_least(least, law):
    chances = law.pmf(np.arange(20_000)) * (np.arange(20_000) >= least)
    return chances / chances.sum()


def assert_drawn_from(counts, chances):
    seen, expected = np.bincount(counts, minlength=len(chances)), DRAWS * chances
    assert np.all(np.abs(seen - expected) <= 4.5 * np.sqrt(expected) + 2 * (expected > 0))


def lanes(*numbers):
    exponentials = np.random.default_rng(0).exponential(size=DRAWS).astype(np.float32)
    return *(np.full(DRAWS, float(own)) for own in numbers), exponentials


@pytest.mark.parametrize(("chance", "least"), [(0.3, 0), (0.05, 25), (1e-9, 3), (0.9, 40)])
def test_sources_start_on_by_the_binomial_law_given_enough(chance, least, x64):
    log_ways = stats.binom.logpmf(np.arange(48), 40, 0.5)
    counts = jax.jit(binomial_count)(log_ways, *lanes(chance, least))
    assert_drawn_from(counts, given_at_least(least, stats.binom(40, chance)))


@pytest.mark.parametrize(("mean", "least"), [(3, 0), (2, 20), (20, 22)])
def test_flows_start_by_the_poisson_law_given_enough_whatever_the_room(mean, least, x64):
    law, drawn = stats.poisson(mean), jax.jit(poisson_count, static_argnums=0)
    few, all_of_them = (drawn(room, *lanes(mean, least, law.logsf(least - 1))) for room in (24, 64))
    assert_drawn_from(all_of_them, given_at_least(least, law))
    assert np.array_equal(few, np.minimum(all_of_them, 24))


@pytest.mark.parametrize(("least", "count", "beyond"), [(4, 10, 0.5), (900, 5000, 12), (7, math.inf, 0.02)])
def test_a_start_is_fitted_by_its_mean(least, count, beyond):
    mean = Enough(least, count, 0.01, 0.98 * min(count, 1e4)).plain_mean(beyond)
    chances = given_at_least(least, stats.binom(count, mean / count) if count < math.inf else stats.poisson(mean))
    assert chances @ np.arange(len(chances)) - least == pytest.approx(beyond, rel=0.02)


@pytest.mark.parametrize(
    ("traffic", "capacity", "measure", "needed"),
    [
        (SOURCES, 8, jq.Loss(), [9]),
        (SOURCES, 8, jq.Full(), [8]),
        (SOURCES, 8, jq.Tail(1), [0]),
        (SOURCES + SOURCES, 20.5, jq.Loss(), [9, 9]),
        (SOURCES + FLOWS, 20.5, jq.Loss(), [0, 9]),
        (FLOWS + jq.Flows(0.1, E(mean=1), rate=3), 10, jq.Loss(), [4]),
    ],
)
def test_the_start_that_is_needed_leaves_all_other_traffic_at_its_peak(traffic, capacity, measure, needed, x64):
    link = jq.FluidQueue(traffic, capacity, 2)
    level = float(measure._level(link))
    problem = queue_spec(link, measure).exit_problem((Barriers(level, 2 - level),), math.nan)
    assert np.hstack([own.needed for own in problem.family.parts]).tolist() == needed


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
