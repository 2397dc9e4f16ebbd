"""Which sets of its states a Markov source keeps to, and the regime of each.

A chain that pools several sources has more such sets than its tables have room for. Then all are rated by the search
for modes, beside the other traffic, and the room goes to those that could matter.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxq.estimation.modes.regimes import NEVER_SO, Regimes, SearchGrid, SourceRegime
from jaxq.estimation.modes.search import Merit, usual_merits
from jaxq.estimation.sources.regimes.chains import RatedSet, States, set_tilts, tilted_chain
from jaxq.kernels.sources.markov import most_sets
from jaxq.model import Cause, Markov
from jaxq.numerics.chains import regime_sets

# A set is drawn by a larger one if some tilt of that, no milder than its own, spends this share of the time in it.
_DRAWN = 0.2
# It then gives way to any set that nothing draws, down to this share of its rough probability.
_GIVES_WAY = 1e-4


class ChosenSets(NamedTuple):
    """The whole chain comes first. `left_out` is the likely share of the answer that none of the `sets` draws."""

    sets: list[States]
    left_out: float = 0.0


def set_count(source: Markov) -> int:
    """It depends on the shape alone, so that other parameters compile nothing."""
    states, kinds, _ = source._moves.shape
    return min(2 * states - (states < 3), most_sets(states, kinds))


def candidate_sets(source: Markov) -> list[States]:
    """The whole chain, the sets that are hard to leave or rare, and the states in which one stay brings the most."""
    moves, rates, law = (np.asarray(own) for own in (source._moves, source._rates, source._phase_law))
    between, mean = moves.sum(1) * (1 - np.eye(len(law))), float(source.mean_rate)
    leaving, lifts = (
        between.sum(1) + 1e-300,
        np.einsum("ikj,kj->i", moves, rates) - mean if source._in_slots else rates[0] - mean,
    )
    several = regime_sets(between / leaving[:, None], law, law * leaving)
    can_stay = np.diag(moves.sum(1)) > 0 if source._in_slots else law > 0
    order = np.argsort(-np.where(law > 0.5, np.inf, lifts / leaving))
    single = [(state,) for state in order.tolist() if can_stay[state] and len(law) > 1]
    return [tuple(range(len(law))), *(own for pair in itertools.zip_longest(several, single) for own in pair if own)]


def chain_regimes(part: Markov, sets: Sequence[RatedSet], tilts: np.ndarray, grid: SearchGrid) -> Regimes:
    """The regime of each of the `sets` is named by its place among them."""
    mean, peak, law = float(part.mean_rate), float(part.peak_rate), np.asarray(part._phase_law)
    usual, above = [SourceRegime(("ordinary",), mean * grid.theta * grid.time)], np.searchsorted(tilts, grid.theta)
    for place, own in enumerate(sets):
        # Beyond the ends of its table, the growth goes on at the same slope.
        slopes = np.diff(own.growth)[[0, -1]] / np.diff(tilts)[[0, -1]]
        growth = np.interp(grid.theta, tilts, own.growth) + slopes[0] * (grid.theta - tilts[0]).clip(max=0)
        growth += min(slopes[1], peak) * (grid.theta - tilts[-1]).clip(0)
        log_mgf = np.interp(grid.theta, tilts, own.log_cost) + growth * grid.time
        states = tuple(state + 1 for state in own.states)
        cause = Cause(kind="states", states=states) if law[list(own.states)].sum() < 0.5 else None
        # Between two tilts of its table, it is nested only if it is at both.
        until = own.nested_until(sets)
        until = np.minimum(*(until.take(at, mode="clip") for at in (above - 1, above)))
        discount = np.where(grid.time > until, 0.0, NEVER_SO)
        usual.append(SourceRegime(("set", place), log_mgf, cause, log_discount=discount, states=states))
    return Regimes(part, 1, usual, [])


def chosen_sets(
    parts: Sequence[Markov],
    rise: float,
    grids: Sequence[SearchGrid],
    drain: float,
    others: Callable[[SearchGrid], list[Regimes]],
) -> list[ChosenSets]:
    """For each of a link's chains, backwards in time. The rest of its traffic has the `others` as its regimes."""
    sources = [part._reversed() for part in parts]
    candidates = [candidate_sets(source) for source in sources]
    if all(len(own) <= set_count(source) for own, source in zip(candidates, sources, strict=True)):
        return [ChosenSets(own) for own in candidates]
    tilts = [set_tilts(source, rise) for source in sources]
    rated = [
        list(map(tilted_chain(source, theta, rise).rated, own))
        for source, theta, own in zip(sources, tilts, candidates, strict=True)
    ]
    by_level = [
        usual_merits(
            [*(chain_regimes(*own, grid) for own in zip(parts, rated, tilts, strict=True)), *others(grid)], grid, drain
        )
        for grid in grids
    ]
    return [
        _likeliest(own, theta, [merits[which] for merits in by_level], set_count(source))
        for which, (own, theta, source) in enumerate(zip(rated, tilts, sources, strict=True))
    ]


def _likeliest(rated: list[RatedSet], tilts: np.ndarray, by_level: list[dict[int, Merit]], room: int) -> ChosenSets:
    """A greedy cover. `by_level` has the merits of the regimes, of which the first is the ordinary one."""
    if len(rated) <= room:
        return ChosenSets([own.states for own in rated])
    shares, draws = np.zeros((len(by_level), len(rated))), np.zeros((len(by_level), len(rated), len(rated)), bool)
    for level, merits in enumerate(by_level):
        likely = {place - 1: merit for place, merit in merits.items() if place}
        for place, (share, theta) in likely.items():
            shares[level, place] = share
            draws[level, list(likely), place] = [_draws(rated[own], rated[place], tilts, theta) for own in likely]
    kept, left = [0], shares * ~draws[:, 0]
    while len(kept) < room:
        gains = (np.einsum("lij,lj->li", draws, left) + _GIVES_WAY * shares).max(0)
        gains[kept] = 0.0
        if not gains.any():
            break
        kept.append(best := int(gains.argmax()))
        left *= ~draws[:, best]
    return ChosenSets([rated[place].states for place in sorted(kept)], float(left.sum(1).max()))


def _draws(larger: RatedSet, smaller: RatedSet, tilts: np.ndarray, theta: float) -> bool:
    if not set(smaller.states) <= set(larger.states):
        return False
    occupation = larger.occupation[max(int(np.searchsorted(tilts, theta)) - 1, 0) :, list(smaller.states)]
    return bool(occupation.sum(1).max() >= _DRAWN)
