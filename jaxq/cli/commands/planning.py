"""The commands that plan. Their docstrings are the help text."""

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import jaxq
from jaxq.cli import results
from jaxq.cli.constraints import (
    constraints_of,
    measures_and_targets,
    size_of,
    sizing_arguments,
    varied_names,
)
from jaxq.cli.options import Asked, Checkpoint, Effort, File, Hosts, Json, Sizing, Source, Target, Words
from jaxq.cli.question import Question, asking, read_question
from jaxq.cli.status import showing_progress
from jaxq.errors import InputError
from jaxq.units import dimension_of_size

FormulaOnly = Annotated[bool, Parameter(help="Simulate nothing. This is quick, but can be far off.")]


def dimension(
    file: File,
    /,
    *,
    wanted: Target = Target(),
    sizing: Sizing = Sizing(),
    source: Source = Source(),
    effort: Effort = Effort(),
    checkpoint: Checkpoint = None,
    hosts: Hosts = Hosts(),
    as_json: Json = False,
) -> int:
    """Find the least or cheapest sizes that meet the targets, or the most load, and check the design."""
    constraints_of(wanted, varied_names(sizing))
    with hosts.joined() as executor, showing_progress():
        question, arguments, settings = design_arguments(file, wanted, sizing, source, effort)
        design = jaxq.dimension(*arguments, checkpoint=checkpoint, executor=executor, **settings)
    return results.show_design(question, design, as_json, effort.confidence)


def design_arguments(
    file: Path, wanted: Target, sizing: Sizing, source: Source, effort: Effort
) -> tuple[Question, tuple[Any, Any, Any], dict[str, Any]]:
    constraints = constraints_of(wanted, varied := varied_names(sizing))
    question = read_question(file, source, varied)
    measures, targets = measures_and_targets(question, constraints)
    settings = sizing_arguments(question, sizing, measures) | effort.arguments()
    settings |= {"buffer_delay": question.buffer_delay, "extrapolate": not sizing.replay_only}
    return question, (question.queue, measures, targets), settings


def frontier(
    file: File,
    /,
    *,
    wanted: Target = Target(),
    vary: str = "capacity",
    against: str | None = None,
    points: Words = None,
    tolerance: float | None = None,
    source: Source = Source(),
    effort: Effort = Effort(),
    hosts: Hosts = Hosts(),
    as_json: Json = False,
) -> int:
    """Find the capacity that each of several buffers needs, or the region that two classes may share.

    Args:
        vary: The size to find, named as for dimension.
        against: The size to step through. By default the buffer or level, or the load of the other class.
        points: Its values. By default seven around the file's own.
        tolerance: How far above the least size each design may be, as a share of it.
    """
    vary = vary.replace("-", "_")
    constraints = constraints_of(wanted, [vary, against or ""])
    with hosts.joined() as executor, showing_progress():
        from jaxq.dimensioning.frontier import usual_partner

        question = read_question(file, source, [vary])
        measures, targets = measures_and_targets(question, constraints)
        against = against.replace("-", "_") if against else usual_partner(question.queue, measures, vary)
        at = [
            size_of(question, "--points", text, dimension_of_size(against, measures)) for text in points or ()
        ] or None
        settings = effort.arguments() | {"executor": executor}
        curve = jaxq.frontier(
            question.queue, measures, targets, vary=vary, against=against, at=at, tolerance=tolerance, **settings
        )
    return results.show_frontier(question, curve, as_json)


def sensitivity(
    file: File,
    /,
    *,
    parameters: Words = None,
    formula_only: FormulaOnly = False,
    asked: Asked = Asked(),
    source: Source = Source(),
    effort: Effort = Effort(),
    as_json: Json = False,
) -> int:
    """Find by how many percent a measure grows when each parameter grows by one percent.

    Args:
        parameters: Their names, or the start of some, as in capacity traffic.on. By default all.
    """
    with asking(file, asked, source) as (question, measure):
        settings = effort.arguments()
        found = jaxq.sensitivity(question.queue, measure, parameters=parameters, simulate=not formula_only, **settings)
    return results.show_sensitivity(question, measure, found, as_json, effort.confidence)


def fleet(
    links: Path,
    /,
    *,
    output: Annotated[Path, Parameter(name=["--output", "-o"])],
    scenario: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    formula_only: FormulaOnly = False,
    wanted: Target = Target(),
    sizing: Sizing = Sizing(),
    effort: Effort = Effort(),
    hosts: Hosts = Hosts(),
    as_json: Json = False,
) -> int:
    """Dimension each link in a CSV file, and write the designs to another.

    Args:
        links: One link in each row. The columns are name, target, and scenario keys such as buffer or traffic.count.
        output: The CSV file to write. Each row is saved as soon as it is done.
        scenario: What the links have in common.
        resume: Keep the finished rows of the output, and do the rest.
        overwrite: Replace the output.
    """
    constraints = constraints_of(wanted, varied := varied_names(sizing))
    if sizing.replay_only:
        raise InputError("--replay-only", "it is for a trace, and a fleet has scenarios", "Leave it out")
    try:
        with hosts.joined() as executor, showing_progress():
            from jaxq.fleets.links import read_fleet

            question = Question(*read_fleet(links, scenario, varied).example)
            measures, targets = measures_and_targets(question, constraints)
            settings = sizing_arguments(question, sizing, measures) | effort.arguments()
            settings |= {"scenario": scenario, "resume": resume, "overwrite": overwrite, "simulate": not formula_only}
            done = jaxq.dimension_fleet(links, output, measures, targets, executor=executor, **settings)
    except KeyboardInterrupt:
        print(f"jaxq: interrupted. Any finished rows are in {output}; add --resume to go on.", file=sys.stderr)
        raise
    return results.show_fleet(dataclasses.asdict(done), output, as_json)
