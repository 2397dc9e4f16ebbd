"""Exponential tilts of a class of light-tailed bursts, under which it runs above its mean without any long one.

Let e^(t · Λ(θ)) be the growth of E e^(θ · work by time t). The on periods of a source are tilted by θ · rate − Λ and
its off periods by −Λ, and Λ makes the product of their generating functions 1. The durations of flows are tilted by
θ · rate, and Λ is the rise in their arrival rate.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxq.estimation import tilting
from jaxq.kernels.sampler import Knots, knots_of
from jaxq.kernels.twist import EDGES
from jaxq.model.bursts import Bursts, Flows, OnOff
from jaxq.model.distribution import Distribution, TailKind

# With fewer bursts than this in progress, to start tilted is itself a rare event.
_LEAST_ACTIVE = 0.25
_HAZARDS = np.interp(np.arange(4 * len(EDGES) + 1) / 4, np.arange(len(EDGES) + 1), [*EDGES, 60])
_LOG_MGFS = np.geomspace(2e-3, 3, 160)


class BurstTilts(NamedTuple):
    """Rungs by rising θ: the tilts of the laws, the settings that go with them, and Λ(θ) − θ · mean rate.

    `knots` holds the later laws, then the first ones.
    """

    theta: np.ndarray
    surplus: np.ndarray
    tilts: np.ndarray
    settings: np.ndarray
    knots: list[Knots]

    def twist(self, theta: float) -> tuple[np.ndarray, np.ndarray]:
        """The factors, of shape (2, laws, bins), and the settings of the nearest rung."""
        rung = np.argmin(np.abs(np.log(self.theta / theta)))
        pairs = zip(self.knots, np.tile(self.tilts[rung], 2), strict=True)
        return np.array([tilting.tilt_factors(*pair) for pair in pairs]).reshape(2, -1, len(EDGES)), self.settings[rung]


def burst_tilts(bursts: Bursts) -> BurstTilts | None:
    """None if the class is heavy-tailed or seldom on."""
    if bursts._duration._tail_kind() != TailKind.LIGHT or bursts._mean_active < _LEAST_ACTIVE:
        return None
    later, first = _coarse(bursts._duration)
    on_tilt = _tilts_for(later, _LOG_MGFS)
    if isinstance(bursts, OnOff):
        return _of_sources(bursts, later, first, on_tilt)
    assert isinstance(bursts, Flows)
    return _of_flows(bursts, later, first, on_tilt)


def _of_sources(sources: OnOff, on: Knots, first_on: Knots, on_tilt: np.ndarray) -> BurstTilts:
    off, first_off = _coarse(sources.off)
    log_mgf = tilting.log_mgfs(on, on_tilt)
    off_tilt = _tilts_for(off, -log_mgf)
    log_odds = tilting.log_mgfs(first_on, on_tilt) - log_mgf - tilting.log_mgfs(first_off, off_tilt)
    chance = special.expit(special.logit(float(sources.on_probability)) + log_odds)
    means = _mean(on), _mean(off)
    return BurstTilts(
        theta=(on_tilt - off_tilt) / float(sources.rate),
        surplus=float(sources.count) * (-off_tilt - (on_tilt - off_tilt) * means[0] / sum(means)),
        tilts=np.column_stack([off_tilt, on_tilt]),
        settings=np.minimum(chance, 1 - 1e-12)[:, None],
        knots=[off, on, first_off, first_on],
    )


def _of_flows(flows: Flows, later: Knots, first: Knots, tilt: np.ndarray) -> BurstTilts:
    active, arriving = float(flows._mean_active), float(flows.arrival_rate)
    present = active * np.exp(tilting.log_mgfs(first, tilt))
    # So many more flows are too rare to matter, and each needs a clock.
    is_kept = present <= max(active + 6 * np.sqrt(active) + 15, present[1])
    tilt, present, growth = tilt[is_kept], present[is_kept], np.expm1(tilting.log_mgfs(later, tilt[is_kept]))
    return BurstTilts(
        theta=tilt / float(flows.rate),
        surplus=arriving * (growth - tilt * _mean(later)),
        tilts=tilt[:, None],
        settings=np.column_stack([present, arriving * (1 + growth)]),
        knots=[later, first],
    )


def _coarse(law: Distribution) -> list[Knots]:
    """The law and its excess law, a few times finer than a twist can tell."""
    return [Knots(_HAZARDS, np.interp(_HAZARDS, *knots_of(law, excess))) for excess in (False, True)]


def _mean(knots: Knots) -> float:
    """Exact for the knots, since a small surplus is what is left when it is taken off."""
    return float(knots.values[0] - np.diff(knots.values) @ (np.diff(np.exp(-knots.hazards)) / np.diff(knots.hazards)))


def _tilts_for(knots: Knots, log_mgfs: np.ndarray) -> np.ndarray:
    """The tilts, all of one sign, at which log E e^(tilt · X) is `log_mgfs`."""
    sign, trials = np.sign(log_mgfs[0]), np.geomspace(1e-3, 1e6, 200) / _mean(knots)
    for _ in range(2):
        found = sign * tilting.log_mgfs(knots, sign * trials)
        trials = np.exp(np.interp(np.log(sign * log_mgfs), np.log(found), np.log(trials)))
    return sign * trials
