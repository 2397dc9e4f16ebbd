"""What jaxq raises, and warns of, on purpose."""

import difflib
from collections.abc import Iterable


class JaxqError(Exception):
    """The base of every error that jaxq raises on purpose."""


class InputError(JaxqError, ValueError):
    """An argument or a file that cannot be used: which `field`, the `cause` and the `remedy`."""

    def __init__(self, field: str, cause: str, remedy: str) -> None:
        super().__init__(field, cause, remedy)
        self.field, self.cause, self.remedy = field, cause, remedy

    def __str__(self) -> str:
        return f"{self.field}: {self.cause}. {self.remedy}."


class TargetError(InputError):
    """A target that no design meets, or for which none could be checked in the time allowed."""


class HostError(JaxqError):
    """The processes of `across_hosts` could not meet, or one was lost."""


class AssumptionWarning(UserWarning):
    """A formula gave a number, but its theorem does not cover the queue."""


def suggest(word: object, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the `known` ones."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    choices = f"Use one of: {', '.join(names)}"
    return f"Did you mean {by_lower_case[close[0]]!r}? {choices}" if close else choices


def check_choice(field: str, word: object, known: Iterable[str]) -> None:
    """Refuses a `word` that is not among the `known` ones."""
    names = list(known)
    if not isinstance(word, str) or word not in names:
        raise InputError(field, f"{word!r} is not known", suggest(word, names))
