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
from jaxq.units import (
    Dimension,
    Units,
    dimension_of_size,
    parse_quantity,
)

WITH_LEVELS = ("tail", "delay", "waiting", "response")
_MEASURES = ("loss", "loss_rate", "full", *WITH_LEVELS)
_OF_POOLS = ("servers", "speed", "waiting_room")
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
        number, found = parse_quantity(option, text, wanted)
        expected = wanted if self.is_trace else Units(self.work, self.queue._in_steps).of(wanted)
        # Work with no unit is counted, so its rate is a frequency.
        is_counted = self.is_trace and (self.work, wanted, found) == (
            Dimension.NONE,
            Dimension.RATE,
            Dimension.FREQUENCY,
        )
        if found == expected or is_counted or (found == Dimension.NONE and (self.is_trace or number in (0, math.inf))):
            return number
        if found == Dimension.NONE:
            raise InputError(option, "it has no unit, but the scenario has units", f"Give {expected.value}")
        if self.work == Dimension.NONE and not self.is_trace:
            raise InputError(option, "it has a unit, but the scenario has none", "Give a plain number")
        raise InputError(option, f"the unit of {text!r} does not match this option", f"Give {expected.value}")

    def show(self, number: Any, dimension: Dimension) -> str:
        return self.queue._shown_in.show(number, dimension)

    def measure(self, name: str, asked: Asked) -> Any:
        if name == "full":
            return jaxq.Full(self.quantity("--within", asked.within, Dimension.WORK) if asked.within else 0.0)
        if name not in WITH_LEVELS:
            return jaxq.Loss() if name == "loss" else jaxq.LossRate()
        kind: Any = dict(zip(WITH_LEVELS, (jaxq.Tail, jaxq.Delay, jaxq.Wait, jaxq.Response), strict=True))[name]
        levels = [self.quantity(f"--{name}", text, kind._level_dimension) for text in getattr(asked, name)]
        if kind._is_for_pools and not self.queue._is_pool:
            remedy = "Give --servers" if self.is_trace else "Use --delay, or for a Lindley queue --tail"
            raise InputError(f"--{name}", "it is about the jobs of a pool of servers", remedy)
        at = None if asked.at is None else self.quantity("--at", asked.at, Dimension.TIME)
        where = {} if kind._is_for_pools else {"node": asked.node, "at": at}
        return kind(levels if len(levels) > 1 else levels[0], **where)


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

    sizes = {
        name: text for name in ("capacity", "buffer", "drop", *_OF_POOLS) if (text := getattr(source, name)) is not None
    }
    for name in set(varied) & set(sizes):
        raise InputError(f"--{name}", f"it fixes the {name}, which is to vary", "Leave it out, or change --vary")
    if not is_scenario(file):
        if isinstance(trace := read_data(file, source.layout), jaxq.Samples):
            from jaxq.traces.api import no_times

            raise no_times()
        is_pool = set(_OF_POOLS) & {*sizes, *varied}
        return (_log_question if is_pool else _trace_question)(trace, sizes, varied)
    for name in source.layout.arguments():
        option = {"since": "from", "until": "to"}.get(name, name.replace("_", "-"))
        raise InputError(f"--{option}", "it is for a trace, and this is a scenario", "Leave it out")
    return Question(*scenario_of(read_document(file), sizes, varied))


def read_data(file: Path, layout: Layout, *, quiet: bool = False) -> Any:
    from jaxq.scenario.files import is_scenario

    if is_scenario(file):
        raise InputError(str(file), "it is a scenario, not a trace", "Give measured traffic or sizes")
    return jaxq.read_trace(file, quiet=quiet, **layout.arguments())


def _trace_question(trace: Any, sizes: dict[str, str], varied: Sequence[str]) -> Question:
    from jaxq.model.quantities import marked
    from jaxq.scenario.files import buffer_delay, following

    if "capacity" not in sizes and "capacity" not in varied:
        raise InputError("--capacity", "a trace does not say what the capacity is", "Give it")
    drop = sizes.pop("drop", "excess")
    units = {parse_quantity(f"--{name}", text, dimension_of_size(name))[1] for name, text in sizes.items()}
    work = Dimension.WORK if trace.reading.in_bytes or units & {Dimension.WORK, Dimension.RATE} else Dimension.NONE
    question = Question(None, work, buffer_delay("--buffer", sizes.get("buffer")), is_trace=True)
    capacity = question.quantity("--capacity", sizes.get("capacity", "1"), Dimension.RATE)
    if question.buffer_delay is None:
        buffer = question.quantity("--buffer", sizes.get("buffer", "inf"), Dimension.WORK)
    else:
        buffer = question.buffer_delay * capacity
    return dataclasses.replace(
        question,
        queue=marked(jaxq.FluidQueue(trace, capacity, buffer, drop), work),
        buffer_delay=following(question.buffer_delay, varied),
    )


def _log_question(log: Any, sizes: dict[str, Any], varied: Sequence[str]) -> Question:
    """A row's duration is its time in service. Otherwise its size is its work, which needs a speed."""
    from jaxq.model.quantities import marked

    given = {"capacity", "speed"} & {*sizes, *varied}
    for name in {"buffer", "drop"} & set(sizes):
        raise InputError(f"--{name}", "it is for a link, and a pool counts jobs", "Give --waiting-room")
    if "servers" not in {*sizes, *varied}:
        raise InputError("--servers", "a log does not say how many there are", "Give it, or --vary servers")
    if len(given) > 1 or ("capacity" in sizes and "servers" in varied):
        raise InputError("--capacity", "it is the speed times the servers", "Give or vary only the speed")
    if log.reading.kind not in ("events", "flows"):
        cause = f"the rows are a series of {log.reading.kind}, and a pool needs one row for each job"
        raise InputError("--kind", cause, "Give a log of requests, or --kind events if each row is one")
    is_timed = log.durations is not None or log.reading.in_seconds
    if not (given or is_timed):
        remedy = "Give it in sizes a second, or name a column of service times with --duration-column"
        raise InputError("--speed", "the log does not say how fast a server works", remedy)
    work = Dimension.TIME if is_timed else Dimension.WORK if log.reading.in_bytes else Dimension.NONE
    jobs = jaxq.Trace(log.times, log.sizes if log.durations is None else log.durations, reading=log.reading)
    pool = jaxq.ServerPool(marked(jobs, work), None, sizes.get("servers", 1), sizes.get("waiting_room", math.inf))
    question = Question(pool, work, None, is_trace=True)
    for name in given & set(sizes):
        speed = question.quantity(f"--{name}", sizes[name], Dimension.RATE) / (
            pool.servers if name == "capacity" else 1
        )
        question = dataclasses.replace(question, queue=dataclasses.replace(pool, speed=speed))
    return question
