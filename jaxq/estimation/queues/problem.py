"""Every measure is one exit problem for the walk S(t), input minus capacity over the last t units of time:

P(Q ≥ x) with buffer B = P(S reaches x before it falls below x − B).
"""

import abc
import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxq.errors import InputError
from jaxq.estimation.modes.components import Leeway, mixture_for
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.modes.search import Candidate, Scales, grid_for, likeliest_modes, rise_for
from jaxq.estimation.modes.shares import by_duration, chances, windows_of
from jaxq.estimation.proposals.family import ProposalFamily
from jaxq.estimation.proposals.mixture import MixtureProposal, untwisted
from jaxq.estimation.queues.batches import Batches, Request, WalkBatches
from jaxq.kernels.accumulators import Hits, WeightMoments
from jaxq.kernels.ahead import begin_compiling
from jaxq.kernels.devices import lane_count
from jaxq.kernels.loop import BATCH
from jaxq.kernels.passages import DeviceWalk, Ends, Goal, Passage, Twists
from jaxq.kernels.twist import coefficient_tables, twist_tables
from jaxq.kernels.walk import Walk
from jaxq.machines import executors
from jaxq.machines.cores import core_count, is_on_a_core
from jaxq.model import Distribution
from jaxq.numerics.tracing import as_real, numbers_for
from jaxq.packing import PickledByFields

# How far a true probability may be above the rough one of the search.
_UNDERRATED = 100.0


class Barriers(NamedTuple):
    """A path succeeds if it rises to `level`, having sunk further than `shallowest` but not further than `depth`."""

    level: float
    depth: float
    shallowest: float = -math.inf


class Row(NamedTuple):
    """What a row of a walk draws from: `law`, or its excess law."""

    law: Distribution
    is_excess: bool = False


class Ties(NamedTuple):
    """Moves a boundary off the values that S can take exactly, so that rounding cannot decide on which side they are.

    With `strict`, S at a level has not passed it. S lives on multiples of `span`, if that is given.
    """

    strict: bool
    slack: float
    span: float | None = None

    def boundary(self, height: Any) -> Any:
        side = 1.0 if self.strict else -1.0
        if self.span is None:
            return height * (1 + side * numbers_for(height).sign(height) * 1e-12) + side * self.slack
        return side * self.span * (np.floor(side * height / self.span + 1e-9) + 0.5)


@dataclasses.dataclass(kw_only=True)
class Problem(PickledByFields, abc.ABC):
    """For each of `all_barriers`, by rising level, the answer is the mean score of the paths that succeed there."""

    # Its name in a checkpoint.
    stored_as: ClassVar[str]

    family: ProposalFamily
    all_barriers: tuple[Barriers, ...]
    ties: Ties

    @abc.abstractmethod
    def nominal(self) -> MixtureProposal:
        """The true law."""

    @abc.abstractmethod
    def batches(self, request: Request) -> Batches:
        """What draws its paths."""

    def classifier(self, labels: MixtureProposal) -> Callable[[np.ndarray], Float[np.ndarray, "paths components"]]:
        """From the examples of a batch, how much of each belongs to each of the `labels`."""
        return functools.partial(chances, coefficients=labels.coefficients(self.family))


@dataclasses.dataclass(kw_only=True)
class WalkProblem(Problem):
    """Its paths are followed event by event.

    The `walk` is replaced by a larger one if a path outgrows it. When that happens depends on the threads, so the cost
    of starting a path is counted from its `first_clocks`.
    """

    walk: Walk
    first_clocks: int = 0
    _latest: tuple[MixtureProposal, float, Twists] | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        self.first_clocks = self.first_clocks or max(self.walk.clocks, 1)

    @property
    def together(self) -> int:
        """How many batches one device takes at once."""
        return max(lane_count(self.first_clocks) // BATCH, 1)

    def batches(self, request: Request) -> Batches:
        self.walk.check_size()
        if compiling := self.begin_compiling():
            concurrent.futures.wait([compiling])
        drawn = WalkBatches(self, request)
        return Batches(drawn, self.together * jax.local_device_count(), drawn.room)

    def begin_compiling(self) -> concurrent.futures.Future[Any] | None:
        """The future of that, if this process draws the batches, and has a core to spare."""
        is_alone = self.together * jax.local_device_count() == 1 and not (is_on_a_core() or executors.is_in_use())
        if not (is_alone and core_count() > 1 and self.walk.fits):
            return None

        walk = self.on_device(self.walk, self.all_barriers[-1])
        first = Passage(np.zeros((1, 2), np.uint32), np.zeros(BATCH, np.int32), Goal(True, 0.0, 0.0))
        return begin_compiling(walk, lambda: walk.arguments(self.twists(self.nominal(), 0.0), [first], None, 0.0))

    def twists(self, mixture: MixtureProposal, depth: float) -> Twists:
        """For paths that sink no further than `depth`. The latest are kept, since rounds often share a mixture."""
        if not ((latest := self._latest) and latest[0] is mixture and latest[1] == depth):
            self._latest = latest = mixture, depth, self._twists(mixture, depth)
        return latest[2]

    def _twists(self, mixture: MixtureProposal, depth: float) -> Twists:
        tops, floors = mixture.reach[:, 0], self.ties.boundary(-np.minimum(mixture.reach[:, 1], depth))
        coefficients = coefficient_tables(mixture.coefficients(self.family), tops, floors, self.walk.rows)
        return Twists(twist_tables(mixture.factors, mixture.params), coefficients).with_room()

    @property
    def scores_overflow(self) -> bool:
        """Whether a path's score is in proportion to its overflow."""
        return False

    @abc.abstractmethod
    def log_score(self, level: float, paths: Ends) -> Float[np.ndarray, " paths"]:
        """The log of each path's value, if it has just reached `level`."""

    def walk_for(self, walk: Walk, barriers: Barriers) -> Walk:
        """`walk` with whatever depends on the barriers. Such a problem has only one level."""
        return walk

    def on_device(self, walk: Walk, barriers: Barriers) -> DeviceWalk:
        """What `walk_for` gives, copied there once for all the rounds."""
        if (key := (walk.clocks, barriers)) not in self._on_device:
            self._on_device[key] = DeviceWalk(self.walk_for(walk, barriers))
        return self._on_device[key]

    @functools.cached_property
    def _on_device(self) -> dict[tuple[int, Barriers], DeviceWalk]:
        return {}

    def traced(self, queue: Any, measure: Any) -> "WalkProblem":
        """For a traced question of the same structure, with what `walk_for` adds already in its `walk`.

        Only that, its `family` and its `log_score` follow the question. A proposal for this one also serves it.
        """
        raise InputError("method", "its paths cannot be drawn for a traced queue", 'Use "hazard_twist"')

    def nominal(self) -> MixtureProposal:
        return untwisted(self.walk.rows, self.family)

    def stop(self, level: float) -> float:
        """The height at which a path has reached `level`."""
        return as_real(self.ties.boundary(level))

    def traits(self, level: float, paths: Ends, hits: Hits, examples: Any) -> Any:
        """What tells the modes of a few paths of each batch. By default, its `examples` from the kernel."""
        return examples

    def classifier(self, labels: MixtureProposal) -> Callable[[np.ndarray], np.ndarray]:
        by_stats, windows = super().classifier(labels), windows_of(labels.modes)
        if self.all_barriers[-1].depth > 0:
            # A path that may sink first takes longer than its climb.
            return lambda examples: by_stats(examples[:, :-1])
        return lambda examples: by_duration(by_stats(examples[:, :-1]), examples[:, -1], windows)


class Tilt(NamedTuple):
    """An exponential tilt, under which no path's weight exceeds e^(log_ceiling − theta · level)."""

    problem: WalkProblem
    proposal: MixtureProposal
    theta: float
    log_ceiling: float


@dataclasses.dataclass(kw_only=True)
class TunableProblem(WalkProblem):
    """A problem for the general hazard twist.

    Attributes:
        burst: The work in one typical burst. Tuning starts from a level of this size.
        dip: How far S commonly sinks between bursts.
        log_shape: A formula for log P(Q > level) with an infinite buffer. Only its ratios are relied on.
        is_regenerative: Whether a path that has sunk by d faces just the same problem with the level raised by d.
        horizon: The time by which the level must be reached.
        sinking: The mean rate at which S falls.
        least_time: The time before which the level cannot be reached.
        rows: The law of each row of the walk.
        log_factor: What every path's score has in common.
        scales: Those of the search for modes.
        variance: About that of S in a unit of time.
        shortest_time: That of one typical burst or step.
        pilots: What tuning has found for some barriers, in case the time runs out.
    """

    burst: float
    dip: float
    log_shape: Callable[[float], float]
    is_regenerative: bool
    horizon: float
    sinking: float
    least_time: float = 0.0
    rows: tuple[Row, ...]
    log_factor: Any
    scales: Scales
    variance: float
    shortest_time: float
    pilots: dict[Barriers, list[WeightMoments]] = dataclasses.field(default_factory=dict, init=False)
    _modes: dict[Any, list[Candidate]] = dataclasses.field(default_factory=dict, init=False)
    _mixtures: dict[Barriers, MixtureProposal] = dataclasses.field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """A worker only draws batches. Without what tuning has found, it also knows the problem again."""
        return super().__getstate__() | {"log_shape": None}

    @property
    def deepest_sink(self) -> float:
        """About how far S can sink before the horizon."""
        return max(self.sinking, 0.0) * self.horizon if self.horizon < math.inf else math.inf

    @property
    def has_coarse_twists(self) -> bool:
        """Whether its twists can only roughly follow a mode."""
        return False

    @property
    def left_out(self) -> float:
        """The likely share of the answer that is in regimes for which it has no room."""
        return 0.0

    def horizon_for(self, barriers: Barriers) -> float:
        """A lower level, as tuning uses, gets less time in proportion. Its paths then need the same drift."""
        top = self.all_barriers[-1].level
        return self.horizon * (barriers.level / top if top and self.horizon < math.inf else 1.0)

    @abc.abstractmethod
    def initial(self) -> MixtureProposal:
        """A twist under which a level of one burst is not rare."""

    @abc.abstractmethod
    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        """Those of each class of its input."""

    @abc.abstractmethod
    def component(self, allocations: Sequence[Allocation], window: Window, *, must_start_high: bool) -> MixtureProposal:
        """For one timing of a mode, with an allocation for each class."""

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        """How much the rare regimes that are under way add to the mean rate at time 0. A jump's has no end."""
        return math.inf

    @property
    def parts(self) -> Sequence[Any]:
        """The parts of its input, in the order in which the user gave them."""
        return ()

    def modes(self, barriers: Barriers) -> list[Candidate]:
        rise, scales = rise_for(barriers.level + max(barriers.shallowest, 0.0), self.burst), self._scales_for(barriers)
        if (rise, scales) not in self._modes:
            grid = grid_for(rise, scales)
            self._modes[rise, scales] = likeliest_modes(self.regimes(grid), grid, scales.drain, self.parts)
        return self._modes[rise, scales]

    def roughly_beyond(self, level: float, depth: float) -> float:
        """What the paths that sink below `depth` add, by the modes of a rise that much higher."""
        return sum(mode.rough for mode in self.modes(Barriers(level, math.inf, depth)))

    def most_beyond(self, level: float, depth: float) -> float:
        """The same, generously."""
        return _UNDERRATED * self.roughly_beyond(level, depth) or math.inf

    def runs_beyond(self, level: float, depth: float) -> float:
        """Roughly, what those paths add through modes that rest on runs."""
        return sum(mode.rough for mode in self.modes(Barriers(level, math.inf, depth)) if mode.has_runs)

    def defensive_mixture(self, barriers: Barriers) -> MixtureProposal:
        """Components for every mode that the search finds, so that tuning cannot overlook one."""
        if barriers not in self._mixtures:
            modes = self.modes(barriers)
            self._mixtures[barriers] = self.components_for(modes, barriers) if modes else self.initial()
        return self._mixtures[barriers]

    def narrowed(self, mixture: MixtureProposal) -> MixtureProposal:
        """With the starts that can succeed in this problem, and few others. A nearby one may need more."""
        return mixture

    def components_for(self, modes: Sequence[Candidate], barriers: Barriers) -> MixtureProposal:
        scales = self._scales_for(barriers)
        leeway = Leeway(barriers.depth, barriers.shallowest > 0, scales, self.variance, self.shortest_time, self.lead)
        return mixture_for(modes, leeway, functools.partial(self.component, must_start_high=barriers.depth == 0))

    def _scales_for(self, barriers: Barriers) -> Scales:
        least_time = self.least_time * barriers.level / (self.all_barriers[-1].level or 1.0)
        return self.scales._replace(least_time=least_time, horizon=self.horizon_for(barriers))

    @functools.cached_property
    def exact_tilt(self) -> Tilt | None:
        """The same question under Siegmund's exponential tilt, if there is one."""
        return None
