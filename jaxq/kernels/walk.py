"""The interface between a kind of input and the loops that run it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxq.errors import InputError
from jaxq.kernels.devices import FEW_ROWS
from jaxq.kernels.twist import Proposal
from jaxq.numerics.pytrees import Pytree
from jaxq.numerics.xla import on_cpu

MOST_CLOCKS, MOST_CLASSES = 35_000, 32
_FEW_CASES = 8


class Draw(NamedTuple):
    """A twisted draw in each lane, as the counts need it. It counts only where `is_taken`.

    If it is a period, `clock` says whose and `began` when.
    """

    row: Array
    hazard: Array
    is_taken: Array
    clock: Array | None = None
    began: Array | None = None


class Start(NamedTuple):
    """A walk at time 0: its state, its draws with one for each clock first, and S.

    `memo` is what `other_stats` will need to know of the start. It has lanes on its last axis. For a loss, the path
    stands for a rate of overflow: `overflow`, plus `calm` times the slope of S if that is positive.
    """

    state: Any
    draw: Draw
    height: Array
    memo: Any = ()
    overflow: Any = 0.0
    calm: Any = 1.0


class Bridge(NamedTuple):
    """The Brownian path of one step. `up` and `down` are each twice its variance times a standard exponential.

    `tick` is the time since the last regular tick if the step ends at one, and otherwise 0.
    """

    rise: Any
    up: Any
    down: Any
    tick: Any

    @property
    def highest(self) -> Array:
        return (self.rise + jnp.sqrt(self.rise**2 + self.up)) / 2

    @property
    def lowest(self) -> Array:
        return (self.rise - jnp.sqrt(self.rise**2 + self.down)) / 2


class Move(NamedTuple):
    """The state after an event, and what was drawn. S follows the `bridge` to the event, then makes the `jump`."""

    state: Any
    draws: list[Draw]
    jump: Array | None = None
    bridge: Bridge | None = None


class LanesFirst(NamedTuple):
    """Marks a large part of a state, in which each lane keeps its own entries together."""

    values: Array


class _Cases(NamedTuple):
    """What an event would draw in each case."""

    each: list[Any]


class Walk(Pytree):
    """A path S(t): a straight line from one event to the next, and perhaps a jump at the event.

    The state is a pytree with lanes on the last axis. A `proposal` of None means the true law.
    """

    @property
    def rows(self) -> int:
        """The number of laws whose hazards a twist treats apart."""
        return 0

    @property
    def param_count(self) -> int:
        """The number of other parameters that a twist has."""
        return 0

    @property
    def clocks(self) -> int:
        """The number of twisted periods that may run at once."""
        return 0

    @property
    def cases(self) -> int:
        """The number of ways in which an event may draw, such as from the law of each phase."""
        return 1

    @property
    def is_small(self) -> bool:
        """Whether an accelerator can take a step with no table to read or write."""
        return self.clocks <= FEW_ROWS and self.cases <= _FEW_CASES

    @property
    @abc.abstractmethod
    def draws_to_start(self) -> int: ...

    @property
    @abc.abstractmethod
    def draws_per_step(self) -> int: ...

    @abc.abstractmethod
    def start(self, exponentials: Float[Array, "draws lanes"], proposal: Proposal | None) -> Start:
        """The stationary state."""

    @abc.abstractmethod
    def ahead(self, state: Any) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
        """The time of the next event, and the slope of S until then."""

    @abc.abstractmethod
    def step(self, state: Any, variates: Any, proposal: Proposal | None, go: Bool[Array, " lanes"]) -> Move:
        """Passes the next event in the lanes that `go`, with one row of its `variates`."""

    def drawn(
        self, state: Any, case: Int[Array, " lanes"], exponentials: list[Array], proposal: Proposal | None
    ) -> Any:
        """What an event draws in that `case`. Of the `state` it may read only what never changes."""
        return exponentials

    def variates(self, state: Any, exponentials: list[Float[Array, "steps lanes"]], proposal: Proposal | None) -> Any:
        """All that a block of steps can draw beforehand.

        A table that is read between two steps keeps them from fusing. So an accelerator draws for every case at once.
        """
        if on_cpu() or self.cases > _FEW_CASES:
            return exponentials
        cases = [jnp.full(exponentials[0].shape[1], case, jnp.int32) for case in range(self.cases)]
        return _Cases(jax.vmap(lambda row: [self.drawn(state, case, row, proposal) for case in cases])(exponentials))

    def _chosen(self, state: Any, case: Array, variates: Any, proposal: Proposal | None) -> Any:
        """What is `drawn`, from one row of the `variates`."""
        if isinstance(variates, _Cases):
            return jax.tree.map(lambda *options: pick(case, list(options)), *variates.each)
        return self.drawn(state, case, variates, proposal)

    @property
    def switch_height(self) -> Any:
        """A twist may change when S first gets there. None if none does."""
        return None

    def switched(self, state: Any, time: Float[Array, " lanes"]) -> Any:
        """The state, given that S is at the `switch_height` by `time`: before the next event, or else infinite."""
        return state

    def seen_until(self, state: Any, time: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
        """The moment up to which the input decides S up to `time`."""
        return time

    def running(self, state: Any, is_first: Bool[Array, "clocks lanes"], age: Float[Array, "clocks lanes"]) -> Draw:
        """The period that each clock is in, with the hazard that it has outlived at `age`."""
        return no_draws(age.shape[1])

    def other_stats(self, state: Any, memo: Any, time: Float[Array, " lanes"]) -> Float[Array, "stats lanes"]:
        """The statistics up to `time` on which the parameters act."""
        return jnp.zeros((0, len(time)))

    def last_jump(self, state: Any, level: Float[Array, " lanes"]) -> tuple[Draw, Float[Array, " lanes"]] | None:
        """The draw that took S over `level` in one jump, and the least hazard that would have done so too."""
        return None

    def largest_jump(self, state: Any) -> Any:
        """For a walk whose score depends on it."""
        return 0.0

    @property
    def fits(self) -> bool:
        """Whether a batch has room for its clocks."""
        return self.clocks <= MOST_CLOCKS

    def check_size(self) -> None:
        if not self.fits:
            raise InputError(
                "traffic",
                f"following it event by event takes {self.clocks:,} clocks, one for each source or flow, and there "
                f"is room for {MOST_CLOCKS:,}",
                "Replace the smoothest classes by Constant traffic at their mean rate. Only estimate goes further, "
                "for an overflow that is rare in a steady FluidQueue of on/off sources and flows alone",
            )

    def is_overfull(self, state: Any) -> Any:
        """Whether a path needed more clocks than there are. It must then be run again on the `enlarged` walk."""
        return False

    def enlarged(self) -> Self:
        """The same paths from the same random numbers, with more clocks."""
        return self


def check_classes(kind: str, count: int) -> None:
    if count > MOST_CLASSES:
        cause = f"{count} classes are more than the {MOST_CLASSES} that can be simulated"
        raise InputError(kind, cause, "Replace the smoothest by Constant traffic at their mean rate, or use asymptotic")


def twisted(proposal: Proposal | None, exponential: Array, row: Array) -> Array:
    """The hazard H of a draw from `row`."""
    return exponential if proposal is None else proposal.hazard(exponential, row)


def no_draws(lanes: int) -> Draw:
    return Draw(*(jnp.zeros((0, lanes), kind) for kind in (jnp.int32, jnp.float32, jnp.bool_)))


def stacked(draws: list[Draw]) -> Draw:
    """Draws of shape (lanes,) or (count, lanes), one below the other."""
    return Draw(*(jnp.vstack(parts) for parts in zip(*(draw[:3] for draw in draws), strict=True)))


def pick(index: Array, options: list[Array]) -> Array:
    """`options[index]` in each lane. A chain of selects vectorises, where a gather does not."""
    chosen = options[0]
    for position, option in enumerate(options[1:], start=1):
        chosen = jnp.where(index == position, option, chosen)
    return chosen


def where(go: Array, new: Any, old: Any) -> Any:
    """Lane by lane, for pytrees."""
    return jax.tree.map(lambda new, old: jnp.where(jnp.broadcast_to(go, old.shape), new, old), new, old)


def lanes_first(state: Any) -> Any:
    return _moved(state, -1, 0)


def lanes_last(state: Any) -> Any:
    return _moved(state, 0, -1)


def lane_of(state: Any, lane: Array) -> Any:
    """A state with only that lane."""
    return _by_leaf(lambda axis, leaf: lax.dynamic_index_in_dim(leaf, lane, axis, allow_negative_indices=False), state)


def with_lane(state: Any, lane: Array, one: Any) -> Any:
    def put(axis: int, leaf: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(leaf, new, lane, axis, allow_negative_indices=False)

    return _by_leaf(put, state, one)


def _moved(state: Any, source: int, destination: int) -> Any:
    return jax.tree.map(
        lambda leaf: leaf if _is_marked(leaf) else jnp.moveaxis(leaf, source, destination), state, is_leaf=_is_marked
    )


def _by_leaf(function: Callable[..., Array], *states: Any) -> Any:
    """`function` gets the axis of the lanes, and then the leaves."""

    def apply(*leaves: Any) -> Any:
        if _is_marked(leaves[0]):
            return LanesFirst(function(0, *(leaf.values for leaf in leaves)))
        return function(leaves[0].ndim - 1, *leaves)

    return jax.tree.map(apply, *states, is_leaf=_is_marked)


def _is_marked(node: Any) -> bool:
    return isinstance(node, LanesFirst)
