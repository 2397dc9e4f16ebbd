"""The verb `dimension_fleet`."""

import collections
import dataclasses
import functools
import inspect
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxq import progress
from jaxq.dimensioning.api import dimension
from jaxq.dimensioning.by_formula import dimension_by_formula
from jaxq.dimensioning.problem.constraints import checked_targets
from jaxq.dimensioning.problem.variables import with_spare_room
from jaxq.errors import InputError, check_choice
from jaxq.fleets.links import Fleet, Row, read_fleet
from jaxq.fleets.sheet import Cells, Sheet
from jaxq.machines import executors, hosts
from jaxq.machines.work import Job, done_in_order
from jaxq.model import Measure, digest, outside_values
from jaxq.text import check_output
from jaxq.units import Dimension, dimension_of_size, using

_NOT_FOR_A_LINK = "buffer_delay", "checkpoint", "executor"
_SETTINGS = [name for name in inspect.signature(dimension).parameters if name not in _NOT_FOR_A_LINK][3:]
_UNITS = {Dimension.WORK: "bytes and seconds", Dimension.TIME: "seconds", Dimension.NONE: ""}
_FIGURES = ("target", "estimate", "low", "high", "binds", "tenfold_cost")


@dataclasses.dataclass(frozen=True, kw_only=True)
class FleetRun:
    """What `dimension_fleet` did.

    Attributes:
        designed: The number of links that got a design in this run.
        resumed: The number whose design was already in the output.
        failed: The number that have none.
        notes: For each of those, its line, its name and why.
        totals: The lines that were left out as rows of totals, by their name.

    Example:
        >>> import jaxq as jq
        >>> jq.FleetRun(designed=2, resumed=1, failed=0, notes=()).designed
        2
    """

    designed: int
    resumed: int
    failed: int
    notes: tuple[str, ...]
    totals: tuple[int, ...] = ()


def dimension_fleet(
    links: str | os.PathLike[str],
    output: str | os.PathLike[str],
    measure: Measure | Sequence[Measure],
    target: float | Sequence[float],
    *,
    scenario: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    simulate: bool = True,
    executor: Any = None,
    **settings: Any,
) -> FleetRun:
    """Dimensions each link of a CSV file, and writes the designs to another. A bad row does not stop the others.

    Args:
        links: A header, then a row for each link. The columns are "name", keys of a scenario such as "buffer" or
            "traffic.on.alpha", and any "target" (or "target_2", and so on) that differs between links.
        output: The file to write. Each row is saved as soon as it is done.
        measure: As for `dimension`.
        target: As for `dimension`, for the links that give none.
        scenario: A scenario file with what the links have in common. An empty cell keeps its value.
        resume: Keep the designs in `output` whose row and settings have not changed, and do the rest.
        overwrite: Replace `output`. Without this or `resume`, it must not exist.
        simulate: If False, use `dimension_by_formula`, which is quick but unchecked.
        executor: Where the links run: a `concurrent.futures.Executor` or a Dask `Client`. By default, in this process.
        **settings: The other arguments of `dimension`. `max_seconds` is for each link.

    Returns:
        How many links were designed, resumed and failed.

    Raises:
        InputError: If a file cannot be read or written, no row is valid, or the output would be lost.

    Example:
        >>> import pathlib, tempfile, jaxq as jq
        >>> folder = tempfile.TemporaryDirectory()
        >>> links, output = (pathlib.Path(folder.name, name) for name in ("links.csv", "designs.csv"))
        >>> _ = links.write_text("name,buffer,traffic.kind,traffic.rate\\nOslo,10,constant,4\\n")
        >>> jq.dimension_fleet(links, output, jq.Loss(), 0.25).designed
        1
        >>> folder.cleanup()
    """
    for name in settings:
        check_choice(name, name, _SETTINGS)
    measures, targets = checked_targets(measure, target)
    vary = settings.get("vary") or list(settings.get("options") or ["capacity"])
    varied = [str(name) for name in (vary if isinstance(vary, list | tuple) else [vary])]
    extras = [name for name in ("cost", "limits", "options", "budget") if settings.get(name) is not None]
    if not simulate and (extras or len(varied) > 1 or len(measures) > 1):
        raise InputError("simulate", "a formula alone is solved for one size and one target", "Leave it on")
    if resume and overwrite:
        raise InputError("resume, overwrite", "one keeps the output and the other drops it", "Give only one")
    fleet = read_fleet(Path(links), None if scenario is None else Path(scenario), varied)
    question = _Question(fleet, measures, list(targets), settings | {"vary": varied}, simulate)
    keys, sheet = [question.key(row) for row in fleet.rows], Sheet(Path(output), question, fleet.style)

    def opened() -> list[tuple[int, Cells]]:
        check_output(sheet.path, [links, scenario], overwrite=True)
        if sheet.path.exists() and not (resume or overwrite):
            raise InputError(
                "output", f"{output} exists", "Resume it (--resume), replace it (--overwrite), or give another"
            )
        kept = _finished(sheet, keys) if resume and sheet.path.exists() else {}
        sheet.replace(kept.values())
        return list(kept.items())

    notes: list[str] = []
    with executors.using(executor):
        done = dict(hosts.from_first(topic := digest(keys), opened))
        resumed, left = len(done), [place for place in range(len(keys)) if place not in done]
        outcomes = done_in_order(topic, _Links(question, left), range(len(left)))
        for place, (values, own_notes) in zip(left, outcomes, strict=True):
            done[place] = sheet.cells(values | {"name": fleet.rows[place].name, "key": keys[place]})
            notes += own_notes
            if hosts.is_first():
                sheet.append(done[place])
    if resumed and hosts.is_first():
        sheet.replace(done[place] for place in sorted(done))
    return FleetRun(
        designed=len(done) - resumed - len(notes),
        resumed=resumed,
        failed=len(notes),
        notes=tuple(notes),
        totals=tuple(row.line for row in fleet.totals),
    )


@dataclasses.dataclass(frozen=True)
class _Question:
    fleet: Fleet
    measures: tuple[Measure, ...]
    targets: list[float]
    settings: dict[str, Any]
    simulate: bool

    def columns(self) -> list[str]:
        sizes = dict.fromkeys([*self.settings["vary"], *self.fleet.example.queue._sizes, "utilisation", "cost"])
        figures = [self._column(figure, which) for which in range(len(self.measures)) for figure in _FIGURES]
        return ["name", "status", *sizes, *figures, "units", "message", "key"]

    @functools.cached_property
    def with_units(self) -> dict[str, Dimension]:
        """What each size measures, if it has a unit."""
        queue = self.fleet.example.queue
        names = dict.fromkeys([*self.settings["vary"], *queue._sizes])
        dimensions = {name: queue._shown_in.of(dimension_of_size(name, self.measures)) for name in names}
        return {name: own for name, own in dimensions.items() if own != Dimension.NONE}

    def key(self, row: Row) -> str:
        """It changes with anything that could change the design."""
        settings = {name: value for name, value in self.settings.items() if value is not None and name != "max_seconds"}
        inputs = [row.name, sorted(row.cells.items()), self.fleet.template, self.fleet.style.mark, self.targets]
        inputs += outside_values(settings["cost"]) if callable(settings.get("cost")) else []
        # The letter keeps a spreadsheet from reading it as a number.
        return "k" + digest(*inputs, self.measures, settings, self.simulate)

    def designed(self, row: Row) -> dict[str, Any]:
        link, targets, varied = self.fleet.scenario(row), self.fleet.targets(row, self.targets), self.settings["vary"]
        queue, delay, units = with_spare_room(link.queue), link.buffer_delay, {"units": _UNITS[link.work]}
        if not self.simulate:
            with jax.enable_x64(True):
                size = dimension_by_formula(queue, self.measures[0], targets[0], vary=varied[0], buffer_delay=delay)
            return units | {"status": "unchecked", varied[0]: float(size), "target": targets[0]}
        design = dimension(queue, self.measures, targets, buffer_delay=delay, **self.settings)
        values: dict[str, Any] = design.queue._sizes | {"utilisation": design.queue.utilisation}
        for which, check in enumerate(design.checks):
            found, binds = check.estimate, "yes" if check.binds else "no"
            figures = (check.target, found.value, found.low, found.high, binds, check.tenfold_cost)
            values |= {self._column(name, which): figure for name, figure in zip(_FIGURES, figures, strict=True)}
        return values | design.sizes | units | {"status": "checked", "cost": design.cost}

    def _column(self, figure: str, which: int) -> str:
        return figure if len(self.measures) == 1 else f"{figure}_{which + 1}"


@dataclasses.dataclass
class _Links(Job):
    """The rows at these `places`. Each gives its values and its notes."""

    question: _Question
    places: list[int]

    is_coarse = True

    def __call__(self, numbers: Sequence[int]) -> list[Any]:
        rows, place = self.question.fleet.rows, self.places[numbers[0]]
        row = rows[place]
        try:
            with (
                progress.step(f"link {place + 1:,} of {len(rows):,}"),
                using(self.question.fleet.example.queue._shown_in),
            ):
                return [(self.question.designed(row), [])]
        except InputError as error:
            return [
                (
                    {"status": "failed", "message": f"Line {row.line}, {error}"},
                    [f"Line {row.line}, {row.name!r}, {error}"],
                )
            ]


def _finished(sheet: Sheet, keys: list[str]) -> dict[int, Cells]:
    """The designs that are still wanted, by their link's place."""
    saved = collections.defaultdict(list)
    for row in sheet.read():
        if row["status"] != "failed" and len(row["key"]) == len(keys[0]):
            saved[row["key"]].append(row)
    if saved and not saved.keys() & set(keys):
        cause = "its designs are for other links or settings, and would all be lost"
        raise InputError(str(sheet.path), cause, "Repeat the first command, give another file, or overwrite it")
    return {place: saved[key].pop(0) for place, key in enumerate(keys) if saved[key]}
