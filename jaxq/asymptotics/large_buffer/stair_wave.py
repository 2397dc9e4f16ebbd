"""The tail of a queue whose heavy-tailed arrivals are capped (Jelenković, 2000, Theorem 10.3.6)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.model import Capped
from jaxq.numerics.compiling import compiled
from jaxq.numerics.tracing import Real

_CELLS = 2048
_PADDING = 8


@compiled
def log_stair_wave(work: Capped, drift: Real, levels: Array) -> Array:
    """log P(Q > (k + δ) · cap) = log h_k(δ) + (k + 1) · log (cap · P(base > cap) / drift), for a flat array."""
    whole = lax.stop_gradient(jnp.floor(levels / work.cap))
    log_each = jnp.log(work.cap / drift) + work.base.log_survival(work.cap)
    share = jnp.clip(levels / work.cap - whole, 1e-6, 1 - 1e-6)
    return jax.vmap(_log_h, in_axes=(None, 0, 0))(work.base.tail_exponent(), whole + 1, share) + (whole + 1) * log_each


def _log_h(alpha: Real, arrivals: Array, share: Array) -> Array:
    """log ∫ Π xᵢ^−alpha over xᵢ ≤ 1 with Σ xᵢ ≥ arrivals − 1 + share.

    The shortfalls 1 − xᵢ sum to at most 1 − share, so this is a convolution power. It is tilted to put that bound in
    the middle of the sum's range, where an FFT keeps relative accuracy.
    """
    position = jnp.linspace(0.0, 1.0, _CELLS + 1)
    halfway = jnp.concatenate([position[:1], (position[:-1] + position[1:]) / 2, position[-1:]])
    log_x = jnp.log1p(-(1 - share) * halfway)
    log_masses = (1 - alpha) * log_x[1:] + jnp.log(jnp.expm1((alpha - 1) * jnp.diff(log_x)) / (1 - alpha))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        is_enough = jax.nn.softmax(fixed - middle * position) @ position * arrivals < 1
        return jnp.where(is_enough, bracket[0], middle), jnp.where(is_enough, middle, bracket[1])

    fixed = lax.stop_gradient(log_masses)
    tilt, _ = lax.fori_loop(0, 16, halve, (jnp.full_like(share, 0.01), 4 * arrivals + 200))
    tilted = log_masses - tilt * position
    spectrum = jnp.fft.rfft(jax.nn.softmax(tilted), _PADDING * _CELLS)
    power = jnp.fft.irfft(jnp.exp(arrivals * jnp.log(jnp.where(spectrum == 0, 1e-30, spectrum))))[: _CELLS + 1]
    inside = jnp.exp(tilt * (position - 1)).at[-1].set(0.5)
    several = jnp.log(power @ inside) + tilt + arrivals * jax.nn.logsumexp(tilted)
    return jnp.where(arrivals == 1, jax.nn.logsumexp(log_masses), several)
