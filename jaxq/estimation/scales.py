"""Refuses numbers that the kernels, whose draws are float32, cannot hold."""

import jax

from jaxq.errors import InputError
from jaxq.kernels.sampler import LARGEST_DRAW
from jaxq.model.bursts import OnOff
from jaxq.model.queues import Link, Queue
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import parts_of

_LARGEST = 1e24
_LEAST_SHARE = 1e-12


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
    for sources in parts_of(queue.traffic, OnOff) if isinstance(queue, Link | TandemQueue) else ():
        if sources.on_probability > 1 - _LEAST_SHARE:
            raise InputError("OnOff.off", "a source is off for under 1e-12 of the time", "Make it Constant traffic")
