"""The one place where a user's text file is decoded or replaced."""

import codecs
import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxq.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, most_megabytes: int) -> str:
    """The file's text, with plain line ends."""
    return decoded(str(path), read_bytes(path, most_megabytes))


def read_bytes(path: Path, most_megabytes: int) -> bytes:
    limit = most_megabytes * 10**6
    try:
        with path.open("rb") as file:
            data = b"" if (too_large := path.stat().st_size > limit) else file.read(limit + 1)
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror})", "Check the path and its rights") from None
    if too_large or len(data) > limit:
        raise InputError(str(path), f"is larger than the limit of {most_megabytes} MB", "Give a smaller file")
    return data


def decoded(name: str, data: bytes) -> str:
    # Every value that jaxq reads is ASCII but for a unit's µ, so a stray byte in a remark or a name is harmless, and
    # one in a value is refused by the reader of that value.
    text = data.decode(encoding_of(data), errors="replace")
    if "\0" in text:
        raise InputError(name, "is not text", "Save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(start: bytes) -> str:
    """By a byte-order mark or the zeros of UTF-16. Otherwise UTF-8 if it is valid, or else Windows's Western page."""
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[:200:2], start[1:200:2]
    for name, zeros, letters in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if zeros.count(0) > 0.6 * len(zeros) and 0 not in letters:
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def check_writable(path: Path) -> None:
    """So that a long run does not end with nowhere to go."""
    if path.exists() and not path.is_file():
        raise InputError(str(path), "is not a plain file", "Give the name of a file to write")
    if not (path.resolve().parent.is_dir() and os.access(path.resolve().parent, os.W_OK)):
        raise InputError(str(path), "its folder is missing or cannot be written to", "Give another place")


def check_output(path: Path, inputs: Iterable[Any] = (), *, overwrite: bool, suffixes: Sequence[str] = ()) -> None:
    """Refuses a place where a result could not be written, or would destroy something."""
    check_writable(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError("output", f"the name {path} does not end in {' or '.join(suffixes)}", "Give one that does")
    if path.exists() and any(other and Path(other).exists() and path.samefile(other) for other in inputs):
        raise InputError("output", f"{path} is also an input", "Give another file")
    if path.exists() and not overwrite:
        raise InputError("output", f"{path} exists", "Give another file, or replace it (--overwrite)")


def replace_file(path: Path, data: bytes) -> None:
    """Whatever happens, `path` holds either what it did or all of `data`."""
    check_writable(path)
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    with writing(path):
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(str(path), cause, "Check the folder, its rights and the free space") from None
