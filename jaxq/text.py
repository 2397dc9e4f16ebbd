"""The one place where a user's text file is opened and decoded."""

import codecs
from pathlib import Path

from jaxq.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, most_megabytes: int) -> str:
    """The file's text, decoded by its byte-order mark or else as UTF-8, with plain line ends."""
    limit = most_megabytes * 10**6
    try:
        with path.open("rb") as file:
            data = b"" if (too_large := path.stat().st_size > limit) else file.read(limit + 1)
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror})", "Check the path and its rights") from None
    if too_large or len(data) > limit:
        raise InputError(str(path), f"is larger than the limit of {most_megabytes} MB", "Give a smaller file")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    # Every value that jaxq reads is ASCII, so a stray byte in a comment or a column name is harmless, and one in a
    # value is refused by the reader of that value.
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(str(path), "is not text, or is UTF-16 without a byte-order mark", "Save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")
