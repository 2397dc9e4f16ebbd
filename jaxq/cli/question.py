"""Turns a file and the options into a queue and a measure."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import jaxq
from jaxq.errors import InputError
from jaxq.units import Dimension, format_quantity, parse_quantity


@dataclasses.dataclass(frozen=True)
class Question:
    """`has_units` says that the numbers are bytes and seconds. A trace takes options with or without units."""

    queue: Any
    has_units: bool
    buffer_delay: float | None
    is_trace: bool = False

    def quantity(self, option: str, text: str, wanted: Dimension) -> float:
        """The value of an option, which must have a unit exactly if the scenario does."""
        number, found = parse_quantity(option, text)
        if found not in (wanted, Dimension.NONE):
            raise InputError(option, f"the unit of {text!r} does not match this option", f"Give {wanted.value}")
        if not self.is_trace and number not in (0, math.inf) and (found != Dimension.NONE) != self.has_units:
            if self.has_units:
                raise InputError(option, "it has no unit, but the scenario has units", f"Give {wanted.value}")
            raise InputError(option, "it has a unit, but the scenario has none", "Give a plain number")
        return number

    def show(self, number: Any, dimension: Dimension) -> str:
        return format_quantity(float(number), dimension if self.has_units else Dimension.NONE)

    def measure(self, name: str, within: str | None) -> Any:
        if name == "full":
            return jaxq.Full(self.quantity("--within", within, Dimension.WORK) if within else 0.0)
        return {"loss": jaxq.Loss, "loss_rate": jaxq.LossRate}[name]()


def chosen_measure(within: str | None, **options: Any) -> str:
    """The name of the one measure among `options` that was given."""
    given = [name for name, value in options.items() if value is not None and value is not False]
    if len(given) != 1:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in options)
        raise InputError("measure", "more than one is given" if given else "none is given", f"Give one of {flags}")
    if within is not None and given != ["full"]:
        raise InputError("--within", "it has a meaning only with --full", "Leave it out")
    return given[0]


def read_question(
    file: Path,
    capacity: str | None,
    buffer: str | None,
    time_column: str | None = None,
    size_column: str | None = None,
    vary: str | None = None,
) -> Question:
    """`vary` names a size that need not be given, because it is about to be dimensioned."""
    from jaxq.scenario.files import SUFFIXES, read_scenario

    sizes = {name: text for name, text in (("capacity", capacity), ("buffer", buffer)) if text is not None}
    if vary in sizes:
        raise InputError(f"--{vary}", f"it fixes the {vary}, which is to vary", "Leave it out, or change --vary")
    if file.suffix.lower() not in SUFFIXES:
        return _trace_question(jaxq.read_trace(file, time_column=time_column, size_column=size_column), sizes, vary)
    if time_column or size_column:
        raise InputError("--time-column, --size-column", "a scenario has no columns", "Leave them out")
    return Question(*read_scenario(file, sizes, placeholder=vary))


def _trace_question(trace: Any, sizes: dict[str, str], vary: str | None) -> Question:
    from jaxq.scenario.files import buffer_delay

    for name in ("capacity", "buffer"):
        if name not in sizes and name != vary:
            raise InputError(f"--{name}", f"a trace does not say what the {name} is", "Give it")
    units = {parse_quantity(f"--{name}", text)[1] for name, text in sizes.items()}
    question = Question(None, bool(units & {Dimension.WORK, Dimension.RATE}), None, is_trace=True)
    capacity = question.quantity("--capacity", sizes.get("capacity", "1"), Dimension.RATE)
    delay = buffer_delay("--buffer", sizes.get("buffer"))
    buffer = (
        question.quantity("--buffer", sizes.get("buffer", "1"), Dimension.WORK) if delay is None else delay * capacity
    )
    return dataclasses.replace(question, queue=jaxq.FluidQueue(trace, capacity, buffer), buffer_delay=delay)
