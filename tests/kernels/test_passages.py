"""However the batches are cut into calls, the paths are the same."""

import math

import numpy as np
import pytest
from helpers import pareto_flows, pareto_sources

import jaxq as jq
from jaxq.estimation.methods import sampling
from jaxq.estimation.proposals.mixture import mix
from jaxq.estimation.queues import batches
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.run import OutOfTime, Run
from jaxq.estimation.specs import queue_spec
from jaxq.kernels import passages
from jaxq.machines import cores, hosts
from jaxq.numerics.compiling import form_of

LEVELS = tuple(Barriers(level, 10.0) for level in (2.0, 5.0, 20.0))


@pytest.fixture
def calls(monkeypatch, x64):
    """The number of passages that each call is given, on one core."""
    counts, run = [], passages.run
    monkeypatch.setattr(passages, "run", lambda *given: counts.append(given[5]) or run(*given))
    for module in (cores, hosts):
        monkeypatch.setattr(module, "core_count", lambda: 1)
    return counts


def drawn(traffic, batch_steps, most_steps=math.inf):
    problem = queue_spec(jq.FluidQueue(traffic, 3), jq.Tail(20)).exit_problem(LEVELS, math.nan)
    mixture = problem.defensive_mixture(LEVELS[-1])
    run = Run((0,), math.inf, most_steps=most_steps, batch_steps=batch_steps)
    for levels in sampling.sample(problem, LEVELS, mixture, 7, run):
        yield [own.log_values.tolist() for own in levels], run.steps


def test_batches_in_one_call_are_those_drawn_one_by_one(calls, monkeypatch):
    alone = list(drawn(pareto_sources(), math.inf))
    assert (calls, min(len(own) for levels, _ in alone for own in levels) > 50) == ([3] * 7, True)
    calls.clear()
    assert (list(drawn(pareto_sources(), 1.0)), calls) == (alone, [8, 8, 5])
    monkeypatch.setattr(batches, "_STEPS_PER_CALL", 3000)
    assert list(drawn(pareto_sources(), 1.0)) == alone
    assert len(calls) > 21


def test_the_batches_that_a_call_finishes_in_time_are_kept(calls, monkeypatch):
    def check_time():
        if calls:
            raise OutOfTime

    monkeypatch.setattr(sampling, "_check_time", check_time)
    found = drawn(pareto_sources(), 1.0)
    assert len([next(found), next(found)]) == 2
    with pytest.raises(OutOfTime):
        next(found)


@pytest.mark.slow
def test_a_walk_may_outgrow_its_room_within_a_call(calls, monkeypatch):
    expected, sizes = list(drawn(pareto_flows(), math.inf)), iter([10, 32])
    monkeypatch.setattr("jaxq.kernels.sources.flows._room_for", lambda _: next(sizes))
    found = list(drawn(pareto_flows(), 1.0))
    assert next(sizes, None) is None
    for (levels, _), (theirs, _) in zip(found, expected, strict=True):
        assert np.concatenate(levels) == pytest.approx(np.concatenate(theirs), abs=1e-4)


def test_a_mixture_of_hundreds_of_twists_needs_no_other_kernel_and_weighs_the_same(x64):
    problem = queue_spec(jq.FluidQueue(pareto_sources(), 3), jq.Tail(20)).exit_problem(LEVELS, math.nan)
    one = problem.defensive_mixture(LEVELS[-1]).only(np.arange(1))
    many = mix(*[(1.0, one)] * 700)
    assert form_of(problem.twists(many, 10.0)) == form_of(problem.twists(one, 10.0))
    (alone,), (among,) = (
        next(sampling.sample(problem, LEVELS[-1:], own, 1, Run((0,), math.inf))) for own in (one, many)
    )
    assert len(alone.log_values) > 50
    assert among.log_values == pytest.approx(alone.log_values, abs=1e-4)
