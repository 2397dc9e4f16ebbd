"""The Cramér–Lundberg exponent and constant of a random walk with steps work − drain.

Each law is first spread onto a fine grid with its mean kept. That needs only its excess law, is differentiable, and
can only lower the exponent, so Kingman's bound stays a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxq.model import Distribution
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_difference, rising_root
from jaxq.numerics.tracing import Real

_CELLS = 4096
# Enough for a surrogate.
ROUGH_CELLS = 256
_FREQUENCIES = 256


class Grid(NamedTuple):
    """For each cell: where it starts, its width, and the log of the survival function's mean over it."""

    start: Array
    width: Array
    log_survival: Array

    def mgf(self, s: Array) -> Array:
        """E e^(sX) for real or complex s, summed by parts."""
        turn, growth = s * self.start, s * self.width
        is_rising = growth.real > 0
        # The exponent is held down where the series diverges: there it is only known to be far above 1.
        size = self.log_survival + turn + jnp.where(is_rising, growth, 0.0)
        step = jnp.where(is_rising, -1.0, 1.0) * jnp.expm1(jnp.where(is_rising, -growth, growth))
        return 1 + (jnp.exp(jnp.where(size.real < 60, size, 60.0)) * step).sum()


def on_grid(law: Distribution, cap: Real = jnp.inf, cells: int = _CELLS) -> Grid:
    """min(X, cap) on cells that are even near 0 and grow geometrically beyond."""
    # With fewer cells the first is kept as narrow, because it bounds how small E e^(−θX) can be.
    knee, top = 0.05 * cells / _CELLS * law.mean, jnp.minimum(jnp.minimum(law.support()[1], cap), 1e9 * law.mean)
    points = knee * jnp.sinh(jnp.arcsinh(top / knee) * jnp.linspace(0.0, 1.0, cells + 1))
    log_excess, width = law.log_excess_survival(points), jnp.diff(points)
    log_area = jnp.maximum(log_difference(log_excess[:-1], log_excess[1:]), -1e30)
    return Grid(points[:-1], width, log_area + jnp.log(law.mean / width))


def exponent(work: Grid, drain: Grid) -> Array:
    """The root θ > 0 of E e^(θ(work − drain)) = 1."""
    mean_work = jnp.exp(work.log_survival) @ work.width
    # Much further down, rounding would decide the sign.
    return rising_root(lambda at: work.mgf(at) * jnp.maximum(drain.mgf(-at), 1e-12) - 1, 3e-4 / mean_work, 15.0)


@compiled
def walk_exponent(work: Distribution, drain: Distribution) -> Array:
    return exponent(on_grid(work), on_grid(drain))


@compiled
def cramer_lundberg(work: Distribution, drain: Distribution) -> tuple[Array, Array]:
    """θ and log C in P(Q > x) ~ C e^(−θx), for steps that are not on a lattice.

    By Spitzer's series, C θ μ = exp(−Σ E min(1, e^(θSₙ)) / n), with μ the mean step under the tilt. On the line
    Re s = θ / 2 the series sums to the mean of log |1 − E e^(s·step)| under a Cauchy law.
    """
    grids = on_grid(work), on_grid(drain)
    theta = exponent(*grids)

    def step_mgf(s: Array) -> Array:
        return grids[0].mgf(s) * grids[1].mgf(-s)

    v = (jnp.arange(_FREQUENCIES) + 0.5) * (12 / _FREQUENCIES)
    weights = 1 / jnp.cosh(v)
    gaps = jnp.abs(1 - jax.vmap(step_mgf)(theta / 2 * (1 + 1j * jnp.sinh(v))))
    return theta, weights @ jnp.log(gaps) / weights.sum() - jnp.log(theta * jax.grad(step_mgf)(theta))
