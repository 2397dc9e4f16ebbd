"""Turns a file and the options into a queue and a measure."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jaxq
from jaxq.cli.options import Asked, Layout, Source, Target
from jaxq.cli.status import showing_progress
from jaxq.errors import InputError
from jaxq.units import Dimension, format_quantity, parse_quantity

_MEASURES = ("loss", "loss_rate", "full", "tail", "delay")
_FLAGS = ", ".join(f"--{name.replace('_', '-')}" for name in _MEASURES)


@dataclasses.dataclass(frozen=True)
class Question:
    """`work` is what work is measured in, or NONE for plain numbers. A trace takes options with or without units."""

    queue: Any
    work: Dimension
    buffer_delay: float | None
    is_trace: bool = False

    def quantity(self, option: str, text: str, wanted: Dimension) -> float:
        """The value of an option, which must have a unit exactly if the scenario does."""
        number, found = parse_quantity(option, text)
        expected = wanted if self.is_trace else self._in_this_queue(wanted)
        if found == expected or (found == Dimension.NONE and (self.is_trace or number in (0, math.inf))):
            return number
        if found == Dimension.NONE:
            raise InputError(option, "it has no unit, but the scenario has units", f"Give {expected.value}")
        if self.work == Dimension.NONE and not self.is_trace:
            raise InputError(option, "it has a unit, but the scenario has none", "Give a plain number")
        raise InputError(option, f"the unit of {text!r} does not match this option", f"Give {expected.value}")

    def show(self, number: Any, dimension: Dimension) -> str:
        return format_quantity(float(number), self._in_this_queue(dimension))

    def measure(self, name: str, asked: Asked) -> Any:
        if name == "full":
            return jaxq.Full(self.quantity("--within", asked.within, Dimension.WORK) if asked.within else 0.0)
        if name not in ("tail", "delay"):
            return jaxq.Loss() if name == "loss" else jaxq.LossRate()
        kind, dimension = (jaxq.Tail, Dimension.WORK) if name == "tail" else (jaxq.Delay, Dimension.TIME)
        levels = [self.quantity(f"--{name}", text, dimension) for text in getattr(asked, name)]
        at = None if asked.at is None else self.quantity("--at", asked.at, Dimension.TIME)
        return kind(levels if len(levels) > 1 else levels[0], node=asked.node, at=at)

    def _in_this_queue(self, dimension: Dimension) -> Dimension:
        """A Lindley queue counts time in steps, so its rates are amounts of work."""
        if Dimension.NONE in (self.work, dimension):
            return Dimension.NONE
        if not isinstance(self.queue, jaxq.LindleyQueue):
            return dimension
        return Dimension.NONE if dimension == Dimension.TIME else self.work


def chosen_measure(asked: Asked) -> str:
    """The name of the one measure that was given."""
    given = [name for name in _MEASURES if getattr(asked, name)]
    if len(given) > 1:
        raise InputError("measure", "more than one is given", f"Give one of {_FLAGS}")
    check_measures(given, asked)
    return given[0]


def check_measures(given: Sequence[str], asked: Asked | Target) -> None:
    if not given:
        raise InputError("measure", "none is given", f"Give one of {_FLAGS}")
    if asked.within is not None and "full" not in given:
        raise InputError("--within", "it has a meaning only with --full", "Leave it out")
    if (asked.node, asked.at) != (None, None) and not {"tail", "delay"} & set(given):
        raise InputError("--node, --at", "they have a meaning only with --tail or --delay", "Leave them out")


@contextlib.contextmanager
def asking(file: Path, asked: Asked, source: Source) -> Iterator[tuple[Question, Any]]:
    """The question, with progress shown and formulas in double precision."""
    name = chosen_measure(asked)
    with showing_progress():
        import jax

        question = read_question(file, source)
        with jax.enable_x64(True):
            yield question, question.measure(name, asked)


def read_question(file: Path, source: Source, varied: Sequence[str] = ()) -> Question:
    """`varied` names sizes that need not be given, because they are about to be dimensioned."""
    from jaxq.scenario.files import is_scenario, read_document, scenario_of

    sizes = {name: text for name in ("capacity", "buffer") if (text := getattr(source, name)) is not None}
    for name in set(varied) & set(sizes):
        raise InputError(f"--{name}", f"it fixes the {name}, which is to vary", "Leave it out, or change --vary")
    if not is_scenario(file):
        if isinstance(trace := read_data(file, source.layout), jaxq.Samples):
            from jaxq.traces.reading import no_times

            raise no_times()
        return _trace_question(trace, sizes, varied)
    for name in source.layout.arguments():
        raise InputError(f"--{name.replace('_', '-')}", "it is for a trace, and this is a scenario", "Leave it out")
    return Question(*scenario_of(read_document(file), sizes, varied))


def read_data(file: Path, layout: Layout, *, quiet: bool = False) -> Any:
    from jaxq.scenario.files import is_scenario

    if is_scenario(file):
        raise InputError(str(file), "it is a scenario, not a trace", "Give measured traffic or sizes")
    return jaxq.read_trace(file, quiet=quiet, **layout.arguments())


def _trace_question(trace: Any, sizes: dict[str, str], varied: Sequence[str]) -> Question:
    from jaxq.scenario.files import buffer_delay, following

    if "capacity" not in sizes and "capacity" not in varied:
        raise InputError("--capacity", "a trace does not say what the capacity is", "Give it")
    units = {parse_quantity(f"--{name}", text)[1] for name, text in sizes.items()}
    work = Dimension.WORK if trace.reading.in_bytes or units & {Dimension.WORK, Dimension.RATE} else Dimension.NONE
    question = Question(None, work, buffer_delay("--buffer", sizes.get("buffer")), is_trace=True)
    capacity = question.quantity("--capacity", sizes.get("capacity", "1"), Dimension.RATE)
    if question.buffer_delay is None:
        buffer = question.quantity("--buffer", sizes.get("buffer", "inf"), Dimension.WORK)
    else:
        buffer = question.buffer_delay * capacity
    return dataclasses.replace(
        question, queue=jaxq.FluidQueue(trace, capacity, buffer), buffer_delay=following(question.buffer_delay, varied)
    )
