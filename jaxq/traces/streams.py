"""Opens a file or standard input, unpacks it, and holds it to the limits."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxq.errors import InputError
from jaxq.text import encoding_of

MOST_BYTES = 8 * 10**9
# Real traces pack to a third or a tenth. Past the first 50 MB, one that unpacks to this many times its size is refused.
MOST_EXPANSION, _FREE_BYTES = 200, 50 * 10**6
_HEAD, _BLOCK, _LONGEST_LINE = 2**20, 2**22, 2**20
_PACKINGS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


class Stream(NamedTuple):
    """`head` is the start of `file`, which has not been read past."""

    name: str
    file: Any
    head: bytes

    def whole(self, most_megabytes: int) -> bytes:
        if len(data := self.file.read(most_megabytes * 10**6 + 1)) > most_megabytes * 10**6:
            raise too_large(self.name, f"{most_megabytes:,} MB for this format")
        return data

    def blocks(self) -> Iterator[str]:
        """Whole lines, a few megabytes at a time, with plain line ends."""
        text = io.TextIOWrapper(self.file, encoding_of(self.head), errors="replace")
        while block := text.read(_BLOCK):
            if "\0" in block:
                raise InputError(self.name, "it is not text, nor a format that is known", "Save it as CSV or Parquet")
            block += (rest := text.readline(_LONGEST_LINE))
            if len(rest) == _LONGEST_LINE:
                raise too_large(self.name, "1 MB for one line")
            yield block


@contextlib.contextmanager
def opened(source: Any) -> Iterator[Stream]:
    """A path, "-" for standard input, or an open file."""
    is_path = isinstance(source, str | os.PathLike)
    name = (
        ("standard input" if str(source) == "-" else str(source)) if is_path else str(getattr(source, "name", "file"))
    )
    with contextlib.ExitStack() as stack:
        if not is_path:
            file = io.BytesIO(source.read().encode()) if isinstance(source, io.TextIOBase) else source
        elif str(source) == "-":
            file = sys.stdin.buffer
        else:
            with _reading(name):
                file = stack.enter_context(open(source, "rb"))
            if os.fstat(file.fileno()).st_size > MOST_BYTES:
                raise too_large(name, f"{MOST_BYTES // 10**9} GB")
        stream = io.BufferedReader(packed := _Counted(name, file), _HEAD)
        if unpack := next((own for mark, own in _PACKINGS.items() if stream.peek().startswith(mark)), None):
            stream = io.BufferedReader(_Counted(name, unpack(stream), packed), _HEAD)
        yield Stream(name, stream, stream.peek())


def check_expansion(name: str, packed: int, unpacked: int) -> None:
    if unpacked > max(MOST_EXPANSION * packed, _FREE_BYTES):
        cause = f"it unpacks to more than the limit of {MOST_EXPANSION} times its size"
        raise InputError(name, cause, "If it is sound, unpack it first")


def too_large(name: str, limit: str) -> InputError:
    return InputError(name, f"it is larger than the limit of {limit}", "Give a part of it, or sum it into bins")


class _Counted(io.RawIOBase):
    def __init__(self, name: str, file: Any, packed: "_Counted | None" = None) -> None:
        self.title, self.file, self.packed, self.count = name, file, packed, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _reading(self.title):
            data = self.file.read(min(len(buffer), _HEAD))
        self.count += len(data)
        if self.count > MOST_BYTES:
            raise too_large(self.title, f"{MOST_BYTES // 10**9} GB")
        if self.packed:
            # What has been read ahead must not count in its favour.
            check_expansion(self.title, self.packed.count - _HEAD // 2, self.count)
        buffer[: len(data)] = data
        return len(data)


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = f"cannot be read ({getattr(error, 'strerror', None) or error})"
        raise InputError(name, cause, "Check the path, its rights, and that the file is whole") from None
