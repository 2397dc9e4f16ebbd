"""Divides paths among the components that stand for the overflow modes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxq.estimation.modes.search import Candidate
from jaxq.estimation.proposals.mixture import log_terms

# The log of a climb's time over its mode's window has about this spread. Student's law with three degrees of freedom
# lets the likelihood overrule a window that is far off.
_SPREAD, _POWER = 0.5, 2.0


def chances(stats: Float[np.ndarray, "paths stats"], coefficients: np.ndarray) -> Float[np.ndarray, "paths components"]:
    """That each component, which has these `coefficients`, drew each path."""
    return special.softmax(log_terms(stats, coefficients), axis=1)


def windows_of(modes: Sequence[Candidate | None]) -> Float[np.ndarray, " components"]:
    """The time that each mode of long bursts takes. NaN for the others."""
    return np.array(
        [own.window.time if own and any(cause.kind == "bursts" for cause in own.causes) else np.nan for own in modes]
    )


def by_duration(found: np.ndarray, durations: Float[np.ndarray, " paths"], windows: np.ndarray) -> np.ndarray:
    """The chances, with what was `found` for the modes of long bursts divided anew by how long each climb took.

    The components for k and k + 1 bursts draw much the same paths, but k bursts fill a buffer more slowly.
    """
    if (is_timed := windows > 0).sum() < 2:
        return found
    logs = np.log(np.maximum(durations[:, None] / windows[is_timed], 1e-6))
    before, divided = found[:, is_timed], found.copy()
    terms = np.log(np.maximum(before, 1e-300)) - _POWER * np.log1p((logs / _SPREAD) ** 2)
    divided[:, is_timed] = before.sum(1, keepdims=True) * special.softmax(terms, axis=1)
    return divided
