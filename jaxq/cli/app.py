"""The program: its commands, and how it ends."""

import atexit
import gc
import os
import sys
from typing import Literal

import cyclopts

from jaxq.cli import output
from jaxq.cli.commands import computing, measuring, planning, setting_up
from jaxq.cli.wording import error_text, tidied
from jaxq.display import printable
from jaxq.errors import HostError, InputError, TargetError
from jaxq.machines import cache

app = cyclopts.App(
    name="jaxq",
    help="How likely is an overflow under bursty, heavy-tailed load, and what capacity or buffer meets a target?\n\n"
    "Exit status: 0; 1 if another process or the scheduler is lost; 2 for bad input; "
    "3 if the answer is not reliable or the target cannot be met.",
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)
for command in (
    computing.estimate,
    computing.asymptotic,
    computing.bounds,
    computing.exact,
    computing.simulate,
    planning.dimension,
    planning.frontier,
    planning.sensitivity,
    planning.fleet,
    measuring.read,
    measuring.fit,
    measuring.report,
    setting_up.example,
    setting_up.schema,
    setting_up.devices,
):
    app.command(command)


@app.command
def completion(shell: Literal["bash", "zsh", "fish"], /) -> None:
    """Print a script that completes commands and options. Source it from your shell's start-up file."""
    print(app.generate_completion(shell=shell))


def main(arguments: list[str] | None = None) -> None:
    # Importing JAX and tracing make millions of objects that live to the end, and the usual limit scans them often.
    gc.set_threshold(1_000_000)
    # The same scan would take a third of a second on the way out.
    atexit.register(gc.freeze)
    try:
        with cache.kept_in(cache.usual_folder()):
            status = app(
                tidied(sys.argv[1:] if arguments is None else arguments), exit_on_error=False, print_error=False
            )
        sys.stdout.flush()
    except BrokenPipeError:
        # A reader such as head has seen enough. Python would flush into the same pipe on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except InputError as error:
        print(printable(f"jaxq: {error_text(error)}"), file=sys.stderr)
        status = output.NOT_RELIABLE if isinstance(error, TargetError) else output.BAD_INPUT
    except cyclopts.CycloptsError as error:
        print(printable(f"jaxq: {_explained(error)}"), file=sys.stderr)
        status = output.BAD_INPUT
    except HostError as error:
        print(printable(f"jaxq: {error}"), file=sys.stderr)
        status = output.HOST_LOST
    sys.exit(status or 0)


def run() -> None:
    """`main` as a whole process. That ends after its exit handlers, and does not take its modules apart."""
    status: object = None

    def end() -> None:
        if isinstance(status, int):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status)

    # The first handler to be registered runs last.
    atexit.register(end)
    try:
        main()
    except SystemExit as stop:
        status = stop.code
        raise


def _explained(error: cyclopts.CycloptsError) -> str:
    if isinstance(error, cyclopts.UnusedCliTokensError) and error.unused_tokens:
        return f"{error.unused_tokens[0]!r} belongs to no option. Quote a value that has spaces, or see --help."
    return str(error)
