"""The work of a Markov source, under one of a ladder of exact exponential tilts."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.sampler import last_knot_below, look_up
from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Draw, Start, Walk, no_draws, where
from jaxq.model.compiling import compiled
from jaxq.model.markov import Markov

# A tilt whose rows of moves miss their proper sums by more than this share is not used.
_ROW_ERROR = 1e-9


class Ladder(NamedTuple):
    """For each tilt θ: the growth rate of log E e^(θ · work), and the log of the Perron vector."""

    theta: np.ndarray
    growth: np.ndarray
    log_vector: np.ndarray


class _State(NamedTuple):
    """`work` is what was sent until the present stay `began`. In slots it is that of every slot but the first."""

    first_row: Array
    phase: Array
    rate: Array
    began: Array
    end: Array
    work: Array


class MarkovWalk(Walk):
    """The tables are flat over (tilt, phase), and then over that phase's moves, the likeliest first.

    The dials are the tilt's place on the ladder, then the chance of each first outcome. The totals are the first
    outcome and the last phase, each as a 1 among zeros, then the work and the time between them.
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
        lanes = exponentials.shape[1]
        nominal = jnp.tile(jnp.append(0.0, self.first_chances)[:, None], lanes)
        settings = nominal if proposal is None else proposal.settings(self.dials)
        # A race of exponentials, with their exact far tail turned towards 0 so that a rare outcome keeps its chance.
        racers = -jnp.log1p(-jnp.exp(-exponentials[1:].astype(float)))
        outcome = jnp.argmin(racers / settings[1:], axis=0).astype(jnp.int32)
        # Events in the middle of a slot take effect at its end, whatever the rounding.
        origin = jnp.full(lanes, -0.5 if self.in_slots else 0.0)
        blank = _State(settings[0].astype(jnp.int32) * self.phases, outcome, origin, origin, origin, jnp.zeros(lanes))
        state = self._entered(blank, outcome, exponentials[0])
        return Start(state._replace(work=jnp.zeros(lanes)), no_draws(lanes), jnp.zeros(lanes), outcome)

    def ahead(self, state: _State) -> tuple[Array, Array]:
        return state.end, state.rate

    def step(
        self, state: _State, exponentials: list[Array], proposal: Proposal | None, go: Array
    ) -> tuple[_State, Array, list[Draw]]:
        width = len(self.thresholds) // len(self.mean_stays)
        move = last_knot_below(exponentials[0], self.thresholds, (state.first_row + state.phase) * width, width)
        after = self._entered(state, look_up(self.outcomes, move), exponentials[-1])
        return where(go, after, state), jnp.zeros_like(state.end), []

    def totals(self, state: _State, memo: Array, time: Array) -> Array:
        first, last = jax.nn.one_hot(memo, len(self.rates), axis=0), jax.nn.one_hot(state.phase, self.phases, axis=0)
        if self.in_slots:
            return jnp.vstack([first, last, state.work, state.end - 0.5])
        return jnp.vstack([first, last, state.work + state.rate * (time - state.began), time])

    def _entered(self, state: _State, outcome: Array, exponential: Array) -> _State:
        phase, rate = look_up(self.targets, outcome), look_up(self.rates, outcome)
        stay = 1.0 if self.in_slots else look_up(self.mean_stays, state.first_row + phase) * exponential.astype(float)
        work = rate if self.in_slots else state.rate * (state.end - state.began)
        return _State(state.first_row, phase, rate, state.end, state.end + stay, state.work + work)


def markov_walk(source: Markov, tilts: np.ndarray) -> tuple[MarkovWalk, Ladder]:
    """The first of `tilts` is 0."""
    law = np.asarray(source._outcome_law)
    possible = np.flatnonzero(law > 0)
    growth, log_vector, moves, error = map(np.asarray, _tilted(source, tilts))
    sound = np.maximum.accumulate(np.where(error < _ROW_ERROR, np.arange(len(tilts)), 0))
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
    return walk, Ladder(tilts[sound], growth[sound], log_vector[sound])


@compiled
def _tilted(source: Markov, tilts: Array) -> tuple[Array, ...]:
    leaving = source._moves.sum((1, 2))

    def climb(guess: Array, theta: Array) -> tuple[Array, tuple[Array, ...]]:
        growth, log_vector = source._tilt(theta, guess)
        moves = source._tilted_moves(theta, growth, log_vector)
        wanted = jnp.ones_like(leaving) if source._in_slots else leaving + growth - theta * source._rates[0]
        error = jnp.abs(moves.sum((1, 2)) - wanted).max() / jnp.maximum(wanted.max(), 1e-300)
        return jnp.where(error < _ROW_ERROR, log_vector, guess), (growth, log_vector, moves, error)

    return lax.scan(climb, jnp.zeros_like(leaving), tilts)[1]
