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
from jaxq.kernels.walk import Move, Start, Walk, no_draws, pick, where
from jaxq.model import Markov
from jaxq.numerics.chains import rescaled
from jaxq.numerics.compiling import compiled

# A finite-horizon tilt looks as far ahead as the tilt takes to make a path e to this power times less likely.
_SIGHT = 10.0
# Among so few, selects are quicker than a look at a table.
_FEW_OUTCOMES = 8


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


class _Tally(NamedTuple):
    """The last phase, the time in each until the present stay, the work after the first outcome, and the exits."""

    phase: Array
    stays: Any
    work: Array
    exits: Any


class _Switch(NamedTuple):
    """When a path came near its level, the `first_row` of its tilt from then on, and its tally until then."""

    time: Array
    first_row: Array
    tally: _Tally


class _State(NamedTuple):
    first_row: Array
    rate: Array
    began: Array
    end: Array
    tally: _Tally
    switch: _Switch | None


class MarkovWalk(Walk):
    """The tables are flat over (tilt, phase), and then over that phase's moves, the likeliest first.

    The parameters are the tilt, then the chance of each first outcome. The statistics are the first outcome and the
    last phase, each as a 1 among zeros, then the time in each phase, the work, and the exits from each set.
    A word of `moves` holds the outcome, the phase that it leads to, and a bit for each set that it leaves. A CPU reads
    a table lane by lane, so one look is much quicker than four.

    If it `switches`, a half in the first parameter ends the tilt near the level. The statistics from the last phase on
    then come again, as they stood at that moment.
    """

    thresholds: Array | np.ndarray
    moves: Array | np.ndarray
    mean_stays: Array | np.ndarray
    rates: Array | np.ndarray
    targets: Array | np.ndarray
    first_chances: Array | np.ndarray
    phases: int = eqx.field(static=True)
    sets: int = eqx.field(static=True)

    in_slots: bool = eqx.field(static=True)
    switches: bool = eqx.field(static=True, default=False)

    @property
    def outcomes(self) -> Any:
        return self._fields(self.moves)[0]

    @property
    def param_count(self) -> int:
        return 1 + len(self.rates)

    @property
    def cases(self) -> int:
        """A tilt that may end within a block is part of the case, so such a walk draws nothing beforehand."""
        return len(self.mean_stays) if self.switches else self.phases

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
        phase = look_up(self.targets, outcome)
        rate, stay = self._entry(first_row + phase, outcome, exponentials[0])
        tally, switch = _Tally(phase, apart(stays), zeros, apart(exits)), None
        if self.switches and proposal is not None:
            switch = _Switch(zeros + jnp.inf, jnp.where(params[0] % 1 > 0, 0, first_row), tally)
        state = _State(first_row, rate, origin, origin + stay, tally, switch)
        return Start(state, no_draws(len(zeros)), zeros, outcome)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return state.end, state.rate

    def drawn(self, state: _State, case: Array, exponentials: list[Array], proposal: Proposal | None) -> Any:
        width = len(self.thresholds) // len(self.mean_stays)
        move = last_knot_below(exponentials[0], self.thresholds, (state.first_row + case) * width, width)
        outcome, phase, left = self._fields(look_up(self.moves, move))
        return phase, *self._entry(state.first_row + phase, outcome, exponentials[-1]), left

    def step(self, state: _State, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        phase, rate, stay, left = self._chosen(state, state.tally.phase, variates, proposal)
        # In continuous time a tilt acts on the work through the stays.
        work = state.tally.work + rate if self.in_slots else state.tally.work
        tally, switch = state.tally._replace(phase=phase, work=work), state.switch
        if proposal is not None:
            exits = by_row(lambda index, count: count + ((left >> index) & 1), tally.exits)
            tally = tally._replace(stays=_stays(state.tally, state.end - state.began), exits=exits)
        if switch:
            last = switch.tally._replace(stays=_stays(switch.tally, _before(switch, state.began, state.end)))
            switch = switch._replace(tally=where(switch.time == jnp.inf, tally, last))
        return Move(where(go, _State(state.first_row, rate, state.end, state.end + stay, tally, switch), state), [])

    def switched(self, state: _State, time: Array) -> _State:
        if not state.switch:
            return state
        is_now = (time < jnp.inf) & (state.switch.time == jnp.inf)
        rows = state.switch.first_row, state.first_row
        new, old = (look_up(self.mean_stays, row + state.tally.phase) for row in rows)
        # The rest of a stay is exponential, so it only needs to be rescaled.
        changed = time + (state.end - time) * (new / old), rows[0], time
        end, first_row, time = where(is_now, changed, (state.end, rows[1], state.switch.time))
        return state._replace(first_row=first_row, end=end, switch=state.switch._replace(time=time))

    def other_stats(self, state: _State, memo: Array, time: Array) -> Array:
        def rows(tally: _Tally, stay: Array) -> list[Array]:
            stays = tally.stays if self.in_slots else _stays(tally, stay)
            return [jax.nn.one_hot(tally.phase, self.phases, axis=0), *map(jnp.asarray, (stays, *tally[2:]))]

        first = jax.nn.one_hot(memo, len(self.rates), axis=0)
        early = rows(state.switch.tally, _before(state.switch, state.began, time)) if state.switch else []
        return jnp.vstack([first, *rows(state.tally, time - state.began), *early])

    def _entry(self, row: Array, outcome: Array, exponential: Array) -> tuple[Array, Array]:
        """The rate, and how long it lasts."""
        is_few = 1 < len(self.rates) <= _FEW_OUTCOMES
        rate = pick(outcome, list(self.rates)) if is_few else look_up(self.rates, outcome)
        return rate, jnp.ones_like(rate) if self.in_slots else look_up(self.mean_stays, row) * exponential.astype(float)

    def _fields(self, word: Any) -> tuple[Any, Any, Any]:
        bits = _phase_bits(self.phases)
        return word >> self.sets + bits, word >> self.sets & (1 << bits) - 1, word & (1 << self.sets) - 1


def _phase_bits(phases: int) -> int:
    return (phases - 1).bit_length()


def _words(outcomes: np.ndarray, targets: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """For `outcomes` of shape (tilts, phases, moves). The limits on a chain's size leave them 30 bits at most."""
    sets, phases = is_inside.shape
    memberships = (2 ** np.arange(sets) @ is_inside).astype(np.int32)
    entered = np.arange(len(targets), dtype=np.int32) << _phase_bits(phases) | targets
    words = entered << sets | memberships[:, None] & ~memberships[targets]
    return words[np.arange(phases)[:, None], outcomes].ravel()


def _stays(tally: _Tally, stay: Array) -> Any:
    """With one more `stay` in the last phase."""
    return by_row(lambda phase, time: time + jnp.where(tally.phase == phase, stay, 0.0), tally.stays)


def _before(switch: _Switch, began: Array, end: Array) -> Array:
    return jnp.minimum(end, switch.time) - jnp.minimum(began, switch.time)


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
    targets = (possible % law.shape[1]).astype(np.int32)
    walk = MarkovWalk(
        thresholds=thresholds,
        moves=_words(outcomes.reshape(len(theta), law.shape[1], -1), targets, more.is_inside),
        mean_stays=1 / leaving,
        rates=np.asarray(source._rates).ravel()[possible],
        targets=targets,
        first_chances=law.ravel()[possible],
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
