"""Counter-based random numbers: each one depends on (key, path, draw) alone, never on lanes, threads or devices."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.xla import as_one_loop, made_once

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)
# The polynomial that interpolates (log(1 + x) − x) / x² for 1 + x between √½ and √2.
_LOG_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda x: (np.log1p(x) - x) / x**2, 7, (0.5**0.5 - 1, 2**0.5 - 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def make_key(*words: int) -> np.ndarray:
    """A key that is independent of the key of any other words."""
    return np.random.SeedSequence(words[0], spawn_key=words[1:]).generate_state(2, np.uint32)


def threefry(key: tuple[Array, Array], left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), written out so that XLA fuses it into its consumer."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(_PARITY))
    left, right = left + schedule[0], right + schedule[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            left = left + right
            right = _rotate(right, rotation) ^ left
        left, right = left + schedule[(group + 1) % 3], right + schedule[(group + 2) % 3] + (group + 1)
    return left, right


def exponential_from_bits(high: Array, low: Array) -> Array:
    """A float32 standard exponential from 64 bits. It reaches 43, where 23 bits would stop at 16."""
    return _minus_log(_uniform(high, low))


def _uniform(high: Array, low: Array) -> Array:
    # Without AVX-512, only a signed integer converts in one instruction.
    leading, trailing = (lax.bitcast_convert_type(word >> 1, jnp.int32).astype(jnp.float32) for word in (high, low))
    return leading * np.float32(2.0**-31) + (trailing * np.float32(2.0**-62) + np.float32(2.0**-63))


def _minus_log(u: Array) -> Array:
    """−log u for a normal float32 u ≤ 1. With no special cases to test for, it is much shorter than XLA's own."""
    word = lax.bitcast_convert_type(u, jnp.int32)
    octave = (word - _ROOT_HALF) >> 23
    x = lax.bitcast_convert_type(word - (octave << 23), jnp.float32) - 1
    square = x * x
    # Terms are paired so that they do not wait on each other: the loop is bound by latency.
    pairs = [
        np.float32(even) + np.float32(odd) * x for even, odd in zip(_LOG_SERIES[::2], _LOG_SERIES[1::2], strict=True)
    ]
    rest = (pairs[0] + square * pairs[1]) + square * square * (pairs[2] + square * pairs[3])
    return (-octave).astype(jnp.float32) * np.float32(np.log(2)) - (x + square * rest)


def _bits(key: Array, path: Array, first: Array, count: int, stride: int) -> tuple[Array, Array]:
    """Draws `first`, `first + stride`, … of each path, shape (count, lanes). `first` may be negative.

    The lanes share a `key`, or have one each.
    """
    # XLA sizes a loop's vectors by its widest type, so the counters are narrowed in a function of their own.
    path, first, era = as_one_loop(_narrowed, path, first)
    draw = first[None] + np.uint32(stride) * jnp.arange(count, dtype=jnp.uint32)[:, None]
    key = jnp.reshape(key, (2, 1, -1))
    # A path that outruns the 32-bit counter moves to another key.
    return threefry((key[0], key[1] + era[None]), path[None], draw)


def _narrowed(path: Array, first: Array) -> list[Array]:
    return [word.astype(jnp.uint32) for word in (path, first, first >> 32)]


def _rotate(word: Array, bits: int) -> Array:
    return (word << bits) | (word >> (32 - bits))


def exponential_pairs(key: Array, path: Array, first: Array, count: int, stride: int = 1) -> tuple[Array, Array]:
    """Two exponentials from each 64 bits, since the speed of a kernel is much that of its random numbers.

    Each takes its leading 32 bits from its own word, and its trailing ones from the other's with the halves swapped.
    So each is exact out to 43, and one's last digits only ever share bits with the other.
    """
    return _pair(exponential_from_bits, *_bits(key, path, first, count, stride))


def _pair(draw: Callable[[Array, Array], Array], left: Array, right: Array) -> tuple[Array, Array]:
    return draw(left, _rotate(right, 16)), draw(right, _rotate(left, 16))


def _paired_uniforms(key: Array, path: Array, first: Array, count: int, stride: int) -> list[Array]:
    """As one complex number from a function of their own, the two cost one round of bits and not two."""

    def draw(key: Array, path: Array, first: Array) -> Array:
        return lax.complex(*_pair(_uniform, *_bits(key, path, first, count, stride)))

    both = as_one_loop(draw, key, path, first)
    # Each minimum is its first argument. A loop that read only one half would not be in vectors.
    return [made_once(jnp.minimum(own, other + 1)) for own, other in ((both.real, both.imag), (both.imag, both.real))]


def uniforms(key: Array, path: Array, first: Array, count: int) -> Array:
    """Shape (count, lanes), in (0, 1]. Those near 0 keep their digits."""
    return _uniform(*_bits(key, path, jnp.broadcast_to(first, path.shape), count, 1))


def step_exponentials(key: Array, path: Array, first_step: Array, steps: int, per_step: int) -> list[Array]:
    """For each of the draws that a step makes, its values over a block of steps: (steps, lanes)."""
    if per_step == 1:
        # In two loops, each vector waits on fewer instructions.
        return [_minus_log(made_once(_uniform(*_bits(key, path, first_step, steps, 1))))]
    words = (per_step + 1) // 2
    pairs = (_paired_uniforms(key, path, first_step * words + word, steps, words) for word in range(words))
    return [_minus_log(own) for pair in pairs for own in pair][:per_step]


def starting_exponentials(key: Array, path: Array, count: int) -> Array:
    """The draws that set up each path. They count down from −1, so no step uses them and more can be added."""

    def draw(key: Array, path: Array) -> Array:
        return lax.complex(
            *exponential_pairs(key, path, jnp.full(path.shape, -1, jnp.int64), (count + 1) // 2, 2**32 - 1)
        )

    # As a function of their own the draws are made once. Fused into a sum over 32 of them, they also hang LLVM's
    # search for checksum loops.
    both = as_one_loop(draw, key, path)
    return jnp.stack([both.real, both.imag], axis=1).reshape(-1, len(path))[:count]
