"""Starts, runs and weighs several batches in one call. With short paths, separate calls would double the time.

A passage takes one batch to one level. That to a higher level goes on from where the one before it ended.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels import loop, weighing
from jaxq.kernels.accumulators import picked
from jaxq.kernels.devices import kernel, padded, resident, unread
from jaxq.kernels.loop import BATCH, Batch
from jaxq.kernels.queues.augmented import KILLING_JUMP
from jaxq.kernels.twist import Coefficients, TwistTables
from jaxq.kernels.walk import Walk
from jaxq.kernels.weighing import Outcome, Statistics
from jaxq.numerics.compiling import form_of
from jaxq.numerics.xla import as_one_loop, keep_freed_memory, on_cpu

# The twist of a path that is to stay where it starts.
LEFT_OUT = -1
# A curve for a link with a few classes draws from several hundred.
_TWISTS_ROOM = 1024
# Its shapes and its code come from one trace.
_start = jax.jit(loop.start)
_shapes: dict[Any, Batch] = {}


def room() -> int:
    """The most passages in one call. An accelerator's lanes hold many batches already."""
    return 8 if on_cpu() and jax.local_device_count() == 1 else 1


class Twists(NamedTuple):
    """A mixture, in the forms that draw its paths and that weigh them."""

    tables: TwistTables
    coefficients: Coefficients

    def with_room(self) -> "Twists":
        """Ready for many calls, in shapes that another number of twists seldom changes."""
        room = (used := len(self.tables.params)) + -used % _TWISTS_ROOM
        return jax.tree.map(lambda leaf: padded(leaf, len(leaf) * room // used) if leaf.ndim else leaf, self)


class Goal(NamedTuple):
    """Of a passage. It `is_fresh` if it starts its batch.

    Paths have reached the `level` at the height `stop`. Those whose lowest point is from `deepest` to `shallowest` may
    be examples, by their weight, and by their overflow too if it `is_loss`.
    """

    is_fresh: Any
    level: Any
    stop: Any
    deepest: Any = -np.inf
    shallowest: Any = np.inf
    is_loss: Any = False


class Passage(NamedTuple):
    """For the batches that all the devices take at once: a key for each, and a twist for each path."""

    keys: np.ndarray
    twist: np.ndarray
    goal: Goal


class Ends(NamedTuple):
    """For each path: its `Outcome`, and what its score may depend on."""

    lowest: Any
    log_density: Any
    steps: Any
    overflow: Any
    time: Any
    height: Any
    largest_jump: Any

    @classmethod
    def of(cls, walk: Walk, batch: Batch, outcome: Outcome) -> "Ends":
        state, time, height, _, _, steps = batch.position
        return cls(*outcome[:2], steps, batch.overflow, time, height, walk.largest_jump(state) + 0 * time)


class Progress(NamedTuple):
    """Each device is on the first axis.

    Attributes:
        done: How many passages are finished. If any are left, the next has begun.
        ends: The `Ends` of each passage, as the rows of one array.
        examples: For some paths of each passage and batch, their statistics and then their duration.
        batch: As the last passage left it.
        stats: Those of the last passage.
    """

    done: Array
    ends: Array
    examples: Array
    batch: Batch
    stats: Statistics


class DeviceWalk:
    """A walk, ready for many calls of `run`."""

    def __init__(self, walk: Walk) -> None:
        self.walk, self.form = resident(walk), form_of(walk)
        self._unread: Batch | None = None
        keep_freed_memory()

    def arguments(
        self, twists: Twists, passages: Sequence[Passage], batch: Batch | None, most_steps: float
    ) -> tuple[Any, ...]:
        """For at most the `room` of a call. The `batch` is what the first passage goes on from, unless it is fresh."""
        rows, devices = [*passages, *[passages[-1]] * (room() - len(passages))], jax.local_device_count()
        keys, twist, goals = (np.array(own) for own in zip(*rows, strict=True))
        keys, twist = (own.reshape(len(rows), devices, -1, *own.shape[2:]).swapaxes(0, 1) for own in (keys, twist))
        if self._unread is None:
            if (form := (self.form, twist.shape, on_cpu())) not in _shapes:
                _shapes[form] = jax.eval_shape(_start, self.walk, twists.tables, keys[0, 0], twist[0, 0])
            self._unread = unread(_shapes[form])
        count, batch = np.int32(len(passages)), batch or self._unread
        return self.walk, twists, keys, twist, goals.astype(float), count, batch, np.float64(most_steps)


@kernel(split=("keys", "twist", "batch"))
def run(
    walk: Walk, twists: Twists, keys: Array, twist: Array, goals: Array, count: Array, batch: Batch, most_steps: Array
) -> Progress:
    """The first `count` passages, or as many as about `most_steps` lane-steps allow. An overfull walk stops it too.

    Args:
        walk: The walk.
        twists: The mixture.
        keys: By device, passage and batch.
        twist: By device, passage and path.
        goals: A row for each passage.
        count: How many of the rows are meant.
        batch: What the first passage goes on from. If that is fresh, only the shapes matter.
        most_steps: For each device.
    """

    @jax.jit
    def passage(index: Array, batch: Batch, most_steps: Array) -> tuple[Any, ...]:
        own_keys, own, goal = keys[0, index], twist[0, index], Goal(*goals[index])
        is_due, own = own != LEFT_OUT, jnp.maximum(own, 0)

        def started(trip: Array, _: Batch) -> Batch:
            # The trip is 0. Without it XLA would move the start out of the loop.
            return _start(walk, twists.tables, own_keys + trip.astype(jnp.uint32), own + trip)

        # A loop of one trip or none works in place, where a branch would copy.
        batch = lax.fori_loop(np.int32(0), goal.is_fresh.astype(jnp.int32), started, batch)
        top, floor = twists.coefficients.reach(own)
        level = jnp.where(is_due & (top >= goal.level), goal.stop, -jnp.inf)
        floor = jnp.maximum(floor, -KILLING_JUMP / 2)
        batch, has_left, spent = loop.advance(walk, twists.tables, own_keys, batch, level, floor, most_steps)
        is_done = has_left.all() & ~jnp.asarray(walk.is_overfull(batch.position.walk))
        # A long batch takes many calls, and is weighed only in the last.
        level = jnp.where(is_done, level, -jnp.inf)
        outcome = weighing.outcome(walk, twists.coefficients, batch, level, floor, goal.level)
        ends = Ends.of(walk, batch, outcome)
        examples = as_one_loop(_examples, goal, ends.overflow, outcome)
        return is_done, spent, jnp.stack(ends), examples, batch, outcome.stats

    def add(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        before, _, left = carry
        is_done, spent, ends, examples, batch, stats = passage(index := before.done[0], before.batch, left)
        ends, examples = (
            lax.dynamic_update_index_in_dim(old, new[None], index, 1, allow_negative_indices=False)
            for old, new in ((before.ends, ends), (before.examples, examples))
        )
        return Progress(before.done + is_done, ends, examples, batch, stats), is_done, left - spent

    done = jnp.zeros(1, jnp.int32)
    _, _, *each, _, stats = jax.eval_shape(passage, done[0], batch, most_steps)
    ends, examples = (jnp.zeros((1, len(goals), *own.shape)) for own in each)
    first = Progress(done, ends, examples, batch, jax.tree.map(jnp.zeros_like, stats)), jnp.asarray(True), most_steps
    return lax.while_loop(lambda carry: carry[1] & (carry[0].done[0] < count), add, first)[0]


def _examples(goal: Goal, overflow: Array, outcome: Outcome) -> Array:
    is_hit = (outcome.lowest >= goal.deepest) & (outcome.lowest < goal.shallowest)
    log_values = jnp.log(jnp.where(goal.is_loss > 0, overflow, 1.0)) - outcome.log_density
    paths = jax.vmap(picked)(jnp.where(is_hit, log_values, -jnp.inf).reshape(-1, BATCH))
    paths += BATCH * jnp.arange(len(paths))[:, None]
    return jnp.concatenate([outcome.stats.rows(paths), outcome.duration[paths][..., None]], axis=-1)
