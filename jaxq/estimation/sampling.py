"""Draws batches of paths from a mixture of twists, on every core and host, and weighs the ones that succeed."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.problem import Corridor, Problem
from jaxq.estimation.run import OutOfTime, Run
from jaxq.estimation.twists import Twists
from jaxq.kernels import passage
from jaxq.kernels.course import PLUNGE
from jaxq.kernels.devices import lane_count
from jaxq.kernels.twist import TwistTables, twist_tables
from jaxq.kernels.walk import Walk
from jaxq.machines.cores import stop_if_abandoned
from jaxq.machines.hosts import on_every_host

# Steps between two looks at the clock: a few tenths of a second.
_STEPS_PER_CALL = 2e6


class _Overfull(Exception):
    """A path needed more clocks than its walk has."""


class Hits(NamedTuple):
    """The paths that succeeded in one corridor: the log of score times weight, and the lowest height on the way."""

    paths: np.ndarray
    log_values: np.ndarray
    lowest: np.ndarray
    features: np.ndarray | None = None

    def of_batch(self, place: int) -> "Hits":
        own = slice(*np.searchsorted(self.paths, [place * passage.BATCH, (place + 1) * passage.BATCH]))
        features = None if self.features is None else self.features[own]
        return Hits(self.paths[own] % passage.BATCH, self.log_values[own], self.lowest[own], features)


def sample(
    problem: Problem, corridors: Sequence[Corridor], twists: Twists, batches: int, run: Run, *, features: bool = False
) -> Iterator[list[Hits]]:
    """Batches in a fixed order. One counts only if all its paths finish: it is the long ones that overflow."""
    tables = jax.device_put(twist_tables(twists.factors, twists.settings))
    coefficients = twists.coefficients(problem.dials)
    together = max(lane_count(problem.first_clocks) // passage.BATCH, 1) * jax.local_device_count()
    first, topic = run.keys_used, run.name_for(batches, together)

    def in_full(numbers: range) -> list[tuple[list[Hits], int]] | None:
        keys = np.array([run.key(numbers[0] + place) for place in range(together)])
        while True:
            walk = problem.walk
            load = _Load(problem.walk_for(walk, corridors[-1]), tables, coefficients, keys, len(numbers), run)
            try:
                return _weighed(problem, corridors, twists, load, features)
            except _Overfull:
                # The same key gives the same paths, so running out of room biases nothing.
                problem.walk = max(problem.walk, walk.enlarged(), key=lambda walk: walk.clocks)
            except OutOfTime:
                return None

    loads = (range(own, min(own + together, first + batches)) for own in range(first, first + batches, together))
    for results in on_every_host(topic, in_full, loads):
        if results is None:
            raise OutOfTime
        for found, steps in results:
            run.keys_used, run.steps = run.keys_used + 1, run.steps + steps
            yield [Hits(*hits) for hits in found]


class _Load(NamedTuple):
    """The batches that the devices run in one call. Only the first few may be `wanted`."""

    walk: Walk
    tables: TwistTables
    coefficients: np.ndarray
    keys: np.ndarray
    wanted: int
    run: Run

    def finished(self, batch: passage.Batch, level: np.ndarray, floor: np.ndarray) -> passage.Batch:
        has_left: Any = False
        while not self.walk.is_overfull(batch.position.walk):
            if np.all(np.asarray(has_left)):
                return batch
            self.check_time()
            steps = _STEPS_PER_CALL * len(self.keys) / jax.local_device_count()
            batch, has_left, _ = passage.advance(self.walk, self.tables, self.keys, batch, level, floor, steps)
        raise _Overfull

    def check_time(self) -> None:
        stop_if_abandoned()
        if self.run.is_over():
            raise OutOfTime


def _weighed(
    problem: Problem, corridors: Sequence[Corridor], twists: Twists, load: _Load, with_features: bool
) -> list[tuple[list[Hits], int]]:
    """For each batch, its hits in each corridor and its steps. Paths pause at each level, to be weighed there."""
    load.check_time()
    walk, coefficients = load.walk, load.coefficients
    choices = [np.random.default_rng(key).choice(len(twists), passage.BATCH, p=twists.shares) for key in load.keys]
    twist = np.concatenate(choices).astype(np.int32)
    is_wanted = np.arange(len(twist)) < load.wanted * passage.BATCH
    twist_floors = problem.ties.boundary(-np.minimum(twists.reach[:, 1], max(corridor.depth for corridor in corridors)))
    batch, floor = passage.start(walk, load.tables, load.keys, twist), np.maximum(twist_floors[twist], -PLUNGE / 2)
    found, last_stop = [], None
    for corridor in corridors:
        goes_as_high = twists.reach[:, 0] >= corridor.level
        is_due = goes_as_high[twist] & is_wanted
        if (stop := problem.stop(corridor.level)) != last_stop:
            level, last_stop = np.where(is_due, stop, -np.inf), stop
            batch = load.finished(batch, level, floor)
            outcome = passage.outcome(walk, batch, level, floor)
        lowest, log_scores = _lowest_on_the_way(batch.position, stop), problem.log_score(corridor.level, batch)
        deepest, shallowest = problem.ties.boundary(-np.array([corridor.depth, corridor.shallowest]))
        is_hit = np.asarray(outcome.reached) & is_due & (lowest >= floor.clip(deepest)) & (lowest < shallowest)
        hits = np.flatnonzero(is_hit & (log_scores > -np.inf))
        # A twist that would have given a path up could not have drawn it.
        log_density = outcome.features.log_density(coefficients, np.where(goes_as_high, twist_floors, np.inf), lowest)
        if not np.isfinite(log_values := log_scores[hits] - log_density[hits]).all():
            raise InputError("queue", "a path's weight is beyond the range of a float", "State it in units nearer to 1")
        found.append(Hits(hits, log_values, lowest[hits], outcome.features.rows(hits) if with_features else None))
    steps = np.asarray(batch.position.steps).reshape(-1, passage.BATCH).sum(1) + passage.BATCH * problem.first_clocks
    return [([hits.of_batch(place) for hits in found], int(steps[place])) for place in range(load.wanted)]


def _lowest_on_the_way(position: passage.Position, stop: float) -> np.ndarray:
    """A path that has yet to slide up to the level passes through where it stands."""
    lowest, height, peak = (np.asarray(part) for part in (position.lowest, position.height, position.peak))
    return np.where(peak >= stop, lowest, np.minimum(lowest, height))
