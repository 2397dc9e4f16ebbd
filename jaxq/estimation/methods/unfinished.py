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
            at = np.argmax(np.ravel(measure._level(queue)) == barriers.level)
            low, high = max(low, float(np.ravel(proven.low)[at])), min(high, float(np.ravel(proven.high)[at]))
    if barriers.depth == 0:
        # Each level of the tuning is then a buffer no larger, which overflows no less.
        known = (own for own in pilots.values() if own.effective_number > _LEAST_NUMBER)
        high = max(min([high, *(_MARGIN * own.mean * math.exp(_MARGIN * own.relative_error) for own in known)]), low)
    # The cost of a path grows about as its level does.
    longer = max(barriers.level / max(pilots), 1.0) if any(pilots) else _AFTER_TUNING
    notes = _NO_PATH, *ran_out(task.run.seconds * _AFTER_TUNING * longer)
    return Estimate(value=high, low=low, high=high, std_error=high, reliable=False, notes=notes, method="bounds")
