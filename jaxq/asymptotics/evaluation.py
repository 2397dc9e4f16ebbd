"""What the differentiable verbs share: their precision, and how they speak of assumptions."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.errors import AssumptionWarning, InputError
from jaxq.model.base import is_traced
from jaxq.model.measures import check_question, checked_question
from jaxq.model.traffic import Trace

R = TypeVar("R")


def evaluate(formula: Callable[[Any, Any], R], queue: Any, measure: Any) -> R:
    """`formula(queue, measure)` in the caller's precision. Plain numbers are worked in 64 bits and then rounded."""
    check_question(queue, measure)
    if isinstance(getattr(queue, "traffic", None), Trace):
        raise InputError("traffic", "no formula covers a Trace", "Use estimate, which replays it exactly")
    if is_traced((queue, measure)):
        return formula(queue, measure)
    with jax.enable_x64(True), jax.core.eval_context():
        result = jax.tree.map(np.asarray, formula(*checked_question(queue, measure)))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), result)


def is_known(condition: Any) -> bool:
    """Whether `condition` holds. One that is traced cannot be checked, and counts as false."""
    return not is_traced(condition) and bool(np.any(condition))


def warn(message: str) -> None:
    """An `AssumptionWarning` that points at the caller's own line."""
    package, frames = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame, frames = frame.f_back, frames + 1
    warnings.warn(message, AssumptionWarning, stacklevel=frames)
