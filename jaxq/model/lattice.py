"""Finds the lattice, if any, on which a set of laws lives."""

import math
from collections.abc import Iterable
from fractions import Fraction

from jaxq.model.base import Real
from jaxq.model.distribution import Distribution

_MOST_CELLS = 100_000


def common_span(*laws: Distribution, also: float = 0.0) -> float | None:
    """The largest step of which `also` and every value of the `laws` are whole multiples."""
    lattices = [law._lattice() for law in laws]
    if None in lattices:
        return None
    return span_of([also, *(step for lattice in lattices for step in lattice or ())])


def span_of(amounts: Iterable[Real]) -> float | None:
    """The largest step of which all the `amounts` are whole multiples."""
    steps = [float(amount) for amount in amounts if amount > 0]
    ratios = [Fraction(step / max(steps)).limit_denominator(_MOST_CELLS) for step in steps]
    cells = math.lcm(*(ratio.denominator for ratio in ratios))
    is_exact = all(
        math.isclose(ratio * max(steps), step, rel_tol=1e-12) for ratio, step in zip(ratios, steps, strict=True)
    )
    return max(steps) / cells if is_exact and cells <= _MOST_CELLS else None
