"""Where the items of a job are done: on an executor if one is in use, or else on the cores of each process."""

import abc
import functools
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from jaxq import progress
from jaxq.machines import executors
from jaxq.machines.cores import core_count, on_every_core
from jaxq.machines.hosts import group_cores, on_every_host
from jaxq.packing import PickledByFields


class Job(PickledByFields, abc.ABC):
    """A dataclass whose results depend on its fields and the numbers of its items alone. So any worker may do any."""

    # Whether an item is so long that it is a task of its own, and uses all the cores by itself.
    is_coarse: ClassVar[bool] = False
    # Whether an item that `is_abandoned` has a result that says so. If not, one that has begun is finished.
    gives_up: ClassVar[bool] = False

    @property
    def together(self) -> int:
        """How many items this process's devices take at once."""
        return 1

    @property
    def in_turn(self) -> int:
        """How many times that are best done in one call."""
        return 1

    @abc.abstractmethod
    def __call__(self, numbers: Sequence[int]) -> list[Any]:
        """A result for each of some items in a row."""

    def groups(self, numbers: range, cores: int = 1) -> Iterator[range]:
        """About equal, and as many for each of the `cores`."""
        together = self.together
        turns = math.ceil(len(numbers) / together)
        count = min(cores * math.ceil(turns / (cores * self.in_turn)), turns)
        ends = (together * math.ceil(turns * place / max(count, 1)) for place in range(count + 1))
        return (numbers[first:end] for first, end in itertools.pairwise(ends))


def done_in_order(topic: str, job: Job, numbers: range, deadline: float = math.inf) -> Iterator[Any]:
    """The result of each item. A job that `gives_up` may have fewer, after the `deadline` or Ctrl-C."""

    def is_over() -> bool:
        return time.monotonic() > deadline or progress.interruption.is_set()

    stops = is_over if job.gives_up else bool
    if executors.is_in_use():
        yield from executors.done_in_order(job, numbers, deadline, stops)
        return
    # Items that are done several to a call are short, and need little memory.
    mapped = map if job.is_coarse else functools.partial(on_every_core, is_over=stops, spare=int(job.in_turn > 1))
    groups = job.groups(numbers, group_cores())
    for results in on_every_host(topic, job, groups, mapped, 1 if job.is_coarse else 4 * core_count()):
        yield from results
