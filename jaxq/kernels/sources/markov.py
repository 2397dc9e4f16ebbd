"""The work of a Markov source, under one of a grid of exponential tilts.

A tilt θ favours each move by the ratio of what its two phases promise of E e^(θ · work). Over an endless future that
is the Perron vector, and the tilt is exact. But it then shuns a phase that can finish an overflow and not prolong it,
which would leave rare, huge weights. So each θ has a second, finite-horizon tilt that looks only a while ahead.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxq.kernels.devices import apart, by_row
from jaxq.kernels.sampler import choice_tables, last_knot_below, look_up, race
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Move, Start, Walk, no_draws, where
from jaxq.model import Markov
from jaxq.numerics.chains import rescaled
from jaxq.numerics.compiling import compiled

# A finite-horizon tilt looks as far ahead as the tilt takes to make a path e to this power times less likely.
_SIGHT = 10.0


class TiltGrid(NamedTuple):
    """Tilt 2i is exact and tilt 2i + 1 has a finite horizon. On each, log (twisted / true density) is

    per_work · work + per_stay · time in each phase + log_promise(last phase) − log_promise(first phase)
    + per_exit · exits from each set of phases.

    """

    theta: np.ndarray
    per_work: np.ndarray
    per_stay: np.ndarray
    log_promise: np.ndarray
    per_exit: np.ndarray


class SetTilts(NamedTuple):
    """Tilts that each keep to one of some sets of phases. `log_exit` favours the moves that leave each set."""

    is_inside: Bool[np.ndarray, "sets phases"]
    theta: Float[np.ndarray, " tilts"]
    log_promise: Float[np.ndarray, "sets tilts phases"]
    log_exit: Float[np.ndarray, "sets tilts sets"]


class _State(NamedTuple):
    """`stays` is the time in each phase until the present stay `began`. `work` leaves out the first outcome's."""

    first_row: Array
    phase: Array
    rate: Array
    began: Array
    end: Array
    stays: Any
    work: Array
    exits: Any


class MarkovWalk(Walk):
    """The tables are flat over (tilt, phase), and then over that phase's moves, the likeliest first.

    The parameters are the tilt, then the chance of each first outcome. The statistics are the first outcome and the
    last phase, each as a 1 among zeros, then the time in each phase, the work, and the exits from each set.
    `memberships` has a bit for each set that a phase is in.
    """

    thresholds: Array | np.ndarray
    outcomes: Array | np.ndarray
    mean_stays: Array | np.ndarray
    rates: Array | np.ndarray
    targets: Array | np.ndarray
    first_chances: Array | np.ndarray
    memberships: Array | np.ndarray
    phases: int = eqx.field(static=True)
    sets: int = eqx.field(static=True)

    in_slots: bool = eqx.field(static=True)

    @property
    def param_count(self) -> int:
        return 1 + len(self.rates)

    @property
    def cases(self) -> int:
        return self.phases

    @property
    def draws_to_start(self) -> int:
        return 1 + len(self.rates)

    @property
    def draws_per_step(self) -> int:
        return 1 if self.in_slots else 2

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        zeros = jnp.zeros(exponentials.shape[1])
        nominal = jnp.tile(jnp.append(0.0, self.first_chances)[:, None], len(zeros))
        params = nominal if proposal is None else proposal.params(self.param_count)
        outcome = race(exponentials[1:], params[1:])
        # Events in the middle of a slot take effect at its end, whatever the rounding.
        origin, first_row = zeros - 0.5 * self.in_slots, params[0].astype(jnp.int32) * self.phases
        stays, exits = jnp.zeros((self.phases, len(zeros))), jnp.zeros((self.sets, len(zeros)), jnp.int32)
        phase, rate, stay = self._entry(first_row, outcome, exponentials[0])
        state = _State(first_row, phase, rate, origin, origin + stay, apart(stays), zeros, apart(exits))
        return Start(state, no_draws(len(zeros)), zeros, outcome)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return state.end, state.rate

    def drawn(self, state: _State, case: Array, exponentials: list[Array], proposal: Proposal | None) -> Any:
        width = len(self.thresholds) // len(self.mean_stays)
        move = last_knot_below(exponentials[0], self.thresholds, (state.first_row + case) * width, width)
        phase, rate, stay = self._entry(state.first_row, look_up(self.outcomes, move), exponentials[-1])
        return phase, rate, stay, look_up(self.memberships, case) & ~look_up(self.memberships, phase)

    def step(self, state: _State, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        phase, rate, stay, left = self._chosen(state, state.phase, variates, proposal)
        after = state._replace(phase=phase, rate=rate, began=state.end, end=state.end + stay, work=state.work + rate)
        if proposal is not None:
            exits = by_row(lambda index, count: count + ((left >> index) & 1), state.exits)
            after = after._replace(stays=self._stays(state, state.end), exits=exits)
        return Move(where(go, after, state), [])

    def other_stats(self, state: _State, memo: Array, time: Array) -> Array:
        first, last = jax.nn.one_hot(memo, len(self.rates), axis=0), jax.nn.one_hot(state.phase, self.phases, axis=0)
        stays = state.stays if self.in_slots else self._stays(state, time)
        return jnp.vstack([first, last, jnp.asarray(stays), state.work, jnp.asarray(state.exits)])

    def _stays(self, state: _State, time: Array) -> Any:
        return by_row(lambda phase, stay: stay + jnp.where(state.phase == phase, time - state.began, 0.0), state.stays)

    def _entry(self, first_row: Array, outcome: Array, exponential: Array) -> tuple[Array, Array, Array]:
        """The phase, the rate, and how long they last."""
        phase, rate = look_up(self.targets, outcome), look_up(self.rates, outcome)
        if self.in_slots:
            return phase, rate, jnp.ones_like(rate)
        return phase, rate, look_up(self.mean_stays, first_row + phase) * exponential.astype(float)


def markov_walk(source: Markov, tilts: np.ndarray, more: SetTilts) -> tuple[MarkovWalk, TiltGrid]:
    """The first of `tilts` is 0. After their pairs come `more` tilts, set by set."""
    law, sets = np.asarray(source._outcome_law), len(more.is_inside)
    theta = np.append(np.repeat(tilts, 2), np.tile(more.theta, sets))
    per_exit = np.vstack([np.zeros((2 * len(tilts), sets)), *more.log_exit])
    possible = np.flatnonzero(law > 0)
    pairs = (np.concatenate(np.asarray(part)) for part in _tilted_chains(source, tilts))
    log_promise, per_stay, moves = map(np.concatenate, zip(pairs, _transformed(source, more), strict=True))
    # A tilt on which a float cannot hold some move would never draw it, so the tilt below stands in.
    is_whole = ((moves > 0) & (moves < 1e100)).sum((1, 2, 3)) == np.count_nonzero(source._moves)
    sound = np.maximum.accumulate(np.where(is_whole & np.isfinite(per_stay).all(1), np.arange(len(theta)), 0))
    thresholds, outcomes, leaving = choice_tables(moves[sound].reshape(-1, law.size)[:, possible])
    walk = MarkovWalk(
        thresholds=thresholds,
        outcomes=outcomes,
        mean_stays=1 / leaving,
        rates=np.asarray(source._rates).ravel()[possible],
        targets=(possible % law.shape[1]).astype(np.int32),
        first_chances=law.ravel()[possible],
        memberships=(2 ** np.arange(sets) @ more.is_inside).astype(np.int32),
        phases=law.shape[1],
        sets=sets,
        in_slots=source._in_slots,
    )
    return walk, TiltGrid(
        theta[sound], theta[sound] * source._in_slots, per_stay[sound], log_promise[sound], per_exit[sound]
    )


@compiled
def _tilted_chains(source: Markov, tilts: Array) -> tuple[Array, ...]:
    leaving = source._moves.sum((1, 2))

    def next_tilt(guess: Array, theta: Array) -> tuple[Array, tuple[Array, ...]]:
        growth, exact, _, cost = source._rate_function(theta, guess)
        matrix = rescaled(source._exponent_matrix(theta)[0], exact)
        root, pace = matrix.sum(1).max(), jnp.abs(matrix).max()
        fading = (root if source._in_slots else 1.0) * cost / _SIGHT + 1e-12 * pace + 1e-300
        ahead = jnp.linalg.solve((root + fading) * jnp.eye(len(matrix)) - matrix, jnp.exp(exact.min() - exact))
        log_promise = jnp.stack([exact, exact + jnp.log(jnp.abs(ahead / ahead.max()))])
        moves = jax.vmap(lambda own: source._tilted_moves(theta, growth, own))(log_promise)
        sums = moves.sum((2, 3))
        return exact, (log_promise, -growth - jnp.log(sums) if source._in_slots else leaving[None] - sums, moves)

    return lax.scan(next_tilt, jnp.zeros_like(leaving), tilts)[1]


def _transformed(source: Markov, more: SetTilts) -> tuple[np.ndarray, ...]:
    """Like `_tilted_chains`, for any promises."""
    theta, log_promise = np.tile(more.theta, len(more.is_inside)), np.concatenate(more.log_promise)
    is_exit = more.is_inside[:, :, None] & ~more.is_inside[:, None]
    moves, gain = np.asarray(source._moves), theta[:, None, None] * np.asarray(source._rates) * source._in_slots
    largest = gain.max((1, 2), keepdims=True)
    exponent = (gain - largest + log_promise[:, None])[:, None] - log_promise[:, :, None, None]
    exponent += np.einsum("ts,sij->tij", np.concatenate(more.log_exit), 1.0 * is_exit)[:, :, None]
    sums = (tilted := moves * np.exp(exponent)).sum((2, 3))
    per_stay = -largest[:, 0] - np.log(np.maximum(sums, 1e-300)) if source._in_slots else moves.sum((1, 2)) - sums
    return log_promise, per_stay, tilted
