"""The program: its commands, and how it ends."""

import os
import sys

import cyclopts

from jaxq.cli import commands, measuring, output, planning, setting_up
from jaxq.display import printable
from jaxq.errors import HostError, InputError, TargetError
from jaxq.machines import cache

app = cyclopts.App(
    name="jaxq",
    help="How likely is an overflow under bursty, heavy-tailed load, and what capacity or buffer meets a target?\n\n"
    "Exit status: 0; 1 if another process is lost; 2 for bad input; "
    "3 if the answer is not reliable or the target cannot be met.",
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
    setting_up.example,
    setting_up.devices,
):
    app.command(command)


def main(arguments: list[str] | None = None) -> None:
    try:
        with cache.kept_in(cache.usual_folder()):
            status = app(arguments, exit_on_error=False, print_error=False)
    except (InputError, cyclopts.CycloptsError) as error:
        print(printable(f"jaxq: {error}"), file=sys.stderr)
        status = output.NOT_RELIABLE if isinstance(error, TargetError) else output.BAD_INPUT
    except HostError as error:
        print(printable(f"jaxq: {error}"), file=sys.stderr, flush=True)
        # A meeting that failed leaves JAX waiting for it, and an ordinary exit would wait too.
        os._exit(output.HOST_LOST)
    sys.exit(status or 0)
