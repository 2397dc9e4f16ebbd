"""What each section of a report says and draws."""

import base64
import contextlib
import dataclasses
import io
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxq import progress
from jaxq.dimensioning.design import Design
from jaxq.dimensioning.extrapolation import fit_for
from jaxq.dimensioning.frontier import Frontier, frontier
from jaxq.errors import InputError
from jaxq.estimation.api import checked_rule, checked_run
from jaxq.estimation.driver import Driver
from jaxq.estimation.run import OutOfTime
from jaxq.estimation.typical import typical_path
from jaxq.fitting.results import Fit
from jaxq.model import FluidQueue, Queue, Trace, Wait, checked_question, trace_of
from jaxq.model.quantities import marked
from jaxq.reports import words
from jaxq.reports.plots import plot, plot_bars, plot_overflow, plot_tail, plot_times
from jaxq.sensitivities.api import sensitivity
from jaxq.units import Dimension, shown

Rows = Sequence[Sequence[str]]
# Compiling alone takes longer.
_LEAST_SECONDS = 1.0
_REMEDY = re.compile(r"(A max_seconds of|Raise max_seconds|Raise rel_error)[^.]*\.")
_MOST_SENTENCES = 12


@dataclasses.dataclass
class Section:
    """`facts` are pairs of a label and a text. The first row of `table` is its header. `figures` have captions."""

    title: str
    lead: str = ""
    facts: Rows = ()
    table: Rows = ()
    figures: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    points: Sequence[str] = ()
    doubts: Sequence[str] = ()

    def draw(self, caption: str, drawing: Callable[[Any], Any]) -> None:
        from matplotlib.figure import Figure

        drawing((figure := Figure(figsize=(7, 3.8), layout="constrained")).add_subplot())
        figure.savefig(image := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
        self.figures.append((caption, base64.b64encode(image.getvalue()).decode()))


@dataclasses.dataclass
class Writer:
    """Each section gets an even share of the time until the `deadline`, and at most `section_seconds`.

    `is_least` if the design has the least size that meets its one target, and so lies on the frontier.
    """

    given: Queue
    design: Design
    seed: int
    deadline: float
    section_seconds: float
    is_least: bool
    fit: Fit | None = None
    effort: dict[str, Any] = dataclasses.field(default_factory=dict)

    def answer(self) -> str:
        sizes = self.design.sizes.items()
        return ", ".join(f"{name.replace('_', ' ').capitalize()} {self.design._size(name, own)}" for name, own in sizes)

    def sections(self) -> list[Section]:
        steps = {"The traffic": self._traffic}
        if self.trace and not (self.given._is_pool or self.given._drops_whole):
            steps |= {"The fit and its back-test": self._fit}
        steps |= {"How it overflows": self._modes, "The tail": self._tail, "The frontier": self._frontier}
        steps |= {"What the answer hangs on": self._sensitivities}
        sections = [Section("The answer", facts=self.design._facts())]
        for place, (title, fill) in enumerate(steps.items()):
            sections.append(section := Section(title))
            share = (self.deadline - time.monotonic()) / (len(steps) - place)
            self.effort = {"seed": self.seed, "max_seconds": min(share, self.section_seconds)}
            if share < _LEAST_SECONDS and place and not (fill == self._fit and self.design.extrapolation):
                section.doubts = ["The time ran out before this section. Raise max_seconds."]
            else:
                with progress.step(title.lower()), _explaining(section):
                    fill(section)
            option = "--max-seconds" if share < self.section_seconds else "--section-seconds"
            remedy = f"Give the report more time ({option})."
            section.doubts = list(dict.fromkeys(_REMEDY.sub(remedy, own) for own in section.doubts))
        return sections

    @property
    def trace(self) -> Trace | None:
        return trace_of(self.given) or getattr(self.given, "_log", None)

    @property
    def _names(self) -> list[str]:
        """Of the classes of the model."""
        return [part._origin.name for part in (self._modelled if self.trace else self.given)._traffic.parts]

    @property
    def _modelled(self) -> Any:
        """The design with a model for its traffic, if there is one."""
        queue = self.design.queue
        return (
            marked(FluidQueue(self.fit.model, queue.capacity, queue.buffer), queue._units)
            if self.fit and self.fit.model
            else queue
        )

    def _traffic(self, section: Section) -> None:
        if trace := self.trace:
            section.facts = (
                trace.reading._rows() if trace.reading else [("Mean rate", shown(trace.mean_rate, Dimension.RATE))]
            )
            section.draw("The measured rate.", lambda ax: plot(trace, ax))
        else:
            queue = self.design.queue
            section.facts = [
                *words.input_rows(queue, self._names),
                ("Mean load", shown(queue.mean_rate, Dimension.RATE, 4)),
            ]

    def _fit(self, section: Section) -> None:
        extrapolation = self.design.extrapolation
        found = self.fit = (
            extrapolation.fit
            if extrapolation
            else fit_for(self.design, self.effort["seed"], self.effort["max_seconds"])
        )
        section.lead = (
            "The answer rests on this model."
            if extrapolation
            else "The answer is by replay, and does not rest on this model."
        )
        section.facts, section.doubts = found._facts(), found.notes
        if found.backtest:
            section.draw("The capacity that each buffer needs.", lambda ax: plot(found, ax, kind="backtest"))
            section.draw("How much the rate varies at each time scale.", lambda ax: plot(found, ax, kind="scales"))
            section.table = found._table()
        if found._sizes and found._sizes.tail:
            section.draw("The largest sizes.", lambda ax: plot(found, ax, kind="sizes"))

    def _modes(self, section: Section) -> None:
        if not (queue := self._modelled)._is_stationary:
            section.lead = "The trace has no model, so there are no modes to tell apart."
            return
        driver, run = Driver("sampling"), checked_run(**self.effort)
        found = driver(*checked_question(queue, self.design.measure), checked_rule(0.15, 0.95), run)
        section.lead = found.remark or "The main causes, with the share of each."
        section.facts = [(f"{mode.share:.0%}", self._named(mode.description)) for mode in found.modes]
        section.doubts = found.notes
        with contextlib.suppress(OutOfTime):
            if (
                found.modes
                and driver.plan
                and not queue._is_pool
                and (path := typical_path(driver.plan.task, found.modes[0]))
            ):
                section.draw("A typical overflow of the first kind.", lambda ax: plot_overflow(path, ax))

    def _named(self, text: str) -> str:
        names = self._names
        return re.sub(r"class (\d+)", lambda own: "".join(names[int(own[1]) - 1 : int(own[1])]) or own[0], text)

    def _tail(self, section: Section) -> None:
        queue, measure = self._modelled, self.design.measure
        if queue._is_pool:
            levels = (float(measure._level(queue)) or float(queue._service_time)) * np.geomspace(0.1, 1, 4)
            kind = Wait if measure._is_loss else type(measure)
            caption = f"How often the {kind._label} is longer than each time, at this design."
            section.draw(caption, lambda ax: plot_times(queue, kind(levels), ax, rel_error=0.15, **self.effort))
            return
        if not (top := min(float(self.design.measure._level(queue)), 0.75 * float(queue.buffer))):
            section.lead = "The design has no room for a backlog."
            return
        levels, trace = top * np.geomspace(0.03, 1, 6), self.trace
        caption = "How often the backlog is above each level, at this design."
        section.draw(
            caption, lambda ax: plot_tail(queue, levels.tolist(), ax, trace=trace, rel_error=0.15, **self.effort)
        )

    def _frontier(self, section: Section) -> None:
        queue: Any = self.design.queue
        checks = self.design.checks[:1]
        vary, against = "capacity", "level" if (measure := checks[0].measure)._is_strict else "buffer"
        own = float(getattr(measure, measure._level_field) if against == "level" else queue.buffer)
        factors: Sequence[float] = 1 / 16, 1 / 4, 1, 4, 16
        if queue._is_pool:
            vary, against = "servers" if "servers" in self.design.sizes else vary, "arrival_rate"
            own, factors = float(queue._arrival_rate), (0.5, 0.7, 1, 1.4, 2)
        is_on_it = self.is_least and own > 0 and {*self.design.sizes} <= {vary, against}
        at = [own if factor == 1 else float(f"{own * factor:.2g}") for factor in factors if factor != 1 or not is_on_it]
        curve = frontier(
            queue,
            measure,
            checks[0].target,
            vary=vary,
            against=against,
            at=at if own else None,
            tolerance=0.05,
            rel_error=0.15,
            **self.effort,
        )
        curve = _with_point(curve, own, self.design) if is_on_it else curve
        section.draw(
            f"What the first target needs, for other sizes of the {against.replace('_', ' ')}.",
            lambda ax: plot(curve, ax),
        )
        section.table = [(against.replace("_", " ").capitalize(), vary.capitalize())]
        section.table += [
            (self.design._size(against, at), self.design._size(vary, size))
            for at, size in zip(curve.at, curve.sizes, strict=True)
        ]
        section.doubts = curve.notes

    def _sensitivities(self, section: Section) -> None:
        found = sensitivity(self._modelled, self.design.measure, rel_error=0.25, **self.effort)
        names, formula = self._names, found.formula_elasticities or {}
        what = self.design.measure._titles()[0]
        what = what if what.startswith("P(") else f"the {what.lower()}"
        section.points = [
            words.sentence(name, found.elasticities.get(name), formula.get(name), what, names)
            for name in list(found.elasticities or formula)[:_MOST_SENTENCES]
        ]
        caption = f"Elasticities: the percent by which {what} grows for each percent of a very small change."
        section.draw(caption, lambda ax: plot_bars(found, ax, lambda name: words.short_words(name, names)))
        section.doubts = [note for own in found.elasticities.values() for note in own.notes if "ran out" in note][:1]
        if not found.reliable:
            section.doubts = [
                "Some of these are less sure than their intervals say, or were not measured.",
                *section.doubts,
            ]


def _with_point(curve: Frontier, at: float, design: Design) -> Frontier:
    place, size = int(np.searchsorted(curve.at, at)), (design.queue._sizes | design.sizes)[curve.vary]
    designs = (*curve.designs[:place], design, *curve.designs[place:])
    sizes = np.insert(curve.sizes, place, size)
    return dataclasses.replace(curve, at=np.insert(curve.at, place, at), sizes=sizes, designs=designs)


@contextlib.contextmanager
def _explaining(section: Section) -> Iterator[None]:
    """A section that cannot be made says why, and the rest of the page stands."""
    try:
        yield
    except InputError as error:
        section.doubts = [
            f"This could not be made: {error.cause}." + " Raise max_seconds." * ("max_seconds" in error.remedy)
        ]
