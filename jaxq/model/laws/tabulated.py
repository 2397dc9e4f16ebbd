"""The frozen distributions of scipy.stats, as laws of ours or as tables."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Choice, Number, OneOrMore
from jaxq.model.laws.base import Distribution, TailKind
from jaxq.model.laws.continuous import Exponential, Gamma, LogNormal, Lomax, Pareto, Weibull
from jaxq.model.laws.discrete import Geometric, Zeta
from jaxq.model.laws.measured import Empirical, GeneralizedPareto
from jaxq.numerics.special import log1p_ratio
from jaxq.numerics.tracing import Real, is_traced, numbers_for
from jaxq.units import Dimension

# From the shape parameters and the scale, for a location of 0.
_SAME: dict[str, Callable[..., Distribution]] = {
    "expon": lambda scale: Exponential(mean=scale),
    "gamma": lambda a, scale: Gamma(shape=a, scale=scale),
    "erlang": lambda a, scale: Gamma(shape=a, scale=scale),
    "chi2": lambda df, scale: Gamma(shape=df / 2, scale=2 * scale),
    "weibull_min": lambda c, scale: Weibull(shape=c, scale=scale),
    "lognorm": lambda s, scale: LogNormal(mu=math.log(scale), sigma=s),
    "pareto": lambda b, scale: Pareto(alpha=b, minimum=scale),
    "lomax": lambda c, scale: Lomax(alpha=c, scale=scale),
    "genpareto": lambda c, scale: GeneralizedPareto(shape=c, scale=scale),
    "geom": lambda p, scale: Geometric(mean=1 / p),
    "zipf": lambda a, scale: Zeta(alpha=a - 1),
}
# Between knots this far apart, the survival function is right to about 1e-4 of itself.
_HAZARDS = np.concatenate([np.geomspace(1e-9, 0.5, 500)[:-1], np.arange(0.5, 30, 0.02), np.arange(30, 90, 0.05)])
# A table must reach a probability of 1e-9 before its tail is continued by a formula.
_LEAST_REACH = 20.7
_MOST_VALUES, _NEGLIGIBLE = 100_000, 1e-30


class Tabulated(Distribution):
    """−log P(X > x) is linear between the `hazards` at the `values`. Then comes a generalised Pareto tail."""

    values: Annotated[Any, OneOrMore(Number(Dimension.INHERITED, at_least=0))] = eqx.field(kw_only=True)
    hazards: Annotated[Any, OneOrMore(Number(at_least=0, at_most=700))] = eqx.field(kw_only=True)
    shape: Annotated[Real, Number(at_least=0, below=1)] = eqx.field(kw_only=True)
    tail: Annotated[str, Choice(("light", "subexponential", "power"))] = eqx.field(kw_only=True, static=True)

    _is_data: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if is_traced((self.values, self.hazards, self.shape)):
            return
        is_table = np.ndim(self.values) == 1 and np.shape(self.values) == np.shape(self.hazards) != (1,)
        if not (is_table and self.hazards[0] == 0 and np.diff([self.values, self.hazards]).min() > 0):
            raise InputError("Tabulated.hazards", "they are no table", "Give one for each value, both rising, from 0")
        if (self.tail == "power") != (self.shape > 0):
            raise InputError("Tabulated.shape", "it does not suit the tail", "Give one above 0 only for a power tail")

    def __hash__(self) -> int:
        return hash(np.asarray(self.values).tobytes())

    @property
    def mean(self) -> Real:
        mean = self.values[0] + self._areas[0]
        return mean if is_traced(mean) else float(mean)

    @property
    def _scales(self) -> Any:
        """The reciprocal of the hazard rate in each cell, and where the tail begins."""
        numbers = numbers_for(self)
        scales = numbers.diff(self.values) / numbers.diff(self.hazards)
        return numbers.append(scales, scales[-1])

    @property
    def _areas(self) -> Any:
        """E(X − x)⁺ at each knot."""
        numbers = numbers_for(self)
        shares = numbers.append(-numbers.expm1(-numbers.diff(self.hazards)), 1 / (1 - self.shape))
        return numbers.cumsum((numbers.exp(-self.hazards) * self._scales * shares)[::-1])[::-1]

    def log_tail(self, x: Array) -> Array:
        beyond = jnp.maximum(x - self.values[-1], 0.0) / self._scales[-1]
        return -jnp.interp(x, self.values, self.hazards) - beyond * log1p_ratio(self.shape * beyond)

    def log_excess_tail(self, x: Array) -> Array:
        numbers, log_tail = numbers_for(self), self.log_tail(x)
        values, hazards, scales = (jnp.asarray(own) for own in (self.values, self.hazards, self._scales))
        # Over the survival function, so that nothing underflows.
        rests = jnp.asarray(self._areas * numbers.exp(self.hazards))
        above = jnp.clip(jnp.searchsorted(values, x, side="right"), 1, len(values) - 1)
        fall = -jnp.maximum(hazards[above] + log_tail, 0.0)
        inside = jnp.maximum(values[0] - x, 0.0) - scales[above - 1] * jnp.expm1(fall) + rests[above] * jnp.exp(fall)
        beyond = (scales[-1] + self.shape * jnp.maximum(x - values[-1], 0.0)) / (1 - self.shape)
        return log_tail + jnp.log(jnp.where(x < values[-1], inside, beyond) / self.mean)

    def tail_kind(self) -> TailKind:
        return TailKind[self.tail.upper()]

    def tail_exponent(self) -> Real:
        return 1 / self.shape if self.tail == "power" else math.inf

    def hazard_exponent(self) -> Real:
        return 0.0 if self.tail == "power" else _slopes(self.values, self.hazards)[2]

    def support(self) -> tuple[Real, Real]:
        return self.values[0], math.inf

    def breakpoints(self) -> tuple[Real, ...]:
        return (self.values[0],)


def from_scipy(field: str, frozen: Any) -> Distribution:
    """Ours where it is the same law, and otherwise a table."""
    if not hasattr(frozen, "dist"):
        raise InputError(
            field, "it is a family of scipy.stats, and not one law", "Call it, as in stats.gamma(2, scale=3)"
        )
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if any(map(np.ndim, given.values())) or not frozen.support()[0] >= 0:
            cause = "it can be negative, or its parameters are not one valid number each"
            raise InputError(field, cause, "Give a law on x ≥ 0, such as stats.truncnorm in place of stats.norm")
        if not 0 <= (mean := float(frozen.mean())) < math.inf:
            raise InputError(field, "its mean is infinite, so the queue has no steady state", "Give a lighter tail")
        # Outside the range of ours, a table may still serve.
        with contextlib.suppress(InputError):
            if given.pop("loc") == 0 and frozen.dist.name in _SAME:
                return _SAME[frozen.dist.name](**{name: float(own) for name, own in given.items()})
        law = _listed(field, frozen) if hasattr(frozen.dist, "pmf") else _tabulated(field, frozen)
    if not math.isclose(law.mean, mean, rel_tol=1e-3):
        raise InputError(field, f"a table of it has the mean {law.mean:.5g}, not {mean:.5g}", "Subclass Distribution")
    return law


def _listed(field: str, frozen: Any) -> Empirical:
    least, most = frozen.support()
    values = least + np.arange(min(most - least + 1, _MOST_VALUES))
    chances = frozen.pmf(values)
    if values[-1] < most and not chances[-1] < _NEGLIGIBLE * chances.max():
        raise InputError(field, f"it has more than {_MOST_VALUES:,} likely values", "Use Zeta, or a continuous law")
    return Empirical(values=values[chances > _NEGLIGIBLE], weights=chances[chances > _NEGLIGIBLE])


def _tabulated(field: str, frozen: Any) -> Tabulated:
    """Only as far as its quantiles and its survival function agree, since many of SciPy's stop at 1e-16."""
    (least, most), is_low = frozen.support(), _HAZARDS < 0.5
    values = np.append(frozen.ppf(-np.expm1(-_HAZARDS[is_low])), frozen.isf(np.exp(-_HAZARDS[~is_low])))
    is_sound = np.logical_and.accumulate(np.abs(frozen.logsf(values) + _HAZARDS) < 1e-4)
    values, hazards = np.append(least, values[is_sound]), np.append(0.0, _HAZARDS[is_sound])
    # Cells that float32 cannot tell apart are of no use.
    is_kept = np.append(True, np.diff(np.maximum.accumulate(values.astype(np.float32))) > 0)
    if is_kept.sum() < 10 or (hazards[-1] < _LEAST_REACH and not values[-1] > most - 1e-5 * (most - least)):
        raise InputError(field, "SciPy cannot compute its tail as far as 1e-9", "Subclass Distribution")
    values, hazards = values[is_kept], hazards[is_kept]
    earlier, later, exponent = _slopes(values, hazards) if most == math.inf else (0.0, math.inf, math.inf)
    if abs(later / max(earlier, 1e-300) - 1) < 0.02 and later > 1:
        return Tabulated(values=values, hazards=hazards, shape=1 / later, tail="power")
    return Tabulated(values=values, hazards=hazards, shape=0.0, tail="subexponential" if exponent < 0.85 else "light")


def _slopes(values: np.ndarray, hazards: np.ndarray) -> tuple[float, float, float]:
    """Those of the hazard against log x in the last two quarters of the table, and the power of x that they grow by."""
    levels = hazards[-1] * np.array([0.5, 0.75, 1.0])
    logs = np.log(np.interp(levels, hazards, values))
    earlier, later = (np.diff(levels) / np.diff(logs)).tolist()
    return earlier, later, float(2 * math.log(later / earlier) / (logs[2] - logs[0]))
