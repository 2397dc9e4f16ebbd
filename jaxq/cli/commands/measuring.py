"""The commands that turn measured traffic into a model or a page. Their docstrings are the help text."""

import sys
import time
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import jaxq
from jaxq.cli import results
from jaxq.cli.commands.planning import design_arguments
from jaxq.cli.options import Effort, File, Json, Layout, Overwrite, Sizing, Source, Target
from jaxq.cli.question import read_data
from jaxq.cli.status import showing_progress
from jaxq.display import printable
from jaxq.text import check_output, replace_file
from jaxq.units import parse_time


def read(
    file: File,
    /,
    *,
    plot: Path | None = None,
    overwrite: Overwrite = False,
    layout: Layout = Layout(),
    as_json: Json = False,
) -> int:
    """Say what a trace file is understood to hold.

    Args:
        plot: A picture (.png, .svg or .pdf) to draw the rate over time in, with the skipped spans marked.
    """
    if plot:
        check_output(plot, [file], overwrite=overwrite, suffixes=[".png", ".svg", ".pdf"])
    with showing_progress():
        data = read_data(file, layout, quiet=True)
    if plot:
        from jaxq.reports.plots import picture_of
        from jaxq.traces.api import no_times

        if isinstance(data, jaxq.Samples):
            raise no_times()
        replace_file(plot, picture_of(data, plot.suffix[1:].lower()))
    return results.show_reading(data, as_json)


def fit(
    file: File,
    /,
    *,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    overwrite: Overwrite = False,
    threshold: float | None = None,
    finest: str | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 300.0,
    layout: Layout = Layout(),
    as_json: Json = False,
) -> int:
    """Fit a model to a trace or to samples, and test it against replay.

    Args:
        output: A scenario file (.toml or .json) to save the model in.
        threshold: Where the tail of the sizes begins. By default it is chosen from the data.
        finest: The shortest time scale that matters, such as 1ms.
        confidence: That of the parameters' intervals.
        seed: The same seed gives the same model.
        max_seconds: The time budget.
    """
    if output:
        check_output(output, [file], overwrite=overwrite, suffixes=[".toml", ".json"])
    seconds = parse_time("--finest", finest) if finest else None
    with showing_progress():
        found = jaxq.fit(
            read_data(file, layout),
            threshold=threshold,
            finest=seconds,
            confidence=confidence,
            seed=seed,
            max_seconds=max_seconds,
        )
    if output and found.model is not None:
        found.save(output)
    return results.show_fit(found, output if found.model is not None else None, as_json)


def report(
    file: File,
    /,
    *,
    output: Annotated[Path, Parameter(name=["--output", "-o"])] = Path("report.html"),
    overwrite: Overwrite = False,
    section_seconds: float = 60.0,
    wanted: Target = Target(),
    sizing: Sizing = Sizing(),
    source: Source = Source(),
    effort: Effort = Effort(),
    as_json: Json = False,
) -> int:
    """Make a design, and write one HTML page with the traffic, fit, modes, tail, frontier and sensitivities.

    Args:
        output: The page to write.
        section_seconds: The most time for one section. They share what the design leaves of --max-seconds.
    """
    check_output(output, [file], overwrite=overwrite)
    began = time.monotonic()
    with showing_progress():
        from jaxq.reports.api import checked_section_seconds, write_page

        checked_section_seconds(section_seconds)
        question, arguments, settings = design_arguments(file, wanted, sizing, source, effort)
        design = jaxq.dimension(*arguments, **settings)
    status = results.show_design(question, design, as_json, effort.confidence)
    sys.stdout.flush()
    with showing_progress():
        write_page(question.queue, design, output, file.name, section_seconds, began, settings)
    print(printable(f"Written to {output}"), file=sys.stderr if as_json else sys.stdout)
    return status
