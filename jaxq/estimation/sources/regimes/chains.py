"""A Markov source that keeps to a set of its states, under a range of tilts.

The Perron root of the tilted generator within a set gives the growth of E e^(θ · work) there. Its vector, carried on to
the states outside, gives the change of measure that enters the set and stays in it (Doob's h-transform).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.model import Markov
from jaxq.numerics.chains import perron_roots

# A set has some tilts far apart, which serve long waits, and then many close together.
_MILD_TILTS, _CLOSE_TILTS = 16, 56
TILTS_A_SET = _MILD_TILTS + _CLOSE_TILTS
# A set is described by a smaller one if its tilted chain spends this share of its time there, and this share of its
# paths never leave. The component for a set draws up to two exits.
_NESTED, _NEVER_LEAVING = 0.9, 0.1
# In units of the pace at which a set is entered.
_EXIT_RATES, _FREE_EXIT_RATES = (0.05, 1.5), (0.25, 1.5)
States = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class RatedSet:
    """By tilt: the growth and log cost of keeping to the `states`, and each state's share of the time.

    They come from the Perron `root` within the set, and its `right` vector.
    """

    states: States
    growth: np.ndarray
    log_cost: np.ndarray
    occupation: np.ndarray
    root: np.ndarray
    right: np.ndarray

    def nested_until(self, others: Sequence["RatedSet"]) -> np.ndarray:
        """By tilt: the longest window in which one of the `others`, inside this set, has much the same paths."""
        inside = set(self.states)
        times = [
            (self.occupation[:, list(own.states)].sum(1) >= _NESTED)
            * -math.log(_NEVER_LEAVING)
            / np.maximum(self.growth - own.growth, 1e-300)
            for own in others
            if len(own.states) < len(inside) and inside.issuperset(own.states)
        ]
        return np.max([0 * self.growth, *times], axis=0)


@dataclasses.dataclass(frozen=True)
class KeptSet(RatedSet):
    """With its change of measure, in which each state has a log promise.

    The promises alone would all but forbid leaving the set, though other traffic can finish what it began. So exits are
    favoured, up to the `exit_rate`, which is low on even tilts and high on odd ones. `log_exit` has a column for each
    of the chain's sets.

    They also draw a path that has left straight back. So `log_promise`, `log_exit` and `exit_rate` go through the tilts
    a second time, with one promise for all the states outside. A path that leaves is then free to move as it would.
    In a rare set those tilts also favour the exits from its parts, since a rise may begin in one and end in another.
    """

    log_promise: np.ndarray
    log_exit: np.ndarray
    exit_rate: np.ndarray


def set_tilts(source: Markov, rise: float) -> np.ndarray:
    most = float(source._most_tilt)
    close = np.geomspace(min(0.1 / rise, most / 100), min(300 / rise, most), _CLOSE_TILTS)
    return np.append(np.geomspace(1e-4 * close[0], close[0], _MILD_TILTS, endpoint=False), close)


def entry_pace(source: Markov, theta: Any) -> Any:
    """The rate at which a tilt draws the chain into a set: about once in the time that a rise of 1 / θ takes."""
    return 0.3 * float(source.peak_rate - source._least_rate + 1e-6 * source.mean_rate) * theta


def tilted_chain(source: Markov, theta: np.ndarray, rise: float) -> "TiltedChain":
    moves, rates, law = (np.asarray(own) for own in (source._moves, source._rates, source._phase_law))
    between = moves.sum(1) * (1 - np.eye(len(law)))
    leaving = between.sum(1) + 1e-300
    if source._in_slots:
        taken_out = theta * float(source.peak_rate)
        matrices = np.einsum(
            "ikj,tkj->tij", moves, np.exp(np.minimum(theta[:, None, None] * (rates - float(source.peak_rate)), 0))
        )
    else:
        taken_out, matrices = 0 * theta, between - np.diag(leaving) + theta[:, None, None] * np.diag(rates[0])
    pace = entry_pace(source, np.minimum(theta, 1 / rise))
    exit_rates = np.append(
        pace * np.resize(_EXIT_RATES, len(theta)),
        entry_pace(source, 1 / rise) * np.resize(_FREE_EXIT_RATES, len(theta)),
    )
    return TiltedChain(matrices, taken_out, law, between, pace, exit_rates.reshape(2, -1), source._in_slots)


class TiltedChain(NamedTuple):
    """By tilt: the `matrices` with a growth `taken_out`, the `pace` of entry, and `exit_rates` kept and then free.

    `between` has the true moves from each state to the others.
    """

    matrices: np.ndarray
    taken_out: np.ndarray
    law: np.ndarray
    between: np.ndarray
    pace: np.ndarray
    exit_rates: np.ndarray
    in_slots: bool

    def rated(self, states: States) -> RatedSet:
        inside = list(states)
        within = self.matrices[:, inside][:, :, inside]
        root = perron_roots(within)
        right, left = _vector(within, root), _vector(within.swapaxes(1, 2), root)
        occupation = np.zeros(self.matrices.shape[:2])
        occupation[:, inside] = left * right / (left * right).sum(1, keepdims=True)
        cost = (right @ self.law[inside]) * left.sum(1) / (left * right).sum(1)
        growth = np.log(np.maximum(root, 1e-300)) + self.taken_out if self.in_slots else root
        return RatedSet(states, growth, np.log(np.clip(cost, 1e-300, 2.0)), occupation, root, right)

    def kept(self, states: States, listed: Sequence[States]) -> KeptSet:
        own = self.rated(states)
        promises = self._promises(list(states), own.root, own.right)
        moves = self.matrices / (np.maximum(own.root, 1e-300)[:, None, None] if self.in_slots else 1.0)
        log_exit, rate = self._exits(states, listed, own.occupation, moves * promises[:, :, None] / promises[..., None])
        log_promise = np.log(np.concatenate(promises))
        return KeptSet(**vars(own), log_promise=log_promise, log_exit=np.concatenate(log_exit), exit_rate=rate.ravel())

    def _promises(self, inside: list[int], root: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The Perron vector `right`, carried on to the states outside: for the kept tilts, then the free ones."""
        outside, pace = np.delete(np.arange(len(self.law)), inside), self.pace
        promises = np.zeros((2, *self.matrices.shape[:2]))
        promises[..., inside] = right
        if len(outside):
            beyond, entering = (self.matrices[:, outside][:, :, own] for own in (outside, inside))
            own = perron_roots(beyond)
            least = own * (1 + np.minimum(pace, 1.0)) if self.in_slots else own + pace + 1e-9 * np.abs(own)
            shifted = (np.maximum(root, least) + 1e-290)[:, None, None] * np.eye(len(outside)) - beyond
            promises[0][:, outside] = np.linalg.solve(shifted, entering @ right[..., None])[..., 0]
            quickest = (right @ self.between[outside][:, inside].T).max(1)
            promises[1][:, outside] = np.minimum(quickest / self._possible(pace), 1.0)[:, None]
        return np.clip(np.abs(promises), 1e-40, 1e40)

    def _exits(
        self, states: States, listed: Sequence[States], occupation: np.ndarray, tilted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log factors on the `tilted` moves that leave each listed set, and the rate at which this one is left."""
        inside, everywhere = list(states), np.arange(len(self.law))
        outside, most = np.delete(everywhere, states), self._possible(self.exit_rates)
        log_exit = np.zeros((*most.shape, len(listed)))
        for part in sorted((own for own in listed if set(own) < set(states) and self.law[inside].sum() < 0.5), key=len):
            is_in, is_kept = (np.isin(everywhere, own) for own in (part, states))
            factor = _onward_factor(occupation * is_in, is_kept & ~is_in, tilted[1], self.between, most[1].max())
            log_exit[1, :, listed.index(part)] = np.log(factor)
            tilted[1] *= np.where(np.outer(is_in, ~is_in), factor[:, None, None], 1.0)
        now = np.einsum("ti,ktij->kt", occupation[:, inside], tilted[:, :, inside][..., outside])
        wanted = np.minimum(most, np.einsum("ti,i->t", occupation[:, inside], self.between[inside][:, outside].sum(1)))
        log_exit[..., listed.index(states)] = np.log(np.clip(wanted / np.maximum(now, 1e-100), [[1.0], [1e-30]], 1e60))
        return log_exit, wanted

    def _possible(self, rate: np.ndarray) -> np.ndarray:
        """In slots a rate is a chance, and must leave room for the other moves."""
        return np.minimum(rate, 0.3) if self.in_slots else rate


def _onward_factor(
    time: np.ndarray, is_next: np.ndarray, tilted: np.ndarray, true: np.ndarray, rate: float
) -> np.ndarray:
    """By tilt: what brings the moves from where the chain spends its `time` up to the `rate`, or to their true one."""
    shares = time / (time.sum(1, keepdims=True) + 1e-300)
    now, most = np.einsum("ti,tij,j->t", shares, tilted, is_next), shares @ true @ is_next
    return np.clip(np.minimum(rate, most) / np.maximum(now, 1e-100), 1.0, 1e30)


def _vector(matrices: np.ndarray, root: np.ndarray) -> np.ndarray:
    """By inverse iteration, which unlike a general solver keeps the digits of the smallest entries."""
    shift = root + 1e-13 * np.abs(matrices).max((1, 2)) + 1e-9 * np.abs(root) + 1e-200
    inverse, vector = (
        np.abs(np.linalg.inv(shift[:, None, None] * np.eye(matrices.shape[1]) - matrices)),
        np.ones(matrices.shape[:2]),
    )
    for _ in range(6):
        vector = np.einsum("tij,tj->ti", inverse, vector)
        vector = np.maximum(vector / vector.max(1, keepdims=True), 1e-100)
    return vector
