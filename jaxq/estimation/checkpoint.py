"""A file with the finished steps of a run, from which the same run goes on.

A run is a fixed function of its seed. So it resumes by starting again, and recalling each step that it finds here.
"""

import contextlib
import hashlib
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxq.errors import InputError
from jaxq.machines import hosts
from jaxq.packing import packed, unpacked
from jaxq.text import check_writable, read_bytes, replace_file

_FORMAT, _VERSION = "jaxq checkpoint", 1
_MOST_MEGABYTES = 500
_SECONDS_BETWEEN_SAVES = 1.0


class Checkpoint:
    """`question` is the digest of what was asked."""

    def __init__(self, path: Path, question: str) -> None:
        self._path, self._question, self._next_save = path, question, 0.0
        self.steps: dict[str, Any] = hosts.from_first(f"checkpoint {question}", self._read)

    def keep(self, name: str, step: dict[str, Any]) -> None:
        self.steps[name] = step
        if time.monotonic() > self._next_save:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        if hosts.is_first():
            header = {"format": _FORMAT, "version": _VERSION, "question": self._question}
            steps = packed(self.steps) + b"\n"
            replace_file(self._path, packed(header | {"sha256": hashlib.sha256(steps).hexdigest()}) + b"\n" + steps)
        self._next_save = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))

    def _read(self) -> dict[str, Any]:
        check_writable(self._path)
        if not self._path.exists() or not (data := read_bytes(self._path, _MOST_MEGABYTES)):
            return {}
        first_line, _, steps = data.partition(b"\n")
        header = None
        with contextlib.suppress(ValueError, TypeError, RecursionError, zlib.error):
            header = unpacked(first_line)
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise self._refusal("it is not a checkpoint, and would be overwritten", "Give another file")
        if header.get("version") != _VERSION:
            raise self._refusal(f"it is of version {header.get('version')!r}, and this jaxq reads 1", "Upgrade jaxq")
        if header.get("sha256") != hashlib.sha256(steps).hexdigest():
            raise self._refusal("it is damaged", "Delete it to start again, or give another file")
        if header.get("question") != self._question:
            raise self._refusal("it is for another model, question or seed", "Repeat that run, or give another file")
        return unpacked(steps)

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
