"""For overflows that take so many packets or jobs that the small ones are as good as noise."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxq.estimation.methods.base import Task
from jaxq.estimation.methods.stratified import HazardTwist
from jaxq.estimation.modes.search import TILT_STEP, Candidate
from jaxq.estimation.sources.small_jumps import Steps

# A path with noise has about so many steps, which each cost more. An approximation must gain this factor on it.
_NOISE_STEPS, _LEAST_GAIN = 300, 5
_SMALLER = 0.8
# A path in ten has a jump that falls short, of about half the level.
_SHORT = 0.05
# The most of the standard error that the bias may take. It doubles the paths.
_OF_THE_ERROR = 0.7


class Cutoff(NamedTuple):
    """Jumps up to this `size` become noise. The `cost` is in steps to a path, with the paths that the `bias` adds."""

    cost: float
    size: float
    bias: float


class JumpDiffusionTwist(HazardTwist):
    name = "jump_diffusion"
    needs = "a steady Lindley queue or link with Poisson jumps, and a level of so many jumps that their bias is small"
    shares_paths = False

    def __init__(self, task: Task) -> None:
        cutoff = task.cached(_cutoff_for)
        super().__init__(dataclasses.replace(task, cutoff=cutoff.size).with_bias(cutoff.bias))

    @classmethod
    def applies(cls, task: Task) -> bool:
        return task.cached(_cutoff_for) is not None

    @classmethod
    def is_preferred(cls, task: Task) -> bool:
        if not task.spec.steps or task.run.is_of_version_1:
            return False
        events = _duration(task) * max(float(own.jumps.rate) for own in task.spec.steps)
        if events < _LEAST_GAIN * _NOISE_STEPS or not (cutoff := task.cached(_cutoff_for)):
            return False
        return events > _LEAST_GAIN * cutoff.cost


def _duration(task: Task) -> float:
    """About that of a path. Large jumps take no time, but S may sink before them, or after one that fell short."""
    top = task.all_barriers[-1]
    waiting = (min(top.depth, top.level) + _SHORT * top.level) / max(task.problem.sinking, 1e-300)
    return sum(
        own.importance * (waiting if own.has_large_jumps else own.window.time) for own in task.problem.modes(top)
    )


def _cutoff_for(task: Task) -> Cutoff | None:
    """The cheapest, for the top level."""
    steps, top, error = task.spec.steps, task.all_barriers[-1], task.rule.relative_std_error
    # Noise is at the top of a buffer for no time at all, though it loses work there.
    distance = top.level if task.spec.measure._is_loss else min(top.level, top.depth)
    if not (steps and distance and (modes := task.problem.modes(top))):
        return None
    chance = min(sum(own.rough for own in modes), max(task.formula(), 1e-30), 1.0) + 1e-300
    slope = max((3 - math.log(chance)) / distance, sum(own.importance * own.window.theta for own in modes))
    size, time = 1 / slope, _duration(task)
    found: list[Cutoff] = []
    while size > 2 * max(min(float(own.jumps.size.mean) for own in steps), steps[0].centre):
        cost = _NOISE_STEPS + time * sum(own.rate_above(size) for own in steps)
        if found and cost >= min(found).cost:
            break
        if (bias := _bias(steps, size, distance, slope, modes)) <= _OF_THE_ERROR * error:
            found.append(Cutoff(cost / (1 - (bias / error) ** 2), size, bias))
        size *= _SMALLER
    return min(found, default=None)


def _bias(steps: Sequence[Steps], size: float, distance: float, slope: float, modes: Sequence[Candidate]) -> float:
    """The log of the answer falls by at most the `slope` for each unit of the level.

    Noise does not overshoot a boundary, as a walk does by about its third moment over thrice its second (Siegmund,
    1979). And each higher cumulant that it lacks counts θⁿ / n! throughout the window of a mode.
    """
    if not (variance := sum(own.moment(2, size) for own in steps)) > 0:
        return math.inf
    overshoot = sum(own.moment(3, size, signed=False) for own in steps) / (3 * variance)
    third, fourth = (sum(own.moment(power, size) for own in steps) for power in (3, 4))
    if steps[0].centre:
        # Work and drain come together, which independent jumps do not.
        work, drain = (own.jumps.mean_rate for own in steps)
        third += 3 * float(work + drain) * steps[1].moment(2, distance)
    tilts = (max(TILT_STEP * own.window.theta, 3 / distance) for own in modes)
    return slope * overshoot + sum(
        own.importance * own.window.time * (abs(third) * theta**3 / 6 + fourth * theta**4 / 24)
        for own, theta in zip(modes, tilts, strict=True)
    )
