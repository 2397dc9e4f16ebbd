"""Sources that change within a slot.

A slot sees only the rate at its start. So a run of brief bursts that each happen to cover the start of a slot counts as
one long burst, which no twist of their periods can aim at. Seen at those moments, a Markov source is a chain in slots,
and exponential periods are geometric.
"""

import contextlib
import dataclasses
import math
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.errors import InputError
from jaxq.kernels.sampler import hazard_of
from jaxq.model import DBMAP, Distribution, Flows, Geometric, OnOff, Traffic
from jaxq.solvers.modulation import in_continuous_time
from jaxq.solvers.phase_type import chances_after

# The tables of a chain's tilts grow with the square of its states.
_MOST_STATES = 64
_NEGLIGIBLE = 1e-35
# With a turnover r, slots raise the variance of the work by a share r² / 12. Below this one that is under 4%.
_SLOW = 2 / 3
# Kernels hold a mean in float32, which must tell its excess over 1.
_LEAST_GEOMETRIC = 1.001
# Bursts are brief if their hazard over one slot is this high. A twist of longer ones missed at most 5% of an answer.
_BRIEF = 1.5
# Plain paths show runs shorter than this. Longer ones matter from this share of the chance of one long burst.
_SHORTEST_RUN, _MATTERS = 3, 0.02


class SlotStarts(DBMAP):
    """Matrix k is for the work `amounts[k]`."""

    amounts: Annotated[np.ndarray, lambda _, value: value]

    @property
    def _rates(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.amounts)[:, None], np.shape(self.matrices)[:2])


def seen_in_slots(queue: Any, level: float, *, may_replace: bool) -> tuple[Any, tuple[str, ...]]:
    """The `queue` with such sources as the slots see them. Then a doubt for each that is left, and has brief bursts."""
    if not (queue._in_steps and queue._traffic.parts):
        return queue, ()
    parts, doubts = list(queue.traffic.parts), []
    slots = level / max(float(queue.traffic.peak_rate - queue.capacity), 1e-300)
    for place, part in enumerate(parts):
        if may_replace and _turnover(part) > _SLOW and (seen := _with_geometric_periods(part) or _chain_of(part)):
            parts[place] = seen
        elif _is_brief(part, slots):
            doubts.append(
                f"Class {place + 1} changes within a slot, and runs of its bursts that cover the start of each slot "
                "may be missed. Use exact, simulate or a FluidQueue, or count time in shorter slots."
            )
    is_changed = any(new is not old for new, old in zip(parts, queue.traffic.parts, strict=True))
    return dataclasses.replace(queue, traffic=parts) if is_changed else queue, tuple(doubts)


def _turnover(part: Traffic) -> float:
    """The hazard over one slot of a source's periods together. A chain's is that of its two briefest states."""
    of_bursts = (sum(map(_hazard_in_a_slot, own._periods)) for own in part._bursts)
    of_chains = (np.sort(own._moves.sum((1, 2)))[-2:].sum() for own in part._chains if not own._in_slots)
    return float(max([0.0, *of_bursts, *of_chains]))


def _hazard_in_a_slot(law: Distribution) -> float:
    return float(hazard_of(law, False, np.array([1 - 1e-6]))[0])


def _is_brief(part: Traffic, least_slots: float) -> bool:
    is_brief = any(_runs_matter(own, least_slots) for own in part._bursts)
    return is_brief or any(not own._in_slots and float(own._moves.sum((1, 2)).max()) > _BRIEF for own in part._chains)


def _runs_matter(bursts: Any, least_slots: float) -> bool:
    """For one source, or the first flow."""
    law, mean, most = bursts._duration, float(bursts._mean_active), float(bursts._most_active)
    if _hazard_in_a_slot(law) < _BRIEF:
        return False
    runs = math.ceil(max(min(least_slots, 1e6), _SHORTEST_RUN)) * 2.0 ** np.arange(4)
    active = mean / most if most < math.inf else -math.expm1(-mean)
    log_new = math.log(active * -math.expm1(-hazard_of(law, True, np.ones(1))[0]))
    return bool(np.any(runs * log_new - math.log(active) + hazard_of(law, True, runs - 1) > math.log(_MATTERS)))


def _with_geometric_periods(part: Traffic) -> Traffic | None:
    """Exponential periods become those, for any number of sources or flows."""
    if not (isinstance(part, OnOff | Flows) and all(law._is_memoryless() for law in part._periods)):
        return None
    means = np.array([law.mean for law in part._periods], float)
    # Each period is longer by the same factor, so the share of the time that it takes stays.
    longer = (rate := float((1 / means).sum())) / -math.expm1(-rate)
    if longer * means.min() < _LEAST_GEOMETRIC:
        return None
    laws = [Geometric(mean=longer * mean) for mean in means.tolist()]
    if isinstance(part, OnOff):
        return dataclasses.replace(part, on=laws[0], off=laws[1])
    return dataclasses.replace(part, arrival_rate=part.arrival_rate / longer, duration=laws[0])


def _chain_of(part: Traffic) -> SlotStarts | None:
    if part._is_phase_type or part._is_memoryless(in_slots=False):
        with contextlib.suppress(InputError):
            moves, rates = in_continuous_time(part, _NEGLIGIBLE)
            if len(rates) <= _MOST_STATES and len(amounts := np.unique(rates)) > 1:
                return SlotStarts(chances_after(moves, 1.0) * (rates == amounts[:, None, None]), amounts)
    return None
