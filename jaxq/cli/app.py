"""The program: its commands, and how it ends."""

import sys

import cyclopts

from jaxq.cli import commands, measuring, output, planning
from jaxq.display import printable
from jaxq.errors import InputError, TargetError

app = cyclopts.App(
    name="jaxq",
    help="How likely is an overflow under bursty, heavy-tailed load, and what capacity or buffer meets a target?\n\n"
    "Exit status: 0; 2 for bad input; 3 if the answer is not reliable or the target cannot be met.",
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)
for command in (
    commands.estimate,
    commands.asymptotic,
    commands.bounds,
    commands.exact,
    commands.simulate,
    planning.dimension,
    planning.frontier,
    planning.sensitivity,
    planning.fleet,
    measuring.read,
    measuring.fit,
    measuring.report,
):
    app.command(command)


def main(arguments: list[str] | None = None) -> None:
    try:
        status = app(arguments, exit_on_error=False, print_error=False)
    except (InputError, cyclopts.CycloptsError) as error:
        print(printable(f"jaxq: {error}"), file=sys.stderr)
        status = output.NOT_RELIABLE if isinstance(error, TargetError) else output.BAD_INPUT
    sys.exit(status or 0)
