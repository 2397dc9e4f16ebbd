"""What a tagged job finds in a pool, as a problem whose batches any estimator can draw."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxq.errors import InputError
from jaxq.estimation.methods.remainder import Remainder
from jaxq.estimation.modes.regimes import Allocation, Window
from jaxq.estimation.modes.search import Candidate
from jaxq.estimation.pools.search import ages_up_to, chosen_tilts, warm_up
from jaxq.estimation.pools.tilts import History, PoolTilt, usual_speed
from jaxq.estimation.proposals.family import NO_PARAMS
from jaxq.estimation.proposals.mixture import MixtureProposal, log_sum
from jaxq.estimation.queues.batches import Batches, Request
from jaxq.estimation.queues.problem import Barriers, Problem, Ties
from jaxq.kernels.accumulators import Hits, WeightMoments, picked
from jaxq.kernels.loop import BATCH
from jaxq.kernels.pools import twisted
from jaxq.kernels.pools.recursion import TIES, Laws, Servers
from jaxq.kernels.sampler import hazard_of, sampler
from jaxq.kernels.twist import BINS
from jaxq.model import ServerPool, TailKind
from jaxq.numerics.xla import on_cpu

MOST_JOBS = 2**20
# Shares go with this power of the rough probability, which can be far off.
_FLATTENING = 0.3


@dataclasses.dataclass(kw_only=True)
class PoolProblem(Problem):
    """Twist 0 is the true law. A path's `lowest` is minus the time for which the servers have all been busy.

    Attributes:
        stretch: The longest such time that the window has room for.
        ages: Where each of its spans begins.
        log_factors: For each twist, those of the gaps of each span and then of the sizes, by cell.
        first_factors: By how much each multiplies the mean number of jobs that begin the window.
        jobs: The most jobs that a twist expects in it.
        log_served: The log of the share of jobs that are served.
    """

    stored_as = "PoolProblem"

    pool: ServerPool
    measure: Any
    stretch: float
    ages: np.ndarray
    log_factors: Float[np.ndarray, "twists rows cells"]
    first_factors: Float[np.ndarray, " twists"]
    jobs: float
    modes: tuple[Candidate | None, ...]
    log_served: float = 0.0
    pilots: dict[Barriers, list[WeightMoments]] = dataclasses.field(default_factory=dict, init=False)

    def nominal(self) -> MixtureProposal:
        return self.defensive_mixture().only(np.arange(1))

    def defensive_mixture(self) -> MixtureProposal:
        """A component's one parameter is the number of its twist."""
        # An importance can underflow, and a share must have a log.
        count, importances = len(self.modes), np.array([own.importance if own else 0.0 for own in self.modes])
        shares = np.maximum(importances, 1e-60) ** _FLATTENING
        shares[0] = max(shares.mean(), 1e-9)
        params, reach = np.arange(count, dtype=float)[:, None], np.full((count, 2), np.inf)
        return MixtureProposal(np.ones((count, 0, BINS)), params, shares / shares.sum(), reach, self.modes)

    @property
    def remainder(self) -> Remainder | None:
        """The strata end at a quarter, a half and all of the `stretch`. A pool that loses jobs soon forgets.

        Under a power tail the rest falls as the chance that enough jobs are that old. Under any other it is taken to
        be 0, and then all of the last stratum counts as in doubt.
        """
        if self.pool._is_limited:
            return None
        ratios = np.zeros(2)
        if self._has_power_tail:
            spare = self.pool.servers - math.floor(self.pool.servers * float(self.pool.utilisation))
            ends = self.all_barriers[0].level + self.stretch * np.array([0.25, 0.5, 1.0])
            power = spare * (float(self.pool.service.tail_exponent()) - 1)
            ratios = 1 / np.expm1(np.minimum(power * np.diff(np.log(ends)), 700.0))
        return Remainder(-self.stretch / 4, -self.stretch / 2, *ratios.tolist(), 0.0, 0.0)  # type: ignore[call-arg]

    def classifier(self, labels: MixtureProposal) -> Callable[[np.ndarray], np.ndarray]:
        return lambda log_densities: special.softmax(log_densities + np.log(labels.shares), axis=1)

    def batches(self, request: Request) -> Batches:
        """The statistics of a path are the log of its density under each twist."""
        pool, members, shares = self.pool, request.mixture.params[:, 0].astype(int), request.mixture.shares
        tables = jax.device_put((Servers.of(pool), Laws.of(pool), sampler(pool.service, True), self._twists))
        means = float(pool.mean_rate) / usual_speed(pool) * self.first_factors

        def drawn(keys: np.ndarray, wanted: int, check_time: Callable[[], None]) -> list[tuple[list[Any], int]]:
            rng = np.random.default_rng(keys[0])
            # Lanes under one twist have about as many jobs.
            choice = np.searchsorted(np.cumsum(shares)[:-1], np.sort(rng.random(BATCH)), "right")
            lanes = np.array([np.arange(BATCH), members[choice], rng.poisson(means[members[choice]])], np.int32)
            found = self._tagged(tables, keys[0], lanes, check_time)
            densities = (
                found.log_density[:, : len(means)] + lanes[2, :, None] * np.log(self.first_factors) - (means - means[0])
            )
            log_values = self._log_scores(found) - log_sum(densities[:, members] + np.log(shares))
            hits = Hits(
                BATCH, log_values[None], -found.busy_for[None], stats=densities[None] if request.stats else None
            )
            examples = densities[None, picked(log_values)]
            return [(request.results(0, hits, choice[None], examples), int(found.jobs.sum()) + BATCH)]

        return Batches(drawn)

    def _tagged(self, tables: Any, key: np.ndarray, lanes: np.ndarray, check_time: Callable[[], None]) -> Any:
        # Few sizes, so that similar questions share their compiled kernels.
        room = 4 ** max(math.ceil(math.log(1.3 * self.jobs + 100, 4)), 5)
        width = (32 if room <= 2**16 else 16) if on_cpu() else min(2**26 // room, BATCH)
        parts: list[Any] = []
        while (first := len(parts) * width) < BATCH:
            check_time()
            own = twisted.tagged(*tables, key, lanes[:, first : first + width], self.all_barriers[0].level, room)
            if (own := jax.device_get(own)).jobs.min() >= 0:
                parts.append(own)
            elif (room := 4 * room) > 4 * MOST_JOBS:
                raise too_many_jobs()
        return twisted.Tagged._make(map(np.concatenate, zip(*parts, strict=True)))

    def _log_scores(self, found: Any) -> np.ndarray:
        """The job's own patience and size are integrated out."""
        pool, level, slack = self.pool, self.all_barriers[0].level, self.ties.slack
        waited = np.maximum(found.wait - slack, 0.0)
        log_stays = np.where(waited > 0, -hazard_of(pool.patience, False, waited), 0.0) if pool.patience else 0 * waited
        log_stays = np.where(found.is_admitted, log_stays, -np.inf)
        if self.measure._is_loss:
            with np.errstate(divide="ignore"):
                return np.log(-np.expm1(log_stays))
        if self.measure._counts_service:
            work = found.work if pool._has_speeds else (level - found.wait) * pool.speed
            log_longer = -hazard_of(pool.service, False, work + slack * float(pool._full_speed))
        else:
            log_longer = np.where(waited > level, 0.0, -np.inf)
        is_beyond = (found.busy_for > self.stretch) & (self._has_power_tail and not pool._is_limited)
        return np.where(is_beyond, -np.inf, log_stays + log_longer - self.log_served)

    @property
    def _has_power_tail(self) -> bool:
        return self.pool.service.tail_kind() == TailKind.POWER

    @functools.cached_property
    def _twists(self) -> twisted.Twists:
        logs, spare = self.log_factors, twisted.TWISTS - len(self.log_factors)
        tables = twisted.alias_tables(twisted.CHANCES * np.exp(logs.reshape(-1, twisted.CELLS).astype(float)))
        # The last row is for draws that do not count.
        by_cell = np.ascontiguousarray(np.pad(logs.reshape(len(logs), -1).T, ((0, 1), (0, spare))))
        padded = (np.pad(own, (0, spare * logs[0].size)) for own in tables)
        return twisted.Twists(self.ages.astype(np.float32), *padded, by_cell)  # type: ignore[call-arg]


def pool_problem(pool: ServerPool, measure: Any, stretch: float) -> PoolProblem:
    """For one level."""
    history = History(pool, ages_up_to(pool, 1.1 * stretch + warm_up(pool)))
    tilts = chosen_tilts(history, measure, stretch)
    of_sizes = np.array([0 * history.chance, *(own.log_factors for own in tilts)])
    sums = (history.chance * np.exp(of_sizes)).sum(-1)
    of_gaps = np.maximum(-history.gap_tilts(sums)[0][..., None] * history.gaps.value, -200.0)
    logs = np.concatenate([of_gaps, of_sizes], axis=1)
    logs -= special.logsumexp(logs, axis=-1, b=twisted.CHANCES, keepdims=True)
    return PoolProblem(
        family=NO_PARAMS,
        all_barriers=(Barriers(float(measure._level(pool)), math.inf),),
        ties=Ties(True, TIES * float(pool._service_time)),
        pool=pool,
        measure=measure,
        stretch=stretch,
        ages=history.ages,
        log_factors=logs.astype(np.float32),
        first_factors=sums[:, -1] / sums[0, -1],
        jobs=float(history.counts(of_sizes).sum((1, 2)).max()),
        modes=(None, *_modes(history, tilts)),
    )


def too_many_jobs() -> InputError:
    cause = f"an overflow takes more than the {MOST_JOBS:,} jobs that a path has room for"
    return InputError("measure", cause, "Ask about a shorter time or a lower load, or use asymptotic")


def _modes(history: History, tilts: list[PoolTilt]) -> list[Candidate]:
    causes = [history.cause(own) for own in tilts]
    importances = special.softmax([own.log_rough for own in tilts]).tolist() if tilts else []
    return [
        Candidate(
            (Allocation((cause.kind, cause.count)),),
            Window(0.0, max(own.shape.start + own.shape.goal.end, float(history.pool._service_time)), 0.0),
            (cause,),
            importance,
            math.exp(own.log_rough),
        )
        for own, cause, importance in zip(tilts, causes, importances, strict=True)
    ]
