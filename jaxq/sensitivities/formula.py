"""Elasticities of a formula, by automatic differentiation."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxq.asymptotics.surrogate import SURROGATES
from jaxq.errors import InputError
from jaxq.numerics.compiling import compiled
from jaxq.sensitivities.parameters import Parameter, Question

_NUDGE = 1e-7


def formula_elasticities(question: Question, surrogate: str, parameters: list[Parameter]) -> dict[str, float] | None:
    """None where the formula is 0."""
    # A pool's number of servers is whole.
    real = jax.tree.map(lambda leaf: 1.0 * leaf, question)
    value, gradient = jax.device_get(_value_and_gradient(real, surrogate=surrogate))
    found = {own.name: _along(gradient, question, own) for own in parameters}
    return found if all(map(math.isfinite, (value, *found.values()))) else None


@functools.partial(compiled, static=["surrogate"])
def _value_and_gradient(question: Question, surrogate: str) -> Any:
    return jax.value_and_grad(lambda question: SURROGATES[surrogate](*question))(question)


def _along(gradient: Any, question: Question, parameter: Parameter) -> float:
    """A parameter may move several leaves, as one weight of a mixture moves the others."""
    try:
        shift, moved = _NUDGE, parameter.moved(question, _NUDGE)
    except InputError:
        shift, moved = -_NUDGE, parameter.moved(question, -_NUDGE)
    leaves = zip(*(map(np.asarray, jax.tree.leaves(tree)) for tree in (gradient, question, moved)), strict=True)
    return float(sum(slope[new != old] @ (new[new != old] - old[new != old]) for slope, old, new in leaves) / shift)
