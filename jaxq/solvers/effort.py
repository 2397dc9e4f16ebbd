"""A limit on the work of the solvers, for callers who have another way to the answer.

Work is counted and not timed, so that the same question is always answered in the same way.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator

from jaxq.context import set_to
from jaxq.errors import InputError

# What one turn of a Python loop over small arrays costs, in arithmetic operations.
TURN = 1e5
_left = contextvars.ContextVar("operations", default=math.inf)


@contextlib.contextmanager
def limited_to(operations: float) -> Iterator[None]:
    with set_to(_left, operations):
        yield


def spend(operations: float) -> None:
    """Call it before the work."""
    if operations > _left.get():
        raise InputError("queue", "solving it would take longer than sampling", "Use estimate")
    _left.set(_left.get() - operations)
