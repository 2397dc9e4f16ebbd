"""Phase-type periods, against solutions that know nothing of their stages."""

import numpy as np
import pytest
from helpers import assert_agrees, near
from scipy import linalg, sparse

import jaxq as jq
from jaxq.solvers import slabs
from jaxq.solvers.banded import banded_stationary
from jaxq.solvers.modulation import fluid_chain
from jaxq.solvers.phase_type import chances_after

E = jq.Exponential
LAWS = [
    jq.Gamma(shape=3, scale=0.4),
    jq.Mixture(weights=[1 - 1e-6, 1e-6], components=[jq.Gamma(shape=2, scale=0.5), E(mean=30)]),
]


@pytest.mark.parametrize("on", LAWS)
def test_one_source_matches_the_renewal_equation(on, x64):
    link = jq.FluidQueue(source := jq.OnOff(on, E(mean=4), rate=2), 1, 25)
    assert (other := jq.exact(link, jq.Loss())).method == "renewal_equation"
    assert slabs.solve(link, jq.Loss(), fluid_chain([source], 0.0)) == near(other.value, rel=1e-4)


def test_a_class_is_the_sum_of_its_sources():
    one, three = (jq.OnOff(LAWS[1], LAWS[0], 1, count) for count in (1, 3))
    apart, together = (jq.exact(jq.FluidQueue(own, 2.2), jq.Tail([1, 30])).value for own in (one + one + one, three))
    assert apart == near(together, rel=1e-6)


def test_flows_with_a_mixed_duration_are_two_classes():
    mixed = jq.Flows(1, jq.Mixture(weights=[0.999, 0.001], components=[E(mean=0.5), E(mean=20)]), 1)
    split = jq.Flows(0.999, E(mean=0.5), 1) + jq.Flows(0.001, E(mean=20), 1)
    one, other = (jq.exact(jq.FluidQueue(own, 2.5, 10), jq.Loss()).value for own in (mixed, split))
    assert one == near(other, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jq.FluidQueue, jq.SlottedQueue])
def test_forward_simulation_agrees(kind):
    link = kind(jq.OnOff(LAWS[0], jq.Gamma(shape=2, scale=1.2), 1, 4), 2, 1)
    assert_agrees(jq.simulate(link, jq.Loss(), paths=512, horizon=4000), jq.exact(link, jq.Loss()).value)


def test_a_slot_is_the_matrix_exponential():
    moves = np.array([[0, 40, 0], [3, 0, 1e-12], [0.01, 0, 0]])
    assert chances_after(moves, 1.0) == near(linalg.expm(moves - np.diag(moves.sum(1))), rel=1e-6)


def test_too_many_stages_are_refused():
    link = jq.FluidQueue(jq.OnOff(jq.Gamma(shape=50, scale=1), E(mean=500), 1, 20), 5, 1)
    with pytest.raises(jq.InputError, match="more than 1,000 states"):
        jq.exact(link, jq.Loss())


def test_the_law_of_a_birth_and_death_chain_is_that_of_the_general_method():
    active = np.arange(120.0)
    moves = np.diag((120 - active) / 50, 1) + np.diag(active + 1, -1)
    assert banded_stationary(moves) == near(banded_stationary(sparse.csr_array(moves)), rel=1e-11)
    assert banded_stationary(moves)[-1] == near(51.0**-120, rel=1e-11)
