"""Opens a file or standard input, unpacks it, and holds it to the limits."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import itertools
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from jaxq.errors import InputError
from jaxq.text import encoding_of

MOST_BYTES, MOST_ROWS = 8 * 10**9, 100_000_000
# Real traces pack to a third or a tenth. Past the first 50 MB, one that unpacks to this many times its size is refused.
MOST_EXPANSION, _FREE_BYTES = 200, 50 * 10**6
_HEAD, _BLOCK, _LONGEST_LINE = 2**20, 2**22, 2**20
_FIRST_LINES, MOST_ARCHIVE_MEGABYTES = 1000, 1000
_PACKINGS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclasses.dataclass
class Source:
    """`head` is the start of `file`, which has not been read past. `parsed` keeps what was read to recognise it."""

    name: str
    file: Any
    head: bytes
    sheet: str | None = None
    parsed: Any = None

    @functools.cached_property
    def lines(self) -> list[str]:
        """The first that are not empty."""
        text = self.head.decode(encoding_of(self.head), errors="replace").replace("\r", "\n")
        return [line for line in text.split("\n", 2 * _FIRST_LINES)[: 2 * _FIRST_LINES] if line.strip()][:_FIRST_LINES]

    def starts_with(self, pattern: str) -> bool:
        return bool(self.lines and re.match(pattern, self.lines[0]))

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
def opened(source: Any) -> Iterator[Source]:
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
                _check_size(name, file)
        yield _unpacked(name, file)


def _check_size(name: str, file: Any) -> None:
    """Counting lines is far quicker than reading them, so a file that seems to have too many is counted first."""
    if (size := os.fstat(file.fileno()).st_size) > MOST_BYTES:
        raise too_large(name, f"{MOST_BYTES // 10**9} GB")
    if size > MOST_ROWS and b"\0" not in (head := file.peek()) and head.count(b"\n") * size > MOST_ROWS * len(head):
        counts = itertools.accumulate(block.count(b"\n") for block in iter(lambda: file.read(_BLOCK), b""))
        if any(count > MOST_ROWS + _FIRST_LINES for count in counts):
            raise too_large(name, f"{MOST_ROWS:,} rows")
        file.seek(0)


def only_member(source: Source) -> Source:
    """The one file in a zip archive. Anything else, and a workbook, is left as it is."""
    if not source.head.startswith(b"PK\3\4"):
        return source
    data = source.whole(MOST_ARCHIVE_MEGABYTES)
    with _reading(f"{source.name}, as zip or xlsx"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_expansion(source.name, len(data), sum(member.file_size for member in archive.infolist()))
        if any(name.startswith("xl/") for name in archive.namelist()):
            return Source(source.name, io.BytesIO(data), source.head)
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", name)]
        if len(names) != 1:
            cause = f"the archive has {len(names)} files: {[name[:60] for name in names[:5]]}"
            raise InputError(source.name, cause, "Unpack it, and give one of them")
        return _unpacked(f"{source.name}: {names[0][-100:]}", archive.open(names[0]), len(data))


def _unpacked(name: str, file: Any, archived: int = 0) -> Source:
    """`archived` is the size of any archive that it is in."""
    stream = io.BufferedReader(packed := _Counted(name, file), _HEAD)
    if unpack := next((own for mark, own in _PACKINGS.items() if re.match(mark, stream.peek())), None):
        # What has been read ahead must not count in its favour.
        stream = io.BufferedReader(_Counted(name, unpack(stream), lambda: archived or packed.count - _HEAD // 2), _HEAD)
    return Source(name, stream, stream.peek())


def check_expansion(name: str, packed: int, unpacked: int) -> None:
    if unpacked > max(MOST_EXPANSION * packed, _FREE_BYTES):
        cause = f"it unpacks to more than the limit of {MOST_EXPANSION} times its size"
        raise InputError(name, cause, "If it is sound, unpack it first")


def too_large(name: str, limit: str) -> InputError:
    return InputError(name, f"it is larger than the limit of {limit}", "Give a part of it, or sum it into bins")


class _Counted(io.RawIOBase):
    def __init__(self, name: str, file: Any, packed: Callable[[], int] | None = None) -> None:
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
            check_expansion(self.title, self.packed(), self.count)
        buffer[: len(data)] = data
        return len(data)


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError) as error:
        cause = f"cannot be read ({getattr(error, 'strerror', None) or error})"
        raise InputError(name, cause, "Check the path, its rights, and that the file is whole") from None
