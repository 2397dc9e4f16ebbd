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
_MOST_SETS = 16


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
    log_promise: list[Float[np.ndarray, "tilts phases"]]
    log_exit: list[Float[np.ndarray, "tilts sets"]]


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


def most_sets(phases: int, kinds: int) -> int:
    """As many as a word has bits for, which the limits on a chain's size keep at 12 or more. Each costs a table."""
    return min(31 - _phase_bits(phases) - _phase_bits(phases * kinds), _MOST_SETS)


def _phase_bits(phases: int) -> int:
    return (phases - 1).bit_length()


def _words(outcomes: np.ndarray, targets: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """For `outcomes` of shape (phases, moves)."""
    sets, phases = is_inside.shape
    memberships = (2 ** np.arange(sets) @ is_inside).astype(np.int32)
    entered = np.arange(len(targets), dtype=np.int32) << _phase_bits(phases) | targets
    words = entered << sets | memberships[:, None] & ~memberships[targets]
    return words[np.arange(phases)[:, None], outcomes]


def _stays(tally: _Tally, stay: Array) -> Any:
    """With one more `stay` in the last phase."""
    return by_row(lambda phase, time: time + jnp.where(tally.phase == phase, stay, 0.0), tally.stays)


def _before(switch: _Switch, began: Array, end: Array) -> Array:
    return jnp.minimum(end, switch.time) - jnp.minimum(began, switch.time)


def markov_walk(source: Markov, tilts: np.ndarray, more: SetTilts, room: int) -> tuple[MarkovWalk, TiltGrid]:
    """The first of `tilts` is 0. After their pairs come `more` tilts, set by set. Any `room` left has the true law."""
    law, sets = np.asarray(source._outcome_law), len(more.is_inside)
    possible, phases, true = np.flatnonzero(law > 0), law.shape[1], np.asarray(source._moves)
    targets, is_possible = (possible % phases).astype(np.int32), (true * (law > 0)).reshape(phases, -1) > 0
    # The outcomes of each phase's moves, and impossible ones up to a power of two.
    ends = np.argsort(~is_possible, axis=1, kind="stable")[:, : 1 << int(is_possible.sum(1).max() - 1).bit_length()]
    is_inside, numbers = np.pad(more.is_inside, ((0, room - sets), (0, 0))), np.maximum(np.cumsum(law > 0) - 1, 0)
    words = _words(numbers[ends], targets, is_inside)

    def tables(log_promise: np.ndarray, per_stay: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, ...]:
        # A tilt on which a float cannot hold some move would never draw it.
        is_whole = ((moves > 0) & (moves < 1e100)).sum((1, 2)) == np.count_nonzero(true)
        is_whole &= np.isfinite(per_stay).all(1)
        moves = np.where(is_whole[:, None, None] & np.take_along_axis(is_possible, ends, 1), moves, 0.0)
        thresholds, order, leaving = choice_tables(moves.reshape(-1, ends.shape[1]), ends.shape[1])
        chosen = words[np.arange(phases)[:, None], order.reshape(len(moves), phases, -1)]
        return is_whole, log_promise, per_stay, thresholds.reshape(chosen.shape), chosen, leaving.reshape(-1, phases)

    pairs = (np.concatenate(np.asarray(part)) for part in _tilted_chains(source, tilts, ends))
    blocks = [tables(*pairs), *(tables(*_transformed(source, more, place, ends)) for place in range(sets))]
    is_whole, *parts = map(np.concatenate, zip(*blocks, strict=True))
    # The tilt below stands in for one that is not whole.
    sound = np.maximum.accumulate(np.where(is_whole, np.arange(len(is_whole)), 0))
    sound = np.pad(sound, (0, (room - sets) * len(more.theta)))
    log_promise, per_stay, thresholds, moves, leaving = (part[sound] for part in parts)
    theta = np.append(np.repeat(tilts, 2), np.tile(more.theta, sets))[sound]
    per_exit = np.pad(np.vstack([np.zeros((2 * len(tilts), sets)), *more.log_exit]), ((0, 0), (0, room - sets)))
    walk = MarkovWalk(
        thresholds=thresholds.ravel(),
        moves=moves.ravel(),
        mean_stays=1 / leaving.ravel(),
        rates=np.asarray(source._rates).ravel()[possible],
        targets=targets,
        first_chances=law.ravel()[possible],
        phases=phases,
        sets=room,
        in_slots=source._in_slots,
    )
    return walk, TiltGrid(theta, theta * source._in_slots, per_stay, log_promise, per_exit[sound])


@compiled
def _tilted_chains(source: Markov, tilts: Array, ends: Array) -> tuple[Array, ...]:
    """For each pair of tilts: `log_promise`, `per_stay`, and the weights of the moves to the `ends`."""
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
        per_stay = -growth - jnp.log(sums) if source._in_slots else leaving[None] - sums
        return exact, (log_promise, per_stay, jnp.take_along_axis(moves.reshape(2, len(ends), -1), ends[None], 2))

    return lax.scan(next_tilt, jnp.zeros_like(leaving), tilts)[1]


def _transformed(source: Markov, more: SetTilts, place: int, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """Like `_tilted_chains`, for the promises of the set in that `place`."""
    log_promise, targets = more.log_promise[place], ends % len(ends)
    is_exit = more.is_inside[:, :, None] & ~more.is_inside[:, targets]
    moves = np.take_along_axis(np.asarray(source._moves).reshape(len(ends), -1), ends, 1)
    gain = np.outer(more.theta, np.asarray(source._rates)) * source._in_slots
    largest = gain.max(1, keepdims=True)
    exponent = (gain - largest)[:, ends] + log_promise[:, targets] - log_promise[:, :, None]
    sums = (tilted := moves * np.exp(exponent + np.tensordot(more.log_exit[place], is_exit, 1))).sum(2)
    per_stay = -largest - np.log(np.maximum(sums, 1e-300)) if source._in_slots else moves.sum(1) - sums
    return log_promise, per_stay, tilted
