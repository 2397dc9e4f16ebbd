"""Gives a traced estimate its rules for `jit`, `vmap` and `grad`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxq.errors import InputError
from jaxq.model import Model, at_last_node, is_in_domain
from jaxq.numerics.precision import one_at_a_time
from jaxq.sensitivities.differences import slopes
from jaxq.sensitivities.parameters import Question
from jaxq.sensitivities.traced import TracedSampler


class DifferentiableEstimate:
    """Works on a point: all the numbers of a question in one vector. Measured data must stay as it was tuned."""

    def __init__(self, question: Question, sampler: TracedSampler) -> None:
        self._structure: Any = jax.tree.structure(question)
        self._sampler, self._tuned = sampler, jax.tree.leaves(question)
        marked = jax.tree.map(lambda own: jax.tree.map(lambda _: _is_data(own), own), question, is_leaf=_is_data)
        self._is_data = jax.tree.leaves(marked)
        self._ends = np.cumsum(
            [0, *(np.size(leaf) * (not own) for leaf, own in zip(self._tuned, self._is_data, strict=True))]
        )
        pairs = zip(jax.tree.leaves_with_path(question), self._is_data, strict=True)
        self._scales = np.concatenate([_scales(*pair) for pair, is_data in pairs if not is_data])
        self._function, self._slopes = functools.cache(self._with_rules), functools.cache(self._slopes_along)

    def __call__(self, question: Question, key: Array, *, with_error: bool) -> tuple[Array, Array]:
        """The log of the estimate, and its relative error."""
        leaves, structure = jax.tree.flatten(question)
        if self._structure != structure or list(map(np.shape, leaves)) != list(map(np.shape, self._tuned)):
            cause = "its kinds, counts or shapes differ from those that were tuned"
            raise InputError("queue", cause, "Change only its real numbers, use vmap for several, or tune again")
        return self._function(with_error)([jnp.asarray(leaf, float) for leaf in leaves], key)

    def _with_rules(self, with_error: bool) -> Callable[..., Any]:
        def evaluated(leaves: list[Array], key: Array) -> tuple[Array, Array]:
            pairs = zip(leaves, self._tuned, self._is_data, strict=True)
            is_same = jnp.array(
                [jnp.allclose(leaf, old, rtol=1e-6, atol=0) for leaf, old, is_data in pairs if is_data]
            ).all()
            point = self._point(leaves)
            return self._at(point, key, is_same & is_in_domain(self._question(point)), with_error=with_error)

        function = jax.custom_jvp(one_at_a_time(evaluated))

        def derivative(primals: Any, tangents: Any) -> Any:
            log_value, error = function(*primals)
            is_moved = tuple(not isinstance(own, SymbolicZero) for own in tangents[0])
            moves = [
                own if is_real else jnp.zeros(own.shape) for own, is_real in zip(tangents[0], is_moved, strict=True)
            ]
            change = (self._slopes(is_moved)(*primals, log_value) * self._point(moves)).sum()
            return (log_value, error), (change, jnp.zeros_like(error))

        function.defjvp(derivative, symbolic_zeros=True)
        return jax.jit(function)

    def _slopes_along(self, is_moved: tuple[bool, ...]) -> Callable[..., Array]:
        entries = np.flatnonzero(np.repeat(is_moved, np.diff(self._ends)) & (self._scales > 0))

        def is_in_range(point: Array) -> Array:
            return is_in_domain(self._question(point), jointly=False)

        def evaluated(leaves: list[Array], key: Array, centre: Array) -> Array:
            def log_value(point: Array) -> Array:
                return self._at(point, key, is_in_range(point), with_error=False)[0]

            point = self._point(leaves)
            found = slopes(log_value, is_in_range, point, centre, entries, self._scales[entries])
            return jnp.zeros_like(point).at[entries].set(found)

        function = jax.custom_jvp(one_at_a_time(evaluated))

        @function.defjvp
        def derivative(*_: Any) -> Any:
            raise InputError("estimator", "it has first derivatives only", "Use asymptotic for higher ones")

        return function

    def _at(self, point: Array, key: Array, is_valid: Array, *, with_error: bool) -> tuple[Array, Array]:
        """No loop has to run on a number that is outside its domain."""
        question = self._question(jnp.where(is_valid, point, self._point(self._tuned)))
        log_value, error = self._sampler(at_last_node(*question), key, with_error=with_error)
        return jnp.where(is_valid, log_value, jnp.nan), jnp.where(is_valid, error, jnp.nan)

    def _point(self, leaves: list[Any]) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf, own in zip(leaves, self._is_data, strict=True) if not own])

    def _question(self, point: Array) -> Question:
        parts = zip(self._tuned, self._is_data, self._ends, self._ends[1:], strict=False)
        return self._structure.unflatten(
            old if is_data else point[first:end].reshape(np.shape(old)) for old, is_data, first, end in parts
        )


def _is_data(node: Any) -> bool:
    return isinstance(node, Model) and node._is_data


def _scales(path: Any, leaf: Any) -> np.ndarray:
    """The least for each entry of a leaf. It is 0 for a move that a chain lacks, and for a generator's diagonal."""
    values = np.ravel(leaf)
    if np.ndim(leaf) > 1:
        return values.clip(0) / 10
    # A lognormal's mu is already the log of a scale.
    if getattr(path[-1], "name", "") == "mu":
        return np.ones(1)
    return np.where(values == 0, math.inf, np.where(np.isfinite(values), np.abs(values) / 10, 1e-300))
