import math

import jax
import numpy as np
import pytest
from helpers import CELLS, CYCLE, exponential_sources, near
from oracles import slotted_chain, spectral

import jaxq as jq


def close(value, truth, rel=1e-6):
    np.testing.assert_allclose(value, truth, rtol=rel)


@pytest.mark.slow
@pytest.mark.parametrize(("capacity", "buffer"), [(8.5, 30), (8.5, 0), (4.5, 5), (17.5, 0.5), (8.5, math.inf)])
def test_exact_matches_anick_mitra_and_sondhi(capacity, buffer):
    link = jq.FluidQueue(exponential_sources(), capacity, buffer)
    loss_rate, full, tail = spectral(20, 1, 2.5, 1, capacity, max(buffer, 1e-12))
    if buffer < math.inf:
        close(jq.exact(link, jq.LossRate()).value, loss_rate)
    if 0 < buffer < math.inf:
        close(jq.exact(link, jq.Full()).value, full)
    if buffer:
        levels = [0, min(buffer, 200) / 2]
        close(jq.exact(link, jq.Tail(levels)).value, [tail(level) for level in levels])


def test_exact_matches_a_published_example_with_states_of_zero_drift():
    generator = [
        [-9, 2, 4, 0, 1, 2],
        [6, -25, 5, 3, 7, 4],
        [1, 3, -4, 0, 0, 0],
        [0, 0, 0, -8, 3, 5],
        [7, 3, 0, 2, -13, 1],
        [7, 8, 0, 3, 8, -26],
    ]
    # The FluidQueue example of BuTools, with its net rates shifted by 6.
    link = jq.FluidQueue(jq.MarkovFluid(generator, [4, 6, 7, 6, 3, 7]), 6)
    assert jq.exact(link, jq.Tail(1)).value == near(0.1214, abs=5e-5)


def test_a_sum_of_chains_is_solved_as_one():
    halves = exponential_sources(12) + exponential_sources(8) + jq.Constant(1)
    close(jq.exact(jq.FluidQueue(halves, 9.5, 30), jq.LossRate()).value, spectral(20, 1, 2.5, 1, 8.5, 30)[0])


@pytest.mark.parametrize(("capacity", "buffer"), [(2, 6), (1, 4), (2, 0)])
def test_exact_matches_the_dense_slotted_chain(capacity, buffer):
    link, (loss_rate, law) = jq.SlottedQueue(CELLS, capacity, buffer), slotted_chain(CELLS.matrices, capacity, buffer)
    close(jq.exact(link, jq.LossRate()).value, loss_rate)
    close(jq.exact(link, jq.Full()).value, law[-1])
    close(jq.exact(link, jq.Tail([0, 2.5])).value, [law[1:].sum(), law[3:].sum()])


def test_exact_slotted_tail_of_an_infinite_buffer():
    close(jq.exact(jq.SlottedQueue(CELLS, 2), jq.Tail(7)).value, slotted_chain(CELLS.matrices, 2, 60)[1][8:].sum())


def test_the_three_slotted_solvers_agree_on_a_geometric_source():
    as_matrices = jq.DBMAP([[[5 / 6, 1 / 6], [0, 0]], [[0, 0], [1 / 3, 2 / 3]]])
    as_population = jq.OnOff(jq.Geometric(mean=3), jq.Geometric(mean=6), 1)
    as_periods = jq.OnOff(jq.Scaled(base=jq.Geometric(mean=3), factor=1), jq.Geometric(mean=6), 1)
    links = [jq.SlottedQueue(source + CELLS, 2, 12) for source in (as_matrices, as_population, as_periods)]
    for measure in (jq.Loss(), jq.Tail([0, 5])):
        first, *others = (jq.exact(link, measure).value for link in links)
        close(others, [first, first])


@pytest.mark.parametrize(("source", "kind"), [(CYCLE, jq.FluidQueue), (CELLS, jq.SlottedQueue)])
def test_the_effective_bandwidth_is_the_capacity_that_gives_a_decay_rate(source, kind, x64):
    tail = jq.exact(kind(source, 2), jq.Tail([40, 41])).value
    decay = math.log(tail[0] / tail[1])
    assert source.effective_bandwidth(decay) == near(2)
    slope = jax.grad(lambda theta: theta * source.effective_bandwidth(theta))(decay)
    assert source.tilted(decay).mean_rate == near(slope, rel=1e-9)


def test_two_states_match_their_closed_forms(x64):
    source, theta = jq.MarkovFluid([[-0.5, 0.5], [2, -2]], [0, 3]), np.array([1e-4, 1, 500])
    gap = 3 * theta - 2.5
    close(source.effective_bandwidth(theta), (gap + np.sqrt(gap**2 + 6 * theta)) / (2 * theta), 1e-9)
    close(source.autocovariance([0, -1, 3]), 9 * 0.16 * np.exp(-2.5 * np.array([0, 1, 3])))
    assert (source.hurst, source.peak_rate) == (0.5, 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jq.MarkovFluid([[-1, 1], [2, -1]], [0, 1]), r"generator\[1\]: it sums to 1, not 0"),
        (lambda: jq.MarkovFluid([[-1, 1], [0, 0]], [0, 1]), r"generator\[1\]: .*state 1 never leads to state 0"),
        (lambda: jq.MarkovFluid([[-1, 1], [1, -1, 0]], [0, 1]), r"generator\[1\]: it has 3 entries, for 2 states"),
        (lambda: jq.MarkovFluid([[1, -1], [1, -1]], [0, 1]), r"generator\[0\]\[1\]: -1 is negative"),
        (lambda: jq.MarkovFluid([[-1, 1], [1, math.nan]], [0, 1]), r"generator\[1\]\[1\]: it is NaN"),
        (lambda: jq.MarkovFluid([[-1, 1], [1, -1]], [0, 1, 2]), r"rates: there are 3 for the 2 rows"),
        (lambda: jq.MarkovFluid([[-1, 1], [1, -1]], [-1, 1]), r"rates\[0\]: -1 is negative"),
        (lambda: jq.MarkovFluid(np.zeros((300, 300)), np.ones(300)), "limit of 256 states"),
        (lambda: jq.DBMAP([[[0.5, 0], [0, 0.5]], [[0, 0.5], [0.4, 0]]]), r"row 1: it sums to 0.9, not 1"),
        (lambda: jq.DBMAP([[[0.5, 0], [0, 0.5]], [[0.5, 0], [0.5, 0]]]), r"row 0: the chain is reducible"),
        (lambda: jq.DBMAP([[[0.5, 0], [0, 0.5]], [[0.5]]]), r"matrices\[1\]: it has 1 rows, for 2 states"),
        (lambda: jq.DBMAP([[0.5, 0.5], [0.5, 0.5]]), r"matrices\[0\]\[0\]: 0.5 is not a list"),
        (lambda: jq.FluidQueue(CELLS + jq.Constant(1), 3), "Use a SlottedQueue, or .* MarkovFluid"),
        (lambda: jq.SlottedQueue(jq.Trace([0, 1], [1, 1]), 3), "Use a FluidQueue"),
        (lambda: jq.exact(jq.SlottedQueue(CELLS, math.pi / 2, 3), jq.Loss()), "not multiples of one amount"),
        (lambda: jq.exact(jq.FluidQueue(exponential_sources(2000), 600, 3), jq.Loss()), "more than 1,000 states"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(jq.InputError, match=message):
        build()
