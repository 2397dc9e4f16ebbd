"""One typical path of an overflow mode, to draw."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxq.estimation.methods.base import Task
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.queues.problem import Barriers
from jaxq.kernels import passages
from jaxq.kernels.loop import BATCH, Batch
from jaxq.kernels.passages import LEFT_OUT, Goal, Passage
from jaxq.kernels.twist import draw_counts
from jaxq.kernels.walk import lanes_last
from jaxq.model import Mode

_POINTS = 120


class OverflowPath(NamedTuple):
    """The backlog from when the queue was last empty, until it reaches the `level` at time 0."""

    time: np.ndarray
    backlog: np.ndarray
    level: float


def typical_path(task: Task, mode: Mode) -> OverflowPath | None:
    """The path of median length among one batch of the mode's component. None if none overflows, or none fits.

    The walk runs backwards from the overflow, so the backlog is the level less its height.
    """
    problem, (level, depth, _) = task.problem, task.all_barriers[-1]
    barriers = Barriers(level, min(depth, max(level / 4, problem.dip)))
    if not (level and problem.walk.fits and (modes := problem.modes(barriers))):
        return None
    chosen = next((own for own in modes if own.mode(0.0)._group == mode._group), modes[0])
    mixture, keys = problem.components_for([chosen], barriers).only(np.arange(1)), task.run.key(task.run.keys_used)
    ((hits,),) = sample(problem, [barriers], mixture, 1, task.run, stats=True)
    if hits.paths is None or hits.stats is None or not len(hits.paths):
        return None
    order = np.lexsort((hits.log_values, draw_counts(hits.stats, problem.walk.rows)))
    sums = np.cumsum(np.exp(hits.log_values[order] - hits.log_values.max()))
    path = int(hits.paths[order[np.searchsorted(sums, sums[-1] / 2)]])
    walk, twists = problem.on_device(problem.walk, barriers), problem.twists(mixture, math.inf)
    keys = np.tile(keys, (problem.together * jax.local_device_count(), 1))
    size, points = len(keys) * BATCH, []
    twist = np.where(np.arange(size) == path, 0, LEFT_OUT).astype(np.int32)

    def advanced(batch: Batch | None, height: float, steps: float) -> tuple[Batch, bool]:
        passage = Passage(keys, twist, Goal(batch is None, level, height))
        progress = passages.run(*walk.arguments(twists, [passage], batch, steps))
        return progress.batch, bool(np.asarray(progress.done).all())

    batch, _ = advanced(None, -math.inf, 0.0)
    # The same key repeats the path. It pauses at each of some heights, and in between ever less often.
    for height in np.linspace(0, problem.stop(level), _POINTS // 4)[1:]:
        has_left = False
        while not has_left:
            points.append([float(batch.position.time[path]), float(batch.position.height[path])])
            batch, has_left = advanced(batch, height, 1.0 + float(batch.position.steps[path]) / 2)
    time, height = float(batch.position.time[path]), float(batch.position.height[path])
    slope = float(np.broadcast_to(walk.walk.ahead(lanes_last(batch.position.walk))[1], size)[path])
    last = time + (level - height) / slope if slope > 0 and height < level else time
    times, heights = np.array([[0.0, 0.0], *points, [time, height], [last, level]])[::-1].T
    return OverflowPath(-times, np.maximum(level - heights, 0.0), level)
