"""What the parts of one long computation share: random numbers, a time budget, a count of steps and a checkpoint."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxq import progress
from jaxq.estimation.checkpoint import Checkpoint, kept_in
from jaxq.kernels.bits import make_key
from jaxq.machines import hosts
from jaxq.model import digest


def batch_key(seed: tuple[int, ...], number: int) -> np.ndarray:
    return make_key(*seed, number + 1)


class OutOfTime(Exception):
    """The time budget is spent, or the user has asked for the answer so far."""


@dataclasses.dataclass
class Run:
    """`subject` is the digest of the question in hand, and `batch_steps` are those of the latest batch."""

    seed: tuple[int, ...]
    deadline: float
    steps: int = 0
    keys_used: int = 0
    subject: str = ""
    checkpoint: Checkpoint | None = None
    most_steps: float = math.inf
    batch_steps: float = math.inf
    began: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def is_of_version_1(self) -> bool:
        """Whether it resumes a checkpoint whose run followed every event, and tuned level by level."""
        return self.checkpoint is not None and self.checkpoint.version == 1

    def key(self, number: int) -> np.ndarray:
        return batch_key(self.seed, number)

    def is_over(self) -> bool:
        """As this process sees it."""
        return time.monotonic() > self.deadline or progress.interruption.is_set()

    def check_time(self) -> None:
        if self.steps > self.most_steps or any(hosts.gathered("time", self.is_over())):
            raise OutOfTime

    @contextlib.contextmanager
    def limited_to(self, steps: float) -> Iterator[None]:
        """Inside the block, the run also ends after so many more steps."""
        outer, self.most_steps = self.most_steps, min(self.most_steps, self.steps + steps)
        try:
            yield
        finally:
            self.most_steps = outer

    def name_for(self, *what: Any) -> str:
        """A name for the work that is about to begin."""
        return digest(self.subject, self.seed, self.keys_used, *what)

    @contextlib.contextmanager
    def kept_in(self, path: Any, *question: Any) -> Iterator[None]:
        """With a `path`, the block has a checkpoint there."""
        with (
            contextlib.nullcontext() if path is None else kept_in(path, digest(self.seed, *question)) as self.checkpoint
        ):
            yield


class SavedStep:
    """The place in the checkpoint of one step of a run. If it holds a `state`, the run skips to where that was kept."""

    def __init__(self, run: Run, *what: Any) -> None:
        self._run, self._name, self._steps_before = run, run.name_for(*what), run.steps
        self.state: dict[str, Any] | None = None
        if run.checkpoint and (step := run.checkpoint.steps.get(self._name)):
            run.keys_used, run.steps, self.state = step["keys_used"], run.steps + step["events"], step["state"]

    def keep(self, **state: Any) -> None:
        if self._run.checkpoint:
            step = {"keys_used": self._run.keys_used, "events": self._run.steps - self._steps_before, "state": state}
            self._run.checkpoint.keep(self._name, step)
