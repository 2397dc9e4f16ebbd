"""Overflow probabilities and link sizing under bursty, heavy-tailed load.

State a queue, pick a measure, apply a verb. Names load on first use, so that the command line starts without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

_EXPORTS = {
    "asymptotics.bounding": ("Bounds", "bounds"),
    "asymptotics.verb": ("asymptotic",),
    "dimensioning.verb": ("Design", "dimension"),
    "errors": ("AssumptionWarning", "InputError", "JaxqError", "TargetError"),
    "estimation.forward": ("Simulation", "simulate"),
    "estimation.paths": ("SamplePath", "sample_path"),
    "estimation.result": ("Estimate",),
    "estimation.verb": ("estimate",),
    "model.composite": ("Mixture",),
    "model.continuous": ("Exponential", "Gamma", "LogNormal", "Lomax", "Pareto", "Weibull"),
    "model.discrete": ("Deterministic",),
    "model.measures": ("Full", "Loss", "LossRate"),
    "model.queues": ("FluidQueue",),
    "model.traffic": ("Constant", "OnOff", "Trace"),
    "scenario.files": ("load",),
    "traces.reading": ("read_trace",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxq' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxq.{_HOMES[name]}"), name)
