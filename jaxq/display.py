"""How results show themselves, as text and in a notebook."""

import abc
import html
from collections.abc import Iterable


class Shown(abc.ABC):
    """A result that is a few labelled lines."""

    @abc.abstractmethod
    def _rows(self) -> list[tuple[str, str]]: ...

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(printable(f"{label:{width}}  {text}".rstrip()) for label, text in rows)

    def _repr_html_(self) -> str:
        # The class keeps MathJax from reading a name with dollar signs as a formula.
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(row.format(*map(html.escape, cells)) for cells in self._rows())
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


def doubt_rows(notes: Iterable[str]) -> list[tuple[str, str]]:
    return [("Not reliable", note) for note in notes]


def printable(text: str) -> str:
    """Without the control characters through which a name could drive a terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)
