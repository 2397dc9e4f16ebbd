"""The model of Hwang and Sohraby (2003). Their X counts the cell in service: Q = (X − 1)⁺, and buffer = K − 1."""

import numpy as np
import pytest
from helpers import assert_agrees, near, sampled
from oracles import stationary
from scipy import special

import jaxq as jq

SOURCE = jq.OnOff(jq.Zeta(alpha=1.5), jq.Geometric(mean=12), 1)
BURSTY = jq.DBMAP([[[0.855, 0.045], [0.02, 0.18]], [[0.095, 0.005], [0.05, 0.45]], [[0, 0], [0.03, 0.27]]])
# Every slot with no cell leads to phase 1, as section 4 assumes.
RESETTING = jq.DBMAP([[[0, 0.4], [0, 0.8]], [[0.3, 0.1], [0.1, 0.05]], [[0.2, 0], [0.05, 0]]])
s, a, p, mean_on = 2.5, 1 / special.zeta(2.5), 1 / 12, special.zeta(1.5) / special.zeta(2.5)


def lemma_3_2(cells, n):
    return a * p * cells ** (s - 1) / ((1 - cells * (1 + p * mean_on)) * (s - 1) * (s - 2)) * n ** (2 - s)


@pytest.mark.slow
def test_estimate_and_exact_match_a_separate_solution_of_the_chain():
    link = jq.SlottedQueue(SOURCE + BURSTY, 1, 150)
    assert jq.exact(link, jq.Loss()).value == near(0.00299195, rel=1e-5)
    assert_agrees(sampled(link, jq.Loss()), 0.00299195)
    assert_agrees(sampled(link, jq.Tail(20)), jq.exact(link, jq.Tail(20)).value)


def test_lemma_3_2_and_theorem_3_4(x64):
    link, cells, n = jq.SlottedQueue(SOURCE + BURSTY, 1), float(BURSTY.mean_rate), 1e7
    bracket = cells ** (s - 1) / (1 - float(link.utilisation)) + cells ** (s - 2)
    theorem = a / ((s - 1) * (s - 2)) * p / (p * mean_on + 1) * bracket * n ** (2 - s)
    assert jq.asymptotic(link, jq.Tail(n)) == near(theorem, rel=1e-5)
    assert jq.asymptotic(link, jq.Tail(n), method="on_starts") == near(lemma_3_2(cells, n), rel=1e-5)


@pytest.mark.slow
def test_correlation_stops_mattering_as_the_buffer_grows():
    independent = jq.DBMAP(np.einsum("i,kij->k", stationary(BURSTY.matrices.sum(0)), BURSTY.matrices)[:, None, None])
    losses = [
        [jq.exact(jq.SlottedQueue(SOURCE + cells, 1, buffer), jq.Loss()).value for cells in (BURSTY, independent)]
        for buffer in (3, 150)
    ]
    assert losses[0][0] > 1.5 * losses[0][1]
    assert losses[1][0] == near(losses[1][1], rel=0.03)


def test_theorem_4_2(x64):
    cells, buffer = float(RESETTING.mean_rate), 1e9
    load, link = cells * (1 + p * mean_on), jq.SlottedQueue(SOURCE + RESETTING, 1, buffer)
    # The paper's loss is a share of the D-BMAP's cells alone.
    limit = (1 - load) / load * lemma_3_2(cells, buffer) * cells / link.mean_rate
    found = jq.bounds(link, jq.Loss())
    assert found.asymptotic
    assert tuple(found) == near((limit / 2, limit * 2), rel=1e-4)
    assert jq.asymptotic(link, jq.Loss()) == near(limit, rel=1e-4)
    low, high = jq.bounds(small := jq.SlottedQueue(SOURCE + RESETTING, 1, 60), jq.Loss())
    assert low < jq.exact(small, jq.Loss()).value < high
    with pytest.raises(jq.InputError, match="leads to the same phase"):
        jq.bounds(jq.SlottedQueue(SOURCE + BURSTY, 1, 60), jq.Loss())


def test_theorem_4_1_and_the_mapping_of_the_buffer():
    """With no heavy source the paper's chain is X' = (X − 1)⁺ + A."""
    size, places, matrices = 80, 6, RESETTING.matrices
    moves = np.zeros((size, 2, size, 2))
    for x in range(size):
        for cells, matrix in enumerate(matrices):
            moves[x, :, min(max(x - 1, 0) + cells, size - 1)] += matrix
    silent = stationary(moves.reshape(2 * size, -1)).reshape(size, 2) @ matrices[0].sum(1)
    load = float(RESETTING.mean_rate)
    theorem = (1 - load) * silent[places + 1 :].sum() / (load * silent[: places + 1].sum())
    assert jq.exact(jq.SlottedQueue(RESETTING, 1, places - 1), jq.Loss()).value == near(theorem, rel=1e-5)
