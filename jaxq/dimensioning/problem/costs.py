"""What a design costs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.errors import InputError
from jaxq.model import Number


@dataclasses.dataclass(frozen=True)
class Cost:
    """`function` takes the values of `variables`, in their order."""

    variables: tuple[Variable, ...]
    function: Callable[..., Any]

    def of(self, setup: Setup) -> float:
        return self.at([setup.value(variable) for variable in self.variables])

    def at(self, values: Sequence[float]) -> float:
        cost = self._called(self.function, [float(value) for value in values])
        if np.ndim(cost) or not 0 <= cost < math.inf:
            raise InputError("cost", f"it is {cost} at {self._named(values)}", "Return one finite number of at least 0")
        return float(cost)

    def shares(self, values: Sequence[float]) -> np.ndarray:
        """The elasticity of the cost to each variable."""
        slopes = np.array(self._called(self._gradient, [float(value) for value in values]))
        for variable, slope in zip(self.variables, slopes, strict=True):
            if slope < 0:
                raise InputError(
                    "cost", f"it falls as {variable.name} grows, at {self._named(values)}", "Give a cost that rises"
                )
        return np.nan_to_num(slopes * values / (self.at(values) or 1.0))

    @functools.cached_property
    def _gradient(self) -> Callable[..., Any]:
        return jax.jit(jax.grad(lambda *values: 1.0 * self.function(*values), range(len(self.variables))))

    def _called(self, function: Callable[..., Any], values: list[float]) -> Any:
        try:
            return function(*values)
        except TypeError as error:
            names = ", ".join(variable.name for variable in self.variables)
            raise InputError(
                "cost",
                f"it cannot be called and differentiated ({str(error).splitlines()[0]})",
                f"Give a function of ({names}) that returns one number, written with jax.numpy",
            ) from None

    def _named(self, values: Sequence[float]) -> str:
        return ", ".join(own.text(value) for own, value in zip(self.variables, values, strict=True))


def checked_cost(cost: Any, variables: tuple[Variable, ...], named: Callable[[str, Any], Variable]) -> Cost:
    """From a function, or from the price of a unit of each variable, by name or in their order."""
    if callable(cost):
        return Cost(variables, cost)
    names = ", ".join(repr(variable.name) for variable in variables)
    if isinstance(cost, list | tuple) and len(cost) == len(variables):
        cost = {variable.name: price for variable, price in zip(variables, cost, strict=True)}
    if not isinstance(cost, Mapping):
        cause = "it is missing" if cost is None else "it is not one price for each size, nor a function"
        raise InputError("cost", cause, f"Give the price of a unit of each of {names}, or a function of them")
    prices = {named("cost", name): Number(above=0)(f"cost[{name!r}]", price) for name, price in cost.items()}
    for variable in variables:
        if variable not in prices:
            raise InputError("cost", f"{variable.name} has no price", f"Give one for each of {names}")
    return Cost(variables, lambda *values: sum(prices[own] * x for own, x in zip(variables, values, strict=True)))
