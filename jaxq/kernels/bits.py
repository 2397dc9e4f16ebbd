"""Counter-based random numbers: each one depends on (key, path, draw) alone, never on lanes, threads or devices."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    """A float32 standard exponential from 64 bits. It reaches 45, where 23 bits would stop at 16."""
    return _minus_log(_uniform(high, low))


def _uniform(high: Array, low: Array) -> Array:
    scale = np.float32(2.0**-32)
    return (high.astype(jnp.float32) + (low.astype(jnp.float32) + 0.5) * scale) * scale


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
    """Draws `first`, `first + stride`, … of each path, shape (count, lanes). `first` may be negative."""
    draw = first.astype(jnp.uint32)[None, :] + np.uint32(stride) * jnp.arange(count, dtype=jnp.uint32)[:, None]
    # A path that outruns the 32-bit counter moves to another key.
    era = (first >> 32).astype(jnp.uint32)[None, :]
    return threefry((key[0], key[1] + era), path.astype(jnp.uint32)[None, :], draw)


def _rotate(word: Array, bits: int) -> Array:
    return (word << bits) | (word >> (32 - bits))


def exponential_pairs(key: Array, path: Array, first: Array, count: int) -> tuple[Array, Array]:
    """Two exponentials from each 64 bits, for the one kernel whose speed is that of its random numbers.

    Each takes its leading 32 bits from its own word, and its trailing ones from the other's with the halves swapped.
    So each is exact out to 45, and one's last digits only ever share bits with the other.
    """
    left, right = _bits(key, path, first, count, 1)
    return exponential_from_bits(left, _rotate(right, 16)), exponential_from_bits(right, _rotate(left, 16))


def step_exponentials(
    key: Array, path: Array, first_step: Array, steps: int, per_step: int, *, own_log: bool = True
) -> list[Array]:
    """For each of the draws that a step makes, its values over a block of steps: (steps, lanes).

    The forward loop for links runs a fifth faster on XLA's log than on our own.
    """
    words = (_bits(key, path, first_step * per_step + draw, steps, per_step) for draw in range(per_step))
    return [exponential_from_bits(*pair) if own_log else jnp.abs(jnp.log(_uniform(*pair))) for pair in words]


def starting_exponentials(key: Array, path: Array, count: int) -> Array:
    """The draws that set up each path. They count down from −1, so no step uses them and more can be added."""
    return exponential_from_bits(*_bits(key, path, jnp.full(path.shape, -1, jnp.int64), count, 2**32 - 1))
