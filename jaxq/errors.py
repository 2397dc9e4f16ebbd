"""What jaxq raises, and warns of, on purpose."""

import difflib
from collections.abc import Iterable


class JaxqError(Exception):
    """The base of every error that jaxq raises on purpose.

    Example:
        >>> import jaxq as jq
        >>> issubclass(jq.InputError, jq.JaxqError)
        True
    """


class InputError(JaxqError, ValueError):
    """An argument or a file that cannot be used.

    Args:
        field: Which one.
        cause: What is wrong with it.
        remedy: What to do.

    Example:
        >>> import jaxq as jq
        >>> try:
        ...     jq.Exponential(mean=-1)
        ... except jq.InputError as error:
        ...     print(error)
        Exponential.mean: -1 is negative. Give a number above 0.
    """

    def __init__(self, field: str, cause: str, remedy: str) -> None:
        super().__init__(field, cause, remedy)
        self.field, self.cause, self.remedy = field, cause, remedy

    def __str__(self) -> str:
        return f"{self.field}: {self.cause}. {self.remedy}."


class TargetError(InputError):
    """A target that no design meets, or for which none could be checked in the time allowed.

    Args:
        field: The argument that is in the way.
        cause: Why, and how near a design came.
        remedy: What to relax.

    Example:
        >>> import jaxq as jq
        >>> try:
        ...     jq.dimension_by_formula(jq.FluidQueue(jq.Constant(4), capacity=3), jq.Loss(), 0.01, vary="buffer")
        ... except jq.TargetError as error:
        ...     print(error.remedy)
        Raise the capacity above the mean rate, or vary the capacity instead
    """


class HostError(JaxqError):
    """The processes of `across_hosts` could not meet or one was lost, or an `executor` failed.

    Example:
        >>> import jaxq as jq
        >>> issubclass(jq.HostError, jq.JaxqError)
        True
    """


class AssumptionWarning(UserWarning):
    """A formula gave a number, but its theorem does not cover the queue.

    Example:
        >>> import warnings, jaxq as jq
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jq.AssumptionWarning)  # no unproved number gets through
    """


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
