"""The interface between a kind of input and the loops that run it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.kernels.twist import Proposal


class Draw(NamedTuple):
    """A random draw in each lane, as the tallies need it. If it is a period, `clock` says whose."""

    row: Array
    hazard: Array
    clock: Array | None = None


class Start(NamedTuple):
    """A walk at time 0: its state, its draws with one for each clock first, the heads of each coin, and S."""

    state: Any
    draw: Draw
    heads: Array
    height: Array


class Walk(eqx.Module):
    """Input minus capacity, S(t): a straight line from one event to the next, and perhaps a jump at the event.

    The state is a pytree with lanes on the last axis. A `proposal` of None means the true law.
    """

    @property
    @abc.abstractmethod
    def rows(self) -> int:
        """The number of laws that a twist treats apart."""

    @property
    @abc.abstractmethod
    def clocks(self) -> int:
        """The number of periods that run at once."""

    @property
    @abc.abstractmethod
    def draws_to_start(self) -> int: ...

    @property
    @abc.abstractmethod
    def draws_per_step(self) -> int: ...

    @abc.abstractmethod
    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        """The stationary state."""

    @abc.abstractmethod
    def ahead(self, state: Any) -> tuple[Array, Array]:
        """The time of the next event, and the slope of S until then."""

    @abc.abstractmethod
    def step(
        self, state: Any, exponentials: list[Array], proposal: Proposal | None, go: Array
    ) -> tuple[Any, Array, list[Draw]]:
        """Passes the next event in the lanes that `go`: the new state, the jump of S and what was drawn."""

    def running(self, state: Any, is_first: Array, age: Array) -> tuple[Array, Array]:
        """For the period that each clock is in, its row and the hazard that it has outlived at `age`."""
        return jnp.zeros(age.shape, jnp.int32), age

    def last_jump(self, state: Any, level: Array) -> tuple[Draw, Array] | None:
        """The draw that took S over `level` in one jump, and the least hazard that would have done so too."""
        return None


def twisted(proposal: Proposal | None, exponential: Array, row: Array) -> Array:
    """The hazard H of a draw from `row`."""
    return exponential if proposal is None else proposal.hazard(exponential, row)


def pick(index: Array, options: list[Array]) -> Array:
    """`options[index]` in each lane. A chain of selects vectorises, where a gather does not."""
    chosen = options[0]
    for position, option in enumerate(options[1:], start=1):
        chosen = jnp.where(index == position, option, chosen)
    return chosen
