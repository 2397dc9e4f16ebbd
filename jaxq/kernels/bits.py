"""Counter-based random numbers: each one depends on (key, path, draw) alone, never on lanes, threads or devices."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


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
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left, right = left + schedule[(group + 1) % 3], right + schedule[(group + 2) % 3] + (group + 1)
    return left, right


def exponential_from_bits(high: Array, low: Array) -> Array:
    """A float32 standard exponential from 64 bits. It reaches 45, where 23 bits would stop at 16."""
    scale = np.float32(2.0**-32)
    return jnp.abs(jnp.log((high.astype(jnp.float32) + (low.astype(jnp.float32) + 0.5) * scale) * scale))


def exponentials(key: Array, path: Array, first: Array, count: int, stride: int = 1) -> Array:
    """Draws `first`, `first + stride`, … of each path, shape (count, lanes). `first` may be negative."""
    draw = first.astype(jnp.uint32)[None, :] + stride * jnp.arange(count, dtype=jnp.uint32)[:, None]
    # A path that outruns the 32-bit counter moves to another key.
    era = (first >> 32).astype(jnp.uint32)[None, :]
    return exponential_from_bits(*threefry((key[0], key[1] + era), path.astype(jnp.uint32)[None, :], draw))


def exponential_pairs(key: Array, path: Array, first: Array, count: int) -> tuple[Array, Array]:
    return exponentials(key, path, 2 * first, count, 2), exponentials(key, path, 2 * first + 1, count, 2)


def step_exponentials(key: Array, path: Array, first_step: Array, steps: int, per_step: int) -> list[Array]:
    """For each of the draws that a step makes, its values over a block of steps."""
    return [exponentials(key, path, first_step * per_step + draw, steps, per_step) for draw in range(per_step)]


def starting_exponentials(key: Array, path: Array, count: int) -> Array:
    """The draws that set up each path. They have negative numbers, which no step uses."""
    return exponentials(key, path, jnp.full(path.shape, -count, jnp.int64), count)
