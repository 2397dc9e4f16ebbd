"""A tilt of a Markov chain that ends near the level."""

import math

import numpy as np
import pytest
from helpers import CYCLE, JOBS, exponential_sources

import jaxq as jq
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.proposals.mixture import single
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.run import Run
from jaxq.estimation.sources.markov import MarkovSpec
from jaxq.estimation.specs import queue_spec
from jaxq.kernels.accumulators import WeightMoments
from jaxq.kernels.twist import BINS

LEVELS, BUFFER = (2.0, 3.8, 4.0), 8.0


def moments(queue, theta):
    """At each level, with the chain under that tilt until it is switched, and all else under its true law."""
    all_barriers = tuple(Barriers(own, BUFFER - own) for own in LEVELS)
    problem = queue_spec(queue, jq.Tail(LEVELS)).exit_problem(all_barriers, math.nan)
    params = [
        own.tilted(theta) + 0.5 * np.eye(len(own.nominal))[0] if theta and isinstance(own, MarkovSpec) else own.nominal
        for own in problem.inputs.streams
    ]
    mixture = single(np.ones((problem.walk.rows, BINS)), np.concatenate(params))
    found = [WeightMoments()] * len(LEVELS)
    for batch in sample(problem, all_barriers, mixture, 100, Run((int(10 * theta),), math.inf)):
        found = [sums.add(hits) for sums, hits in zip(found, batch, strict=True)]
    return found


@pytest.mark.parametrize(
    "other",
    [exponential_sources(2), *(pytest.param(own, marks=pytest.mark.slow) for own in (JOBS, jq.Brownian(0.4, 0.5)))],
    ids=["sources", "jumps", "noise"],
)
def test_it_agrees_with_the_true_law_below_at_and_above_the_switch(other, x64):
    queue = jq.FluidQueue(CYCLE + other, 2.8, BUFFER)
    for tilted, plain in zip(moments(queue, 0.6), moments(queue, 0.0), strict=True):
        assert tilted.largest_share > 2 * plain.largest_share
        assert abs(tilted.mean / plain.mean - 1) < 4 * math.hypot(tilted.relative_error, plain.relative_error)


@pytest.mark.parametrize(
    ("queue", "switches"),
    [
        (jq.FluidQueue(CYCLE + JOBS, 4), True),
        (jq.FluidQueue(CYCLE, 4), False),
        (jq.SlottedQueue(CYCLE + exponential_sources(2), 4), False),
    ],
)
def test_only_a_chain_beside_other_traffic_in_continuous_time_switches(queue, switches, x64):
    problem = queue_spec(queue, jq.Tail(5)).exit_problem((barriers := Barriers(5.0, 5.0),), math.nan)
    assert (problem.walk_for(problem.walk, barriers).switch_height is not None) == switches
