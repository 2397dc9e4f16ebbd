import jax
import numpy as np
from helpers import near

from jaxq.kernels.twist import BINS, EDGES, HazardCounts


def test_a_draw_is_counted_in_its_bin_and_one_that_is_not_taken_nowhere(x64):
    inside = np.concatenate([[0.0, 1e-30], EDGES + 1e-4, EDGES[1:] - 1e-4, [300.0]])
    hazards = np.append(inside, [np.nan, np.inf, 3.0]).astype(np.float32)
    ones, empty = np.ones(len(hazards), np.int32), HazardCounts(np.zeros(4 * BINS, np.int32), np.zeros(4 * BINS))
    found = jax.jit(lambda own: own.add(2, ones, ones, hazards, np.arange(len(hazards)) < len(inside)))(empty)
    cells = 3 * BINS + np.searchsorted(EDGES, inside, "right") - 1
    assert found.ends.tolist() == np.bincount(cells).tolist()
    assert np.asarray(found.total) == near(np.bincount(cells, inside))


def test_the_exposure_to_a_bin_is_the_length_that_all_draws_spent_in_it(x64):
    hazards = np.random.default_rng(0).exponential(12, 200).astype(np.float32)
    rows, empty = np.arange(200, dtype=np.int32) % 2, HazardCounts(np.zeros(2 * BINS, np.int32), np.zeros(2 * BINS))
    found = jax.jit(lambda own: own.add(2, 0 * rows, rows, hazards, rows >= 0).exposure)(empty)
    spent = np.clip(hazards[:, None] - EDGES, 0, np.diff(EDGES, append=np.inf))
    assert hazards.max() > EDGES[-1]
    assert np.asarray(found) == near(np.array([spent[0::2].sum(0), spent[1::2].sum(0)]), rel=1e-5)
