"""How results show themselves: as text, in a notebook, as a data frame and as JSON."""

import abc
import dataclasses
import html
import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jaxq.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

RESULT_VERSION = 1


class Shown(abc.ABC):
    """A result that is a few labelled lines."""

    @abc.abstractmethod
    def _rows(self) -> list[tuple[str, str]]: ...

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame of plain numbers, with a row for each level, target, point or parameter."""
        import pandas as pd

        return pd.DataFrame(self._records())

    def to_json(self) -> str:
        """Text from which `from_json` makes it again."""
        return json.dumps({"version": RESULT_VERSION} | _encoded(self), allow_nan=False)

    def _records(self) -> list[dict[str, Any]]:
        return [{"fact": label, "text": text} for label, text in self._rows()]

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(printable(f"{label:{width}}  {text}".rstrip()) for label, text in rows)

    def _repr_html_(self) -> str:
        # The class keeps MathJax from reading a name with dollar signs as a formula.
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(row.format(*map(html.escape, cells)) for cells in self._rows())
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


def _encoded(value: Any) -> Any:
    """Whatever JSON lacks is an object with a "type". A list stands for a tuple."""
    if hasattr(value, "tolist"):
        return {"type": "array", "values": _encoded(value.tolist())} if value.ndim else _encoded(value.tolist())
    if isinstance(value, dict):
        return {"type": "dict", "items": {key: _encoded(own) for key, own in value.items()}}
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "text": str(value)}
    if not (dataclasses.is_dataclass(value) or hasattr(value, "_fields")):
        return list(map(_encoded, value)) if isinstance(value, list | tuple) else value
    if not type(value).__module__.startswith("jaxq."):
        raise InputError("result", f"it holds a {type(value).__name__}, which is a class of your own", "Use pickle")
    names = getattr(value, "_fields", None) or [own.name for own in dataclasses.fields(value) if own.name[0] != "_"]
    fields = {name: getattr(value, name) for name in names} | getattr(value, "_for_display", {})
    return {"type": type(value).__name__} | {name: _encoded(own) for name, own in fields.items()}


def doubt_rows(notes: Iterable[str]) -> list[tuple[str, str]]:
    return [("Not reliable", note) for note in notes]


def printable(text: str) -> str:
    """Without the control characters through which a name could drive a terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)
