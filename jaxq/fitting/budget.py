"""The time that a fit may take, which its stages share."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator

from jaxq import progress
from jaxq.estimation.run import OutOfTime


@dataclasses.dataclass
class Budget:
    """`cut` has the titles of the stages that ran out of time. Outside a stage there is no limit."""

    deadline: float = math.inf
    cut: list[str] = dataclasses.field(default_factory=list)
    _stage_ends: float | None = None

    @contextlib.contextmanager
    def stage(self, title: str, share: float) -> Iterator[None]:
        """The block gets a `share` of the time that is left. When that ends, the rest of it is skipped."""
        outer, now = self._stage_ends, time.monotonic()
        self._stage_ends = now + share * ((self.deadline if outer is None else outer) - now)
        try:
            with progress.step(title):
                yield
        except OutOfTime:
            self.cut.append(title)
        finally:
            self._stage_ends = outer

    def check(self) -> None:
        if self._stage_ends is not None and (time.monotonic() > self._stage_ends or progress.interruption.is_set()):
            raise OutOfTime
