"""The work of a Markov source, under one of a ladder of exponential tilts.

A tilt θ favours each move by the ratio of what its two phases promise of E e^(θ · work). Over an endless future that
is the Perron vector, and the tilt is exact. But it then shuns a phase that can finish an overflow and not prolong it,
which would leave rare, huge weights. So each θ has a second, short-sighted rung that looks only a while ahead.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.sampler import last_knot_below, look_up
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Move, Start, Walk, no_draws, where
from jaxq.model.chains import rescaled
from jaxq.model.compiling import compiled
from jaxq.model.markov import Markov

# A short-sighted rung looks as far ahead as the tilt takes to make a path e to this power times less likely.
_SIGHT = 10.0


class Ladder(NamedTuple):
    """Rung 2i is exact and rung 2i + 1 is short-sighted. On each, log (twisted / true density) is

    per_work · work + per_stay · time in each phase + log_promise(last phase) − log_promise(first phase).
    """

    theta: np.ndarray
    per_work: np.ndarray
    per_stay: np.ndarray
    log_promise: np.ndarray


class _State(NamedTuple):
    """`stays` is the time in each phase until the present stay `began`. `work` leaves out the first outcome's."""

    first_row: Array
    phase: Array
    rate: Array
    began: Array
    end: Array
    stays: Array
    work: Array


class MarkovWalk(Walk):
    """The tables are flat over (rung, phase), and then over that phase's moves, the likeliest first.

    The dials are the rung, then the chance of each first outcome. The totals are the first outcome and the last phase,
    each as a 1 among zeros, then the time in each phase and the work.
    """

    thresholds: Array | np.ndarray
    outcomes: Array | np.ndarray
    mean_stays: Array | np.ndarray
    rates: Array | np.ndarray
    targets: Array | np.ndarray
    first_chances: Array | np.ndarray
    phases: int = eqx.field(static=True)
    in_slots: bool = eqx.field(static=True)

    @property
    def dials(self) -> int:
        return 1 + len(self.rates)

    @property
    def draws_to_start(self) -> int:
        return 1 + len(self.rates)

    @property
    def draws_per_step(self) -> int:
        return 1 if self.in_slots else 2

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        zeros = jnp.zeros(exponentials.shape[1])
        nominal = jnp.tile(jnp.append(0.0, self.first_chances)[:, None], len(zeros))
        settings = nominal if proposal is None else proposal.settings(self.dials)
        # A race of exponentials, with their exact far tail turned towards 0 so that a rare outcome keeps its chance.
        racers = -jnp.log1p(-jnp.exp(-exponentials[1:].astype(float)))
        outcome = jnp.argmin(racers / settings[1:], axis=0).astype(jnp.int32)
        # Events in the middle of a slot take effect at its end, whatever the rounding.
        origin, first_row = zeros - 0.5 * self.in_slots, settings[0].astype(jnp.int32) * self.phases
        blank = _State(first_row, outcome, zeros, origin, origin, jnp.zeros((self.phases, len(zeros))), zeros)
        state = self._entered(blank, outcome, exponentials[0])._replace(work=zeros)
        return Start(state, no_draws(len(zeros)), zeros, outcome)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return state.end, state.rate

    def step(self, state: _State, exponentials: list[Array], proposal: Proposal | None, go: Array) -> Move:
        width = len(self.thresholds) // len(self.mean_stays)
        move = last_knot_below(exponentials[0], self.thresholds, (state.first_row + state.phase) * width, width)
        after = self._entered(state, look_up(self.outcomes, move), exponentials[-1])
        if proposal is not None:
            after = after._replace(stays=self._stays(state, state.end))
        return Move(where(go, after, state), [])

    def totals(self, state: _State, memo: Array, time: Array) -> Array:
        first, last = jax.nn.one_hot(memo, len(self.rates), axis=0), jax.nn.one_hot(state.phase, self.phases, axis=0)
        return jnp.vstack([first, last, state.stays if self.in_slots else self._stays(state, time), state.work])

    def _stays(self, state: _State, time: Array) -> Array:
        is_own = jnp.arange(self.phases, dtype=jnp.int32)[:, None] == state.phase[None]
        return state.stays + jnp.where(is_own, (time - state.began)[None], 0.0)

    def _entered(self, state: _State, outcome: Array, exponential: Array) -> _State:
        phase, rate = look_up(self.targets, outcome), look_up(self.rates, outcome)
        stay = 1.0 if self.in_slots else look_up(self.mean_stays, state.first_row + phase) * exponential.astype(float)
        return _State(state.first_row, phase, rate, state.end, state.end + stay, state.stays, state.work + rate)


def markov_walk(source: Markov, tilts: np.ndarray) -> tuple[MarkovWalk, Ladder]:
    """The first of `tilts` is 0."""
    law, theta = np.asarray(source._outcome_law), np.repeat(tilts, 2)
    possible = np.flatnonzero(law > 0)
    log_promise, per_stay, moves = (np.concatenate(np.asarray(part)) for part in _rungs(source, tilts))
    # A rung on which a float cannot hold some move would never draw it, so the rung below stands in.
    is_whole = ((moves > 0) & (moves < 1e100)).sum((1, 2, 3)) == np.count_nonzero(source._moves)
    sound = np.maximum.accumulate(np.where(is_whole & np.isfinite(per_stay).all(1), np.arange(len(theta)), 0))
    moves = moves[sound].reshape(-1, law.size)[:, possible]

    width = 1 << (max(int((moves > 0).sum(-1).max()), 1) - 1).bit_length()
    order = np.argsort(-moves, axis=-1, kind="stable")[:, :width]
    beyond = np.cumsum(np.take_along_axis(moves, order, -1)[:, ::-1], axis=-1)[:, ::-1]
    leaving, spare = np.maximum(beyond[:, 0], 1e-100), ((0, 0), (0, width - order.shape[1]))
    with np.errstate(divide="ignore"):
        thresholds = np.log(leaving[:, None]) - np.log(np.pad(beyond, spare))
    walk = MarkovWalk(
        thresholds=thresholds.ravel().astype(np.float32),
        outcomes=np.pad(order, spare).ravel().astype(np.int32),
        mean_stays=1 / leaving,
        rates=np.asarray(source._rates).ravel()[possible],
        targets=(possible % law.shape[1]).astype(np.int32),
        first_chances=law.ravel()[possible],
        phases=law.shape[1],
        in_slots=source._in_slots,
    )
    return walk, Ladder(theta[sound], theta[sound] * source._in_slots, per_stay[sound], log_promise[sound])


@compiled
def _rungs(source: Markov, tilts: Array) -> tuple[Array, ...]:
    leaving = source._moves.sum((1, 2))

    def climb(guess: Array, theta: Array) -> tuple[Array, tuple[Array, ...]]:
        growth, exact, _, cost = source._leaning(theta, guess)
        matrix = rescaled(source._exponent_matrix(theta)[0], exact)
        root, pace = matrix.sum(1).max(), jnp.abs(matrix).max()
        fading = (root if source._in_slots else 1.0) * cost / _SIGHT + 1e-12 * pace + 1e-300
        ahead = jnp.linalg.solve((root + fading) * jnp.eye(len(matrix)) - matrix, jnp.exp(exact.min() - exact))
        log_promise = jnp.stack([exact, exact + jnp.log(jnp.abs(ahead / ahead.max()))])
        moves = jax.vmap(lambda own: source._tilted_moves(theta, growth, own))(log_promise)
        sums = moves.sum((2, 3))
        return exact, (log_promise, -growth - jnp.log(sums) if source._in_slots else leaving[None] - sums, moves)

    return lax.scan(climb, jnp.zeros_like(leaving), tilts)[1]
