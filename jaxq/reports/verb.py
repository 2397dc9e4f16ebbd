"""The verb `report`."""

import base64
import contextlib
import dataclasses
import io
import math
import os
import reprlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxq import progress
from jaxq.dimensioning.design import Design
from jaxq.dimensioning.extrapolating import fit_for
from jaxq.dimensioning.frontier import frontier
from jaxq.dimensioning.verb import dimension
from jaxq.errors import InputError
from jaxq.fitting.results import Fit
from jaxq.model.measures import Measure, is_strict, level_of
from jaxq.model.queues import FluidQueue, Queue, trace_of
from jaxq.reports.plots import plot, plot_tail
from jaxq.sensitivities.parameters import parameters_of
from jaxq.sensitivities.verb import sensitivity
from jaxq.text import check_writable, replace_file
from jaxq.units import Dimension, dimension_of_size, format_quantity

Rows = Sequence[Sequence[str]]


@dataclasses.dataclass
class Section:
    """`facts` are pairs of a label and a text. The first row of `table` is its header. `figures` have captions."""

    title: str
    lead: str = ""
    facts: Rows = ()
    table: Rows = ()
    figures: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    doubts: Sequence[str] = ()

    def draw(self, caption: str, drawing: Callable[[Any], Any]) -> None:
        from matplotlib.figure import Figure

        drawing((figure := Figure(figsize=(7, 3.8), layout="constrained")).add_subplot())
        figure.savefig(image := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
        self.figures.append((caption, base64.b64encode(image.getvalue()).decode()))


def report(
    queue: Queue,
    measure: Measure | Sequence[Measure],
    target: float | Sequence[float],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    in_bytes: bool | None = None,
    section_seconds: float = 60.0,
    **settings: Any,
) -> Design:
    """Makes a design, and writes it to one HTML page that needs no other file and no network.

    The page has the answer, the traffic, for a trace its fit and back-test, the tail, the frontier and elasticities.

    Args:
        queue: As for `dimension`.
        measure: Likewise.
        target: Likewise.
        path: The file to write.
        title: The page's heading. By default the name of the trace's file.
        in_bytes: Whether to show the numbers as bytes and seconds. By default if a trace's file says so.
        section_seconds: The time for each of the last three sections. What is not ready then is marked.
        **settings: The other arguments of `dimension`.
    """
    import jinja2

    if not isinstance(path, str | os.PathLike):
        raise InputError("path", f"{reprlib.repr(path)} is not a file name", 'Give one such as "report.html"')
    check_writable(Path(path))
    design = dimension(queue, measure, target, **settings)
    reading = trace.reading if (trace := trace_of(queue)) else None
    in_bytes = bool(reading and reading.in_bytes) if in_bytes is None else in_bytes
    with jax.enable_x64(True):
        writer = _Writer(queue, design, in_bytes, {"seed": settings.get("seed", 0), "max_seconds": section_seconds})
        sections = writer.sections()
    template = jinja2.Environment(loader=jinja2.PackageLoader("jaxq.reports", "."), autoescape=True).get_template(
        "page.html"
    )
    heading = title or (Path(reading.source).name if reading else "A design")
    page = template.render(title=heading, answer=writer.answer(), design=design, sections=sections)
    replace_file(Path(path), page.encode(errors="backslashreplace"))
    return design


@dataclasses.dataclass
class _Writer:
    given: Queue
    design: Design
    in_bytes: bool
    effort: dict[str, Any]
    fit: Fit | None = None

    def answer(self) -> str:
        sizes = self.design.sizes.items()
        return ", ".join(f"{name.replace('_', ' ').capitalize()} {self._size(name, size)}" for name, size in sizes)

    def sections(self) -> list[Section]:
        steps = {"The traffic": self._traffic, "The fit and its back-test": self._fit, "The tail": self._tail}
        steps |= {"The frontier": self._frontier, "What the answer hangs on": self._sensitivities}
        sections = [Section("The answer", facts=self.design._facts(self._size))]
        for title, fill in steps.items():
            if fill != self._fit or trace_of(self.given):
                sections.append(section := Section(title))
                with progress.step(title.lower()), _explaining(section):
                    fill(section)
        return sections

    @property
    def _modelled(self) -> Queue:
        """The design with a model for its traffic, if there is one."""
        queue = self.design.queue
        return FluidQueue(self.fit.model, queue.capacity, queue.buffer) if self.fit and self.fit.model else queue

    def _size(self, name: str, value: float) -> str:
        dimension = dimension_of_size(name) if self.in_bytes else Dimension.NONE
        return format_quantity(float(value), dimension) if value < math.inf else "infinite"

    def _traffic(self, section: Section) -> None:
        if trace := trace_of(self.given):
            section.facts = trace.reading._rows() if trace.reading else [("Mean rate", f"{trace.mean_rate:.5g}")]
            section.draw(
                "The measured rate." + " Plots are in bytes and seconds." * self.in_bytes, lambda ax: plot(trace, ax)
            )
            return
        queue = self.design.queue
        kinds = getattr(getattr(queue, "traffic", None), "parts", ())
        section.lead = (
            f"A {type(queue).__name__}" + f" fed by {' + '.join(type(part).__name__ for part in kinds)}" * bool(kinds)
        )
        section.lead += "." + " Parameters and plots are in bytes and seconds." * self.in_bytes
        section.facts = [(own.name, f"{own.value((queue,)):.5g}") for own in parameters_of((queue,))[:60]]
        section.facts += [
            (f"traffic[{place}].count", f"{own.count:,}") for place, own in enumerate(kinds) if hasattr(own, "count")
        ]

    def _fit(self, section: Section) -> None:
        extrapolation = self.design.extrapolation
        found = self.fit = extrapolation.fit if extrapolation else fit_for(self.design, self.effort["seed"])
        section.lead = (
            "The answer rests on this model."
            if extrapolation
            else "The answer is by replay, and does not rest on this model."
        )
        section.facts, section.doubts = found._facts(), found.notes
        if found._scales:
            section.draw("The capacity that each buffer needs.", lambda ax: plot(found, ax, kind="backtest"))
            section.draw("How much the rate varies at each time scale.", lambda ax: plot(found, ax, kind="scales"))
            section.table = found._table()
        if found._sizes and found._sizes.tail:
            section.draw("The largest sizes.", lambda ax: plot(found, ax, kind="sizes"))

    def _tail(self, section: Section) -> None:
        queue = self._modelled
        if not (top := min(float(level_of(queue, self.design.measure)), 0.75 * float(queue.buffer))):
            section.lead = "The design has no room for a backlog."
            return
        levels, trace = top * np.geomspace(0.03, 1, 6), trace_of(self.given)
        caption = "How often the backlog is above each level, at this design."
        section.draw(
            caption, lambda ax: plot_tail(queue, levels.tolist(), ax, trace=trace, rel_error=0.15, **self.effort)
        )

    def _frontier(self, section: Section) -> None:
        queue, checks = self.design.queue, self.design.checks[:1]
        against = "level" if is_strict(measure := checks[0].measure) else "buffer"
        own = float(getattr(measure, "time", level_of(queue, measure)) if against == "level" else queue.buffer)
        at = [float(f"{own * factor:.2g}") for factor in (1 / 16, 1 / 4, 1, 4, 16)] if own else None
        curve = frontier(
            queue, measure, checks[0].target, against=against, at=at, tolerance=0.05, rel_error=0.15, **self.effort
        )
        section.draw(
            f"The capacity that meets the first target, for other sizes of the {against}.", lambda ax: plot(curve, ax)
        )
        section.table = [(against.capitalize(), "Capacity")]
        section.table += [
            (self._size(against, at), self._size("capacity", size))
            for at, size in zip(curve.at, curve.sizes, strict=True)
        ]
        section.doubts = curve.notes

    def _sensitivities(self, section: Section) -> None:
        found = sensitivity(self._modelled, self.design.measure, rel_error=0.25, **self.effort)
        caption = "By how many percent the first measure grows when a parameter grows by one percent."
        section.draw(caption, lambda ax: plot(found, ax))
        section.facts, section.doubts = found._facts(), found.notes


@contextlib.contextmanager
def _explaining(section: Section) -> Iterator[None]:
    """A section that cannot be made says why, and the rest of the page stands."""
    try:
        yield
    except InputError as error:
        section.doubts = [f"This could not be made: {error.cause}."]
