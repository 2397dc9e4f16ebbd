"""What can be said of a level that no path has reached in the time allowed."""

import contextlib
import math
import warnings

import numpy as np

from jaxq.asymptotics.bounds.api import bounds
from jaxq.errors import AssumptionWarning, InputError
from jaxq.estimation.methods.base import Task
from jaxq.estimation.methods.stopping import ran_out
from jaxq.estimation.modes.lower_bound import lower_bound
from jaxq.estimation.queues.problem import Barriers
from jaxq.model import Estimate

_NO_PATH = "No path of the estimate has reached the level yet, so there are only bounds."
# Sampling takes about this many times as long as tuning.
_AFTER_TUNING = 5
# A tuning run is short and unaudited, so it gets a wide margin: this factor, and as many standard errors.
_MARGIN, _LEAST_NUMBER = 4.0, 20


def bounded(task: Task, barriers: Barriers) -> Estimate:
    """Its value is the safe end."""
    queue, measure, pilots = task.spec.queue, task.spec.measure, task.problem.pilots
    low, high = lower_bound(queue, measure, barriers.level), task.spec.ceiling
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)
        if not (proven := bounds(queue, measure)).asymptotic:
            place = np.argmax(np.ravel(measure._level(queue)) == barriers.level)
            low, high = max(low, float(np.ravel(proven.low)[place])), min(high, float(np.ravel(proven.high)[place]))
    least = low
    for at, rounds in pilots.items():
        if (pilot := min(rounds, key=lambda own: own.relative_error)).effective_number > _LEAST_NUMBER:
            margin = _MARGIN * math.exp(_MARGIN * pilot.relative_error)
            # A stratum at this level is a part of the answer, and a buffer that is no larger overflows no less.
            if at.level == barriers.level and at.depth <= barriers.depth:
                low = max(low, min(pilot.mean / margin, high))
            # A round that misses a mode looks the most precise. A larger one, or the proven bound, gives it away.
            most = max(own.mean for own in rounds) * margin
            if (at == barriers or barriers.depth == 0) and most > _MARGIN * least:
                high = min(high, max(most, low))
    # The cost of a path grows about as its level does.
    reached = max((at.level for at in pilots), default=0.0)
    longer = max(barriers.level / reached, 1.0) if reached else _AFTER_TUNING
    notes = _NO_PATH, *ran_out(task.run.seconds * _AFTER_TUNING * longer)
    return Estimate(value=high, low=low, high=high, std_error=high, reliable=False, notes=notes, method="bounds")
