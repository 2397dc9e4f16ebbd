import math

import numpy as np
import pytest
from helpers import JOBS, ONE, assert_agrees, designed_by_sampling, near, pareto_sources, sampled
from oracles import stable_backlogs

import jaxq as jq

NOISE = jq.Brownian(drift=1, sigma=2)


def assert_exact(queue, measure, **options):
    assert_agrees(sampled(queue, measure, **options), jq.exact(queue, measure).value)


def assert_frequency(answer, seen):
    assert_agrees(answer, seen.mean(), seen.std() / math.sqrt(len(seen)))


@pytest.mark.slow
def test_a_brownian_link():
    for capacity, buffer, measure in ((2, 60, jq.Loss()), (0.5, 3, jq.LossRate()), (2, 30, jq.Full(0.5))):
        assert_exact(jq.FluidQueue(NOISE, capacity, buffer), measure, rel_error=0.02)
    assert_exact(jq.FluidQueue(NOISE, 2), jq.Tail([0, 0.01, 50]))
    link = jq.FluidQueue(NOISE, 2, 3)
    assert_agrees(jq.simulate(link, jq.Loss(), paths=128, horizon=1000), jq.exact(link, jq.Loss()).value)


@pytest.mark.slow
@pytest.mark.parametrize("traffic", [jq.Brownian(0.5, 1), JOBS], ids=["Brownian", "jumps"])
def test_light_tailed_tandems_in_both_regimes(traffic):
    for first in (3, 1.25):
        assert_exact(jq.TandemQueue(traffic, [first, 1]), jq.Tail([0.5, 15]))
    queue = jq.TandemQueue(traffic, [2, 1.25, 3, 1])
    assert_agrees(jq.simulate(queue, jq.Tail(1), paths=128, horizon=5000), jq.exact(queue, jq.Tail(1)).value)


@pytest.mark.slow
def test_a_tandem_with_stable_input():
    assert_exact(jq.TandemQueue(jq.Stable(1.5, 1), [3, 2]), jq.Tail(1e4))


@pytest.mark.slow
def test_stable_input_that_jumps_both_ways_matches_stick_breaking():
    backlogs = stable_backlogs(1.6, -0.3, [2, 1], 20, 100_000, np.random.default_rng(0))
    queue = jq.TandemQueue(jq.Stable(1.6, -0.3), [2, 1])
    assert_frequency(sampled(queue, jq.Tail(3, at=20), rel_error=0.03), backlogs[1] > 3)


@pytest.mark.slow
def test_the_loss_of_jumps_beside_noise():
    for capacity, buffer in ((2.5, 5), (2.5, 50)):
        assert_exact(jq.FluidQueue(JOBS + NOISE, capacity, buffer), jq.Loss())


@pytest.mark.slow
def test_jumps_and_noise_beside_sources_match_a_forward_run():
    link = jq.FluidQueue(pareto_sources(2.5, 4, 1) + JOBS + NOISE, 5.5, 5)
    forward = jq.simulate(link, jq.Loss(), paths=128, horizon=4000)
    assert_agrees(sampled(link, jq.Loss(), rel_error=0.03), forward.value, forward.std_error)


@pytest.mark.slow
def test_a_tandem_of_sources_matches_a_forward_run():
    queue = jq.TandemQueue(pareto_sources(2.5, 4, 1), [5, 4])
    forward = jq.simulate(queue, jq.Tail([0, 2]), paths=128, horizon=5e4)
    assert_agrees(sampled(queue, jq.Tail([0, 2]), rel_error=0.03), forward.value, forward.std_error)


def test_the_nodes_of_a_sample_path_pass_work_on():
    path = jq.sample_path(jq.TandemQueue(JOBS, [2, 3, 1]), horizon=500)
    (first, second, third), gaps = path.backlog.T, np.diff(path.time)
    flowing, is_busy = gaps > 1e-9, first[:-1] > 1e-9
    assert not second.any()
    assert np.diff(third)[~flowing] == near(0 * gaps[~flowing], abs=1e-8)
    assert np.diff(first)[flowing] == near((-2 * is_busy * gaps)[flowing], abs=1e-8)
    assert np.diff(third)[flowing] == near((np.where(is_busy, 1, -1 * (third[:-1] > 1e-9)) * gaps)[flowing], abs=1e-8)
    assert np.diff(first)[~flowing].sum() == near(250, abs=4 * math.sqrt(500))


# Thorin and Wikstad (1973). The second insurer's premiums do not cover the claims.
@pytest.mark.slow
@pytest.mark.parametrize(("premium", "reserve", "time", "truth"), [(1.05, 100, 1000, 0.00186), (0.9, 0, 100, 0.9791)])
def test_ruin_before_a_time(premium, reserve, time, truth):
    insurer = jq.FluidQueue(jq.CompoundPoisson(1, jq.Exponential(mean=1)), premium)
    assert_agrees(sampled(insurer, jq.Tail(reserve, at=time), rel_error=0.02), truth, 5e-6)


@pytest.mark.slow
def test_a_lindley_queue_after_a_few_steps():
    """With steps of ±1, ruin within n steps follows from the law of the backlog, step by step."""
    steps = jq.Mixture(weights=[0.45, 0.55], components=[jq.Deterministic(value=0), jq.Deterministic(value=2)])
    queue, law = jq.LindleyQueue(steps, ONE), np.eye(62)[0]
    for _ in range(60):
        law = 0.55 * np.roll(law, 1) + 0.45 * np.concatenate([[law[0] + law[1]], law[2:], [0]])
    tail = [law[6:].sum(), law[51:].sum(), 0]
    assert_agrees(sampled(queue, jq.Tail([5, 50, 60], at=60)), tail)
    assert_agrees(jq.simulate(queue, jq.Tail(5, at=60), paths=4096), tail[0])
    assert sampled(queue, jq.Tail(0, at=0)).value == 0
    reserve = designed_by_sampling(queue, jq.Tail(0, at=60), 1.5 * law[31:].sum(), vary="level").measure.level
    assert 30 <= reserve < 31.6


@pytest.mark.slow
def test_either_node_is_sized():
    queue, measure = jq.TandemQueue(JOBS, [1.5, 1]), jq.Tail(15)
    target = jq.exact(queue, measure).value
    second = designed_by_sampling(jq.TandemQueue(JOBS, [1.5, 0.1]), measure, target).queue.capacities
    assert second[0] == 1.5
    assert 1 < second[1] < 1.02
    first = designed_by_sampling(
        jq.TandemQueue(JOBS, [9, 1]), measure, target, vary="capacity_1", tolerance=0.04
    ).queue.capacities
    assert 1.47 < first[0] < 1.5
    with pytest.raises(jq.TargetError, match="however high capacity_1 is"):
        designed_by_sampling(queue, measure, 0.01, vary="capacity_1")
