"""Sources that change within a slot.

A slot sees only the rate at its start. So a run of brief bursts that each happen to cover the start of a slot counts as
one long burst, which no twist of their periods can aim at. Seen at those moments, a Markov source is a chain in slots,
and exponential periods are geometric.
"""

import contextlib
import dataclasses
import math
from typing import Annotated, Any

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.doubts import Doubt, about_brief_bursts
from jaxq.estimation.sources.whole_periods import with_whole_periods
from jaxq.kernels.sampler import hazard_of
from jaxq.model import DBMAP, Distribution, Traffic
from jaxq.solvers.modulation import in_continuous_time
from jaxq.solvers.phase_type import chances_after

# The tables of a chain's tilts grow with the square of its states.
_MOST_STATES = 64
_NEGLIGIBLE = 1e-35
# If its periods have hazards r in all, slots raise the variance of a source's work by r² / 12. Here that is 4%.
_SLOW = 2 / 3
# Bursts are brief if their hazard over one slot is this high. Up to the second, tuning finds their runs unless it is
# drawn to a rare regime. Below the first it then missed at most 5% of an answer.
_BRIEF, _VERY_BRIEF = 1.5, 3.0
# Plain paths show runs shorter than this. Longer ones matter from this share of the chance of one long burst.
_SHORTEST_RUN, _MATTERS = 3, 0.02


class SlotStarts(DBMAP):
    """Matrix k is for the work `amounts[k]`."""

    amounts: Annotated[np.ndarray, lambda _, value: value]

    @property
    def _amounts(self) -> Any:
        return self.amounts


def seen_in_slots(queue: Any, level: float, *, may_replace: bool) -> tuple[Any, tuple[Doubt, ...]]:
    """The `queue` with such sources as the slots see them. Then a doubt for each that is left, and has brief bursts."""
    if not (queue._in_steps and queue._traffic.parts):
        return queue, ()
    parts, doubts = list(queue.traffic.parts), []
    slots = level / max(float(queue.traffic.peak_rate - queue.capacity), 1e-300)
    for place, part in enumerate(parts):
        if may_replace and _changes_in_a_slot(part) and (seen := with_whole_periods(part)):
            parts[place] = seen
        elif (hazard := _briefest(part, slots)) < _BRIEF:
            continue
        elif may_replace and (chain := _chain_of(part)):
            parts[place] = chain
        else:
            doubts.append(about_brief_bursts(place + 1, beside_a_rival=hazard < _VERY_BRIEF))
    is_changed = any(new is not old for new, old in zip(parts, queue.traffic.parts, strict=True))
    return dataclasses.replace(queue, traffic=parts) if is_changed else queue, tuple(doubts)


def _changes_in_a_slot(part: Traffic) -> bool:
    return any(sum(map(_hazard_in_a_slot, own._periods)) > _SLOW for own in part._bursts)


def _hazard_in_a_slot(law: Distribution) -> float:
    return float(hazard_of(law, False, np.array([1 - 1e-6]))[0])


def _briefest(part: Traffic, least_slots: float) -> float:
    """The highest hazard over one slot, of its states and of the bursts whose runs could matter."""
    bursts = [_hazard_in_a_slot(own._duration) for own in part._bursts if _runs_matter(own, least_slots)]
    states = [float(own._moves.sum((1, 2)).max()) for own in part._chains if not own._in_slots]
    return max(bursts + states, default=0.0)


def _runs_matter(bursts: Any, least_slots: float) -> bool:
    """For one source, or the first flow."""
    law, mean, most = bursts._duration, float(bursts._mean_active), float(bursts._most_active)
    if _hazard_in_a_slot(law) < _BRIEF:
        return False
    runs = math.ceil(max(min(least_slots, 1e6), _SHORTEST_RUN)) * 2.0 ** np.arange(4)
    active = mean / most if most < math.inf else -math.expm1(-mean)
    log_new = math.log(active * -math.expm1(-hazard_of(law, True, np.ones(1))[0]))
    return bool(np.any(runs * log_new - math.log(active) + hazard_of(law, True, runs - 1) > math.log(_MATTERS)))


def _chain_of(part: Traffic) -> SlotStarts | None:
    if part._is_phase_type or part._is_memoryless(in_slots=False):
        with contextlib.suppress(InputError):
            moves, rates = in_continuous_time(part, _NEGLIGIBLE)
            if len(rates) <= _MOST_STATES and len(amounts := np.unique(rates)) > 1:
                return SlotStarts(chances_after(moves, 1.0) * (rates == amounts[:, None, None]), amounts)
    return None
