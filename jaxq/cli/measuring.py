"""The commands that turn measured traffic into a model or a page. Their docstrings are the help text."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import jaxq
from jaxq.cli import plans
from jaxq.cli.options import Effort, File, Json, Layout, Overwrite, Sizing, Source, Target
from jaxq.cli.planning import design_arguments
from jaxq.cli.question import read_data
from jaxq.cli.status import showing_progress
from jaxq.text import check_output
from jaxq.units import Dimension, parse_time


def read(file: File, /, *, layout: Layout = Layout(), as_json: Json = False) -> int:
    """Say what a trace file is understood to hold."""
    with showing_progress():
        data = read_data(file, layout, quiet=True)
    return plans.show_reading(data, as_json)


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
    """
    if output:
        check_output(output, [file], overwrite=overwrite, suffixes=[".toml", ".json"])
    seconds = parse_time("--finest", finest) if finest else None
    with showing_progress():
        found = jaxq.fit(read_data(file, layout), threshold=threshold, finest=seconds, confidence=confidence, seed=seed)
    if output and found.model is not None:
        found.save(output)
    return plans.show_fit(found, output if found.model is not None else None, as_json)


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
    """Make a design, and write one HTML page with the traffic, fit, tail, frontier and sensitivities.

    Args:
        output: The page to write.
        section_seconds: The time for each of the tail, the frontier and the sensitivities.
    """
    check_output(output, [file], overwrite=overwrite)
    with showing_progress():
        question, arguments, settings = design_arguments(file, wanted, sizing, source, effort)
        in_bytes = question.work == Dimension.WORK and not isinstance(question.queue, jaxq.LindleyQueue)
        design = jaxq.report(
            *arguments, output, title=file.name, in_bytes=in_bytes, section_seconds=section_seconds, **settings
        )
    return plans.show_design(question, design, as_json, effort.confidence, written=output)
