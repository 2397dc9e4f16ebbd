"""Overflow probabilities and link sizing under bursty, heavy-tailed load.

State a queue, pick a measure, apply a verb. The names are listed in `__init__.pyi`. They load on first use, so that
the command line starts without JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
