"""One target and one variable, as a measure that falls while a size grows."""

import math
from typing import Any, NamedTuple

import equinox as eqx

from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.numerics.pytrees import Pytree
from jaxq.numerics.tracing import Real, is_traced

UNLIMITED = (0.0, math.inf)


class Axis(Pytree):
    """The questions that differ from the one of `setup` in `variable`, which must stay within `limits`.

    Where the measure rises with the variable, the size is 1 over it, or for a link upstream 1 over its lead on the node
    that is measured. `surrogate` names the surrogate formula, and `most` bounds a count while it is traced.
    """

    setup: Setup
    variable: Variable = eqx.field(static=True)
    target: Real
    limits: tuple[Real, Real] = UNLIMITED
    surrogate: str = eqx.field(static=True, default="smooth")
    most: float = eqx.field(static=True, default=0.0)

    @property
    def is_reversed(self) -> bool:
        return self.setup.effect(self.variable, 0) > 0

    @property
    def is_upstream(self) -> bool:
        return self.is_reversed and self.variable.kind == "capacity"

    def value(self, size: Real) -> Any:
        """What varies, at this size."""
        value = self._origin + 1 / size if self.is_reversed else size
        if is_traced((value, self.limits)):
            return value
        # A size that has been through log and exp must not miss its limit by rounding.
        return next((limit for limit in self.limits if math.isclose(value, limit, rel_tol=1e-12)), value)

    def size(self, value: Real) -> Any:
        """The inverse of `value`."""
        lead = value - self._origin
        return 1 / (lead * (lead > 0) + 1e-300) if self.is_reversed else value

    def at(self, size: Real) -> tuple[Any, Any]:
        return self.setup.changed(self.variable, self.value(size), self.most).question()

    @property
    def _origin(self) -> Real:
        return self.setup.question()[0].capacity if self.is_upstream else 0.0


class Bracket(NamedTuple):
    """Logs of two sizes with the answer between them."""

    low: Any
    high: Any
