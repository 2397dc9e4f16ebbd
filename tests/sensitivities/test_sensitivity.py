import math

import numpy as np
import pytest
from helpers import CELLS, CYCLE, JOBS, ONE, ZETA, exponential_sources, mg1, near, pareto_sources

import jaxq as jq
from jaxq.sensitivities.parameters import parameters_of

ONE_SOURCE = jq.OnOff(jq.Lomax(alpha=1.6, scale=1), jq.Exponential(mean=20), rate=3)
SCORE, DIFFERENCE = "likelihood_ratio", "common_random_numbers"


def by_name(*question):
    return {parameter.name: parameter for parameter in parameters_of(question)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "measure", "methods"),
    [
        (jq.FluidQueue(exponential_sources(), 8.5, 20), jq.LossRate(), [SCORE] * 2 + [DIFFERENCE] * 3),
        (jq.FluidQueue(ONE_SOURCE, 1.5, 100), jq.Loss(), [SCORE] * 3 + [DIFFERENCE] * 3),
        (jq.FluidQueue(JOBS, 1, 15), jq.Loss(), [SCORE] * 2 + [DIFFERENCE] * 2),
        (mg1(jq.Lomax(alpha=2.5, scale=1), 0.7), jq.Tail(300), [DIFFERENCE] * 4),
        (jq.TandemQueue(jq.Brownian(), [2, 1]), jq.Tail(6), [DIFFERENCE] * 4),
    ],
)
def test_simulated_elasticities_match_the_exact_solution(queue, measure, methods):
    found, parameters = jq.sensitivity(queue, measure), by_name(queue, measure)
    assert found.reliable, found.notes
    assert [found.elasticities[name].method for name in parameters] == methods
    for name, parameter in parameters.items():
        up, down = (jq.exact(*parameter.moved((queue, measure), shift)).value for shift in (2e-3, -2e-3))
        answer = found.elasticities[name]
        assert abs(answer.value - math.log(up / down) / 4e-3) < 4 * answer.std_error, name
        assert answer.high - answer.value <= 0.1 * max(abs(answer.value), 1)


def test_a_change_of_units_changes_nothing():
    found = jq.sensitivity(jq.FluidQueue(pareto_sources(), 5, 1000), jq.Loss())
    for names in (["traffic.rate", "capacity", "buffer"], ["traffic.on.minimum", "traffic.off.mean", "buffer"]):
        answers = [found.elasticities[name] for name in names]
        assert abs(sum(own.value for own in answers)) < 4 * math.hypot(*(own.std_error for own in answers))
        assert sum(found.formula_elasticities[name] for name in names) == pytest.approx(0, abs=1e-5)
    assert next(iter(found.elasticities)) == "traffic.on.alpha"


def test_the_formula_alone():
    found = jq.sensitivity(jq.FluidQueue(pareto_sources(), 5, 1000), jq.Loss(), parameters="buffer", simulate=False)
    # Three sources must stay on, each with an excess tail of exponent 0.3.
    assert (found.formula_elasticities, found.elasticities) == ({"buffer": near(-0.9, rel=0.01)}, {})


def test_a_trace_is_replayed():
    # Each second, 400 arrive at once and what exceeds the buffer is lost.
    trace = jq.Trace(np.arange(1000.0), np.full(1000, 400))
    found = jq.sensitivity(jq.FluidQueue(trace, 500, 300), jq.Loss())
    assert {name: own.value for name, own in found.elasticities.items()} == {"buffer": near(-3, 1e-3), "capacity": 0}


@pytest.mark.slow
def test_a_step_in_the_measure_is_not_given_a_slope():
    found = jq.sensitivity(jq.LindleyQueue(ZETA, ONE, 4), jq.Tail(3), parameters="level")
    assert not found.reliable
    assert "level: The measure jumps" in found.notes[0]


def test_too_little_time_is_said():
    found = jq.sensitivity(jq.FluidQueue(pareto_sources(), 5, 1000), jq.Loss(), max_seconds=1e-9)
    assert (found.reliable, found.elasticities["buffer"].high) == (False, math.inf)


def test_chances_and_generators_stay_valid_as_they_move():
    question = jq.SlottedQueue(CELLS, 2, 9), jq.Loss()
    moved = by_name(*question)["traffic.matrices[0][0][1]"].moved(question, math.log(1.125))[0].traffic.matrices
    assert moved[:, 0].sum(1) == near([0.9, 0.075, 0, 0.025])
    question = jq.FluidQueue(CYCLE + JOBS, 4, 9), jq.Loss()
    moved = by_name(*question)["traffic[0].generator[3][2]"].moved(question, math.log(2))[0].traffic.parts[0]
    assert moved.generator[3] == near([1.5, 0, 1, -2.5])


@pytest.mark.parametrize(
    ("measure", "arguments", "message"),
    [
        (jq.Loss(), {"parameters": ["traffic.on.alfa"]}, "Did you mean 'traffic.on.alpha'"),
        (jq.Tail([1, 2]), {}, "Give one level"),
        (jq.Tail(2000), {}, "exactly 0"),
    ],
)
def test_bad_arguments(measure, arguments, message):
    with pytest.raises(jq.InputError, match=message):
        jq.sensitivity(jq.FluidQueue(pareto_sources(), 5, 1000), measure, **arguments)
