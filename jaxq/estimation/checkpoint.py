"""A file with the finished steps of a run, from which the same run goes on.

A run is a fixed function of its seed. So it resumes by starting again, and recalling each step that it finds here.
Every key and step name is a literal, so that no renaming in the code changes the format. Version 1 has the same keys as
version 2, but its runs took other steps, and such a run goes on as it began.
"""

import contextlib
import hashlib
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.proposals.family import ProposalFamily
from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.kernels.accumulators import WeightMoments
from jaxq.machines import hosts
from jaxq.packing import packed, unpacked
from jaxq.text import check_writable, read_bytes, replace_file

_FORMAT, _VERSION = "jaxq checkpoint", 2
_MOMENT_KEYS = ("paths", "log_unit", "total", "squares", "largest")
_MOST_MEGABYTES = 500
_SECONDS_BETWEEN_SAVES = 1.0


class Checkpoint:
    """`question` is the digest of what was asked."""

    def __init__(self, path: Path, question: str) -> None:
        self._path, self._question, self._next_save = path, question, 0.0
        self.version: int
        self.steps: dict[str, Any]
        self.version, self.steps = hosts.from_first(f"checkpoint {question}", self._read)

    def keep(self, name: str, step: dict[str, Any]) -> None:
        self.steps[name] = step
        if time.monotonic() > self._next_save:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        if hosts.is_first():
            header = {"format": _FORMAT, "version": self.version, "question": self._question}
            steps = packed(self.steps) + b"\n"
            replace_file(self._path, packed(header | {"sha256": hashlib.sha256(steps).hexdigest()}) + b"\n" + steps)
        self._next_save = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))

    def _read(self) -> tuple[int, dict[str, Any]]:
        check_writable(self._path)
        if not self._path.exists() or not (data := read_bytes(self._path, _MOST_MEGABYTES)):
            return _VERSION, {}
        first_line, _, steps = data.partition(b"\n")
        header = None
        with contextlib.suppress(ValueError, TypeError, RecursionError, zlib.error):
            header = unpacked(first_line)
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise self._refusal("it is not a checkpoint, and would be overwritten", "Give another file")
        if (version := header.get("version")) not in range(1, _VERSION + 1):
            raise self._refusal(f"it is of version {version!r}, and this jaxq reads 1 to {_VERSION}", "Upgrade jaxq")
        if header.get("sha256") != hashlib.sha256(steps).hexdigest():
            raise self._refusal("it is damaged", "Delete it to start again, or give another file")
        if header.get("question") != self._question:
            raise self._refusal("it is for another model, question or seed", "Repeat that run, or give another file")
        return header["version"], unpacked(steps)

    def _refusal(self, cause: str, remedy: str) -> InputError:
        return InputError(f"checkpoint {self._path}", cause, remedy)


@contextlib.contextmanager
def kept_in(path: Any, question: str) -> Iterator[Checkpoint]:
    """Saves at the end too, however the block ends."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("checkpoint", f"{path!r} is not a path", "Give the name of a file")
    checkpoint = Checkpoint(Path(path), question)
    try:
        yield checkpoint
    finally:
        if checkpoint.steps:
            checkpoint.save()


def stored_moments(moments: WeightMoments) -> dict[str, Any]:
    return dict(zip(_MOMENT_KEYS, moments._replace(largest=np.trim_zeros(moments.largest, "f")), strict=True))


def restored_moments(state: dict[str, Any]) -> WeightMoments:
    return WeightMoments().merge(WeightMoments(*(state[key] for key in _MOMENT_KEYS)))


def stored_mixture(mixture: MixtureProposal) -> dict[str, Any]:
    return {"factors": mixture.factors, "settings": mixture.params, "shares": mixture.shares, "reach": mixture.reach}


def restored_mixture(state: dict[str, Any], family: ProposalFamily) -> MixtureProposal:
    params, shares = family.restored(state["settings"]), state["shares"]
    return MixtureProposal(state["factors"], params, shares, state["reach"], (None,) * len(shares))
