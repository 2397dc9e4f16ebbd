"""How a layer finds its code for a kind of model."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from jaxq.errors import InputError
from jaxq.model.base import Model

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])


class Registry(Generic[R]):
    """A function that dispatches on the kind of its first argument, and refuses a kind that was not registered.

    The arguments are those of that `InputError`. `{}` in the cause stands for the kind.
    """

    def __init__(self, field: str, cause: str, remedy: str) -> None:
        self._refusal, self._table = (field, cause, remedy), functools.singledispatch(_unregistered)

    def register(self, *kinds: type) -> Callable[[F], F]:
        def decorate(function: F) -> F:
            for kind in kinds:
                self._table.register(kind, function)
            return function

        return decorate

    def find(self, model: Model) -> Callable[..., R]:
        if (function := self._table.dispatch(model._kind)) is _unregistered:
            field, cause, remedy = self._refusal
            raise InputError(field, cause.format(model._kind.__name__), remedy)
        return function

    def __call__(self, model: Any, *arguments: Any, **named: Any) -> R:
        return self.find(model)(model, *arguments, **named)


def _unregistered(*_: Any) -> Any:
    raise NotImplementedError
