"""The arguments that several commands share. Their docstrings are the help text."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

import jaxq
from jaxq.errors import InputError

_SEVERAL = Parameter(consume_multiple=True, allow_leading_hyphen=False)
Words = Annotated[list[str] | None, _SEVERAL]
Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object, in bytes and seconds.")]
Overwrite = Annotated[bool, Parameter(help="Replace the output if it exists.")]
Checkpoint = Annotated[
    Path | None, Parameter(help="Save the run in this file as it goes. The same command resumes it.")
]
File = Annotated[
    Path, Parameter(help="A scenario (.toml or .json) or a trace. - is standard input.", allow_leading_hyphen=True)
]


@Parameter(name="*", group=Group("Measure", sort_key=1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Asked:
    """What to compute.

    Args:
        loss: The fraction of work that is lost, or of a pool's jobs.
        loss_rate: The work lost per unit time or step.
        full: The probability that the buffer is full.
        within: With --full, count this near to the top as full.
        tail: The probability that the backlog is above each of these levels.
        delay: The probability that the backlog takes longer than each of these times to drain.
        waiting: The share of a pool's jobs that wait for longer than each of these times.
        response: The share whose wait and service together take longer.
        node: With --tail or --delay, which node of a tandem, from 1. By default the last.
        at: With --tail or --delay, the time since an empty start. By default the steady state.
    """

    loss: bool = False
    loss_rate: bool = False
    full: bool = False
    within: str | None = None
    tail: Words = None
    delay: Words = None
    waiting: Words = None
    response: Words = None
    node: int | None = None
    at: str | None = None


@Parameter(name="*", group=Group("Target", sort_key=1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Target:
    """What to meet. Give any number of these.

    Args:
        loss: The most work lost, as a fraction.
        loss_rate: The most work lost per unit time or step.
        full: The highest probability of a full buffer.
        within: With --full, count this near to the top as full.
        tail: Backlogs that are to be passed with at most the probability --target.
        delay: Delays that are to be passed with at most the probability --target.
        waiting: Likewise for the waits in a pool.
        response: Likewise for its waits and services together.
        target: The probability for each of those levels and times, or for --vary level: one for all, or one for each.
        node: Their node in a tandem, from 1: one for all, or one for each. By default the last.
        at: With --tail or --delay, the time since an empty start. By default the steady state.
    """

    loss: float | None = None
    loss_rate: str | None = None
    full: float | None = None
    within: str | None = None
    tail: Words = None
    delay: Words = None
    waiting: Words = None
    response: Words = None
    target: Annotated[list[float] | None, _SEVERAL] = None
    node: Annotated[list[int] | None, _SEVERAL] = None
    at: str | None = None


@Parameter(name="*", group=Group("Design", sort_key=1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizing:
    """What to choose.

    Args:
        vary: One or more of capacity (the default), buffer and level, a backlog that is rarely passed. Or count or
            arrival_rate, for the most that the link admits. Number them where there are several, as in capacity_2.
            A pool also has servers and speed.
        price: What each size costs, as in capacity=3/Gbit/s buffer=0.1/MB, or capacity=3 with no units.
        limit: The range of a size, as in buffer=1MB..64MB or capacity=..10Gbit/s.
        option: The sizes on offer, as in buffer=4MB,16MB, or with their prices, as in buffer=4MB:20,16MB:50.
        budget: Spend up to this, to beat all the targets by as large a factor as it pays for.
        replay_only: Replay a trace even for a target that it cannot resolve, and fit no model.
        tolerance: How far above the least size or cost the design may be, as a share of it.
    """

    vary: Words = None
    price: Words = None
    limit: Words = None
    option: Words = None
    budget: float | None = None
    replay_only: bool = False
    tolerance: float | None = None


@Parameter(name="*", group=Group("Trace", sort_key=4))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a trace. Each is needed only if the file leaves it open, and then an error asks for it.

    Args:
        kind: What a row is: events, amounts, rates, counter, flows or samples.
        time_column: The name or number of the column of times.
        size_column: That of the sizes.
        duration_column: That of the durations or ends of flows.
        gap_column: That of the gaps between arrivals, in place of their times.
        count_rows: Count each row as 1, such as requests in place of their bytes.
        series: Which of several stacked series: its number, a part of its name, or sum.
        format: The file's, such as mahimahi, where its content does not tell.
        sheet: Which sheet of a workbook.
        time_unit: That of numeric times, such as ms.
        size_unit: That of the sizes, such as kB, Mbit/s, /min or ms.
        duration_unit: That of the durations.
        interval: The step of a series, such as 40ms. It gives times to sizes that have none.
        date_order: What comes first in a date: day, month or year.
        time_zone: That of dates that name none, such as Europe/Berlin.
        decimal: The decimal mark.
        since: Start at this date, time of day, or time on the trace's clock such as 10min.
        until: Stop just before this one.
        busy_hour: Keep only the busiest hour, or of several days that hour of each.
    """

    kind: str | None = None
    time_column: str | None = None
    size_column: str | None = None
    duration_column: str | None = None
    gap_column: str | None = None
    count_rows: bool = False
    series: str | None = None
    format: str | None = None
    sheet: str | None = None
    time_unit: str | None = None
    size_unit: str | None = None
    duration_unit: str | None = None
    interval: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    since: Annotated[str | None, Parameter(name="--from")] = None
    until: Annotated[str | None, Parameter(name="--to")] = None
    busy_hour: bool = False

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value}


@Parameter(name="*", group=Group("Queue", sort_key=2))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """What to change in the file's queue, or to give a trace.

    Args:
        capacity: Replaces the file's, as in 5 or "10 Gbit/s".
        buffer: Replaces the file's, as in 1000, 4MB or 5ms.
        servers: Replaces a pool's. With a trace, it makes each row a job for a pool.
        speed: That of each server, in place of the capacity of them all.
        waiting_room: The most jobs that can wait.
        drop: What a link loses of an arrival that does not fit: the excess, or the whole.
    """

    capacity: str | None = None
    buffer: str | None = None
    servers: int | None = None
    speed: str | None = None
    waiting_room: int | None = None
    drop: str | None = None
    layout: Layout = Layout()


@Parameter(name="*", group=Group("Simulation", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Effort:
    """How hard to work.

    Args:
        rel_error: The interval's half-width, as a share of the value. By default 0.05, or 0.1 for elasticities.
        confidence: The interval's confidence.
        seed: The same seed gives the same answer.
        max_seconds: The time budget. By default 120 for an estimate, 300 for elasticities, and otherwise 600.
    """

    rel_error: float | None = None
    confidence: float = 0.95
    seed: int = 0
    max_seconds: float | None = None

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}


@Parameter(name="*", group=Group("Hosts", sort_key=5))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Hosts:
    """Who does the work: the workers of a Dask scheduler, or several processes that each run this command.

    Args:
        scheduler: The address that `dask scheduler` prints.
        coordinator: HOST:PORT of process 0.
        processes: How many there are.
        process: The number of this one, from 0.
        slurm: Take these three from the Slurm step.
        wait: How many seconds to wait for the scheduler to answer, or the others to start.
    """

    scheduler: str | None = None
    coordinator: str | None = None
    processes: int | None = None
    process: int | None = None
    slurm: bool = False
    wait: float = 120.0

    def joined(self) -> contextlib.AbstractContextManager[Any]:
        """It gives the executor, if there is one."""
        by_hand = (self.coordinator, self.processes, self.process) != (None, None, None)
        if by_hand and self.slurm:
            raise InputError("--slurm", "the processes are also given by hand", "Give them one way")
        if self.scheduler is not None:
            if by_hand or self.slurm:
                raise InputError("--scheduler", "processes of jaxq's own are also given", "Give only one of the two")
            from jaxq.machines.executors import client_of

            return client_of(self.scheduler, self.wait)
        if not (by_hand or self.slurm):
            return contextlib.nullcontext()
        return jaxq.across_hosts(self.coordinator, processes=self.processes, process=self.process, wait=self.wait)
