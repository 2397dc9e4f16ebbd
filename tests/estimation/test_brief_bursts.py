"""Sources that change within a slot."""

import math
import types

import numpy as np
import pytest
from helpers import assert_agrees, near, sampled, seldom
from scipy import linalg

import jaxq as jq
from jaxq.estimation.brief_bursts import seen_in_slots
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.specs import queue_spec
from jaxq.model import Cause, Mode

E = jq.Exponential
CALLS = jq.OnOff(jq.Geometric(mean=2), jq.Geometric(mean=6), 1, 2)


@pytest.mark.parametrize(
    "traffic",
    [jq.OnOff(E(mean=0.4), E(mean=0.9), 1, 4), jq.OnOff(E(mean=5), E(mean=0.3), 1, 4), jq.Flows(2, E(mean=0.5), 1)],
)
def test_exponential_periods_become_geometric_ones_that_the_slots_cannot_tell_apart(traffic, x64):
    seen, doubts = seen_in_slots(queue := jq.SlottedQueue(traffic, 3, 6), 6.0, may_replace=True)
    assert (type(seen.traffic.parts[0]._duration), doubts) == (jq.Geometric, ())
    assert jq.exact(seen, jq.Loss()).value == near(jq.exact(queue, jq.Loss()).value)


@pytest.mark.parametrize("is_train", [False, True])
def test_a_mixture_of_geometric_laws_gives_a_run_of_slots_its_chance(is_train, x64):
    mixed, single = seldom(0.4, 1e-6, 50), E(mean=0.9)
    source = jq.OnOff(*((single, mixed) if is_train else (mixed, single)), 1)
    (seen,) = seen_in_slots(jq.SlottedQueue(source, 1, 5), 5.0, may_replace=True)[0].traffic.parts
    moves = np.array([[0, 0, 1 / 0.4], [0, 0, 1 / 50], [(1 - 1e-6) / 0.9, 1e-6 / 0.9, 0]])
    staying, shares = linalg.expm(moves - np.diag(moves.sum(1)))[:2, :2], np.array([0.4 * (1 - 1e-6), 50e-6])
    runs = [(shares @ np.linalg.matrix_power(staying, more)).sum() / shares.sum() for more in (1, 5, 40)]
    assert np.exp((seen.off if is_train else seen.on).log_excess_survival(np.array([1.0, 5, 40]))) == near(runs)
    assert seen.on_probability == near(source.on_probability)


@pytest.mark.slow
def test_two_long_bursts_at_once_are_found_among_brief_ones():
    """As one chain for all five sources, this read 13% low."""
    queue = jq.SlottedQueue(jq.OnOff(seldom(0.343, 1.5e-7, 15.9), E(mean=1.78), 1, 5), 2, 12)
    assert_agrees(sampled(queue, jq.Full(), rel_error=0.03), jq.exact(queue, jq.Full()).value)


def test_slow_sources_and_those_with_whole_periods_stay(x64):
    queue = jq.SlottedQueue(
        [CALLS, jq.OnOff(E(mean=4), E(mean=9), 1), jq.OnOff(jq.Pareto(alpha=2, minimum=1), E(mean=9), 1)], 3
    )
    assert seen_in_slots(queue, 5.0, may_replace=True) == (queue, ())


def test_a_source_that_must_stay_is_doubted_if_its_bursts_are_brief(x64):
    def doubts(on):
        return seen_in_slots(jq.SlottedQueue(jq.OnOff(E(mean=on), E(mean=on), 3), 2), 9.0, may_replace=False)[1]

    def answer(kind):
        return types.SimpleNamespace(modes=[Mode(share=1.0, duration=1.0, causes=(Cause(kind=kind),))])

    assert doubts(2) == ()
    found = [[own.applies_to(answer(kind)) for kind in ("high", "bursts")] for on in (0.5, 0.2) for own in doubts(on)]
    assert found == [[False, True], [True, True]]


@pytest.mark.slow
@pytest.mark.parametrize("verb", [jq.estimator, lambda *question: jq.dimension(*question, 1e-4)])
def test_a_verb_that_needs_a_reliable_answer_blames_the_bursts_and_not_the_time(verb):
    queue = jq.SlottedQueue(jq.OnOff(jq.Weibull(shape=0.8, scale=0.1), E(mean=0.5), 3), 2, 3)
    with pytest.raises(jq.InputError, match=r"traffic: class 1 changes within a slot.*shorter slots"):
        verb(queue, jq.Loss())


@pytest.mark.slow
@pytest.mark.parametrize("brief", [E(mean=0.35), seldom(0.35, 1e-9, 1)], ids=["exponential", "mixture"])
def test_runs_of_brief_bursts_are_found_beside_a_rare_class(brief):
    def queue(off):
        return jq.SlottedQueue([CALLS, jq.OnOff(brief, E(mean=0.4), 2), jq.OnOff(E(mean=40), E(mean=off), 3)], 3, 15)

    truth, runs = (jq.exact(queue(off), jq.Full()).value for off in (8e14, 1e30))
    assert 0.15 < runs / truth < 0.85
    for seed in range(3):
        assert_agrees(sampled(queue(8e14), jq.Full(), seed=seed), truth)


def test_paths_that_overflow_in_their_first_slot_do_not_tune_flows_to_an_endless_rate(x64):
    queue = jq.SlottedQueue(jq.Flows(0.5, jq.Geometric(mean=2), 1), 2, 1)
    family = queue_spec(queue, jq.Full()).exit_problem((Barriers(1.0, 0.0),), math.nan).family
    # 100 paths began with four flows each, and saw no arrival and no time.
    assert family.fit(np.array([400.0, 0.0, 0.0, 0.0]), 100.0)[1] <= 1
