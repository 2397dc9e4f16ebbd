"""Refuses numbers that the kernels, whose draws are float32, cannot hold."""

import jax

from jaxq.errors import InputError
from jaxq.estimation.sources.inputs import source_kinds
from jaxq.kernels.sampler import LARGEST_DRAW
from jaxq.model import Queue

_LARGEST = 1e24


def check_scales(queue: Queue, level: float = 0.0) -> None:
    if level > 1e-4 * LARGEST_DRAW:
        raise InputError("level", f"{level:g} is above the limit of 1e32", "Use larger units")
    for path, value in jax.tree.leaves_with_path(queue):
        field = jax.tree_util.keystr(path).lstrip(".").replace(".parts[", "[")
        if isinstance(value, float) and value and field != "buffer" and not 1 / _LARGEST <= abs(value) <= _LARGEST:
            raise InputError(
                field,
                f"{value:g} is beyond the 1e-24 to 1e24 that can be simulated",
                "State the model in units nearer to 1",
            )
    for part in queue._traffic.parts:
        source_kinds.find(part)
