"""One command for each verb. Their docstrings are the help text."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, Literal

import cyclopts

import jaxq
from jaxq.cli import output
from jaxq.cli.options import Asked, Effort, File, Json, Source, Target
from jaxq.cli.question import Question, chosen_measure, read_question
from jaxq.errors import InputError, TargetError
from jaxq.units import Dimension

app = cyclopts.App(
    name="jaxq",
    help="How likely is an overflow under bursty, heavy-tailed load, and what capacity or buffer meets a target?\n\n"
    "Exit status: 0; 2 for bad input; 3 if the answer is not reliable or the target cannot be met.",
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)


def main(arguments: list[str] | None = None) -> None:
    try:
        status = app(arguments, exit_on_error=False, print_error=False)
    except (InputError, cyclopts.CycloptsError) as error:
        print(f"jaxq: {error}", file=sys.stderr)
        status = output.NOT_RELIABLE if isinstance(error, TargetError) else output.BAD_INPUT
    sys.exit(status or 0)


@app.command
def estimate(
    file: File,
    /,
    *,
    asked: Asked = Asked(),
    source: Source = Source(),
    effort: Effort = Effort(),
    method: str = "auto",
    as_json: Json = False,
) -> int:
    """Estimate a measure, however rare, with a confidence interval.

    Args:
        method: auto, conditional_monte_carlo, exponential_tilt, hazard_twist or plain.
    """
    with _asking(file, asked, source) as (question, measure):
        settings: Any = effort.arguments()
        answer = jaxq.estimate(question.queue, measure, method=method, **settings)
    return output.show_estimate(question, measure, answer, as_json, effort.confidence)


@app.command
def dimension(
    file: File,
    /,
    *,
    wanted: Target = Target(),
    vary: Literal["capacity", "buffer", "level"] = "capacity",
    vary_node: int | None = None,
    tolerance: float | None = None,
    source: Source = Source(),
    effort: Effort = Effort(),
    as_json: Json = False,
) -> int:
    """Find the least capacity, buffer or level that meets a target, and check it.

    Args:
        vary: What to find. A level is a backlog that is rarely passed, such as an insurer's reserve.
        vary_node: In a tandem, whose capacity to find. By default that of the measured node.
        tolerance: How far above the least size the design may be, as a share of it.
    """
    name = chosen_measure(wanted, "tail" if vary == "level" else None)
    if (name in ("tail", "delay")) != (wanted.target is not None):
        raise InputError(
            "--target", "it is the probability for --tail, --delay or --vary level", "Give it with those only"
        )
    with output.showing_progress():
        question = read_question(file, source, vary)
        target: Any = getattr(wanted, name) if wanted.target is None else wanted.target
        if name == "loss_rate":
            target = question.quantity("--loss-rate", target, Dimension.RATE)
        settings: Any = effort.arguments() | {"buffer_delay": question.buffer_delay if vary == "capacity" else None}
        measure = question.measure(name, wanted)
        design = jaxq.dimension(
            question.queue, measure, target, vary=vary, node=vary_node, tolerance=tolerance, **settings
        )
    return output.show_design(question, design, vary, target, as_json, effort.confidence)


@app.command
def asymptotic(
    file: File,
    /,
    *,
    asked: Asked = Asked(),
    source: Source = Source(),
    method: str = "large_buffer",
    as_json: Json = False,
) -> int:
    """Evaluate a formula: instant, but it can be far too low.

    Args:
        method: large_buffer, smooth, many_sources, on_starts or poisson_limit.
    """
    with output.assumption_notes() as notes, _asking(file, asked, source) as (question, measure):
        value = jaxq.asymptotic(question.queue, measure, method=method)
        regime_rows, regime = output.regime_of(question, measure)
    rows = output.figure_rows(question, measure, "{}", value) + regime_rows
    rows.append(
        ("Method", f"{method.replace('_', '-')} formula: a limit, which can be far too low. Check it with estimate.")
    )
    data = {"value": value, "method": method, "notes": notes} | regime
    return output.finish(as_json, data, output.queue_rows(question, question.queue) + rows, notes)


@app.command
def bounds(
    file: File,
    /,
    *,
    asked: Asked = Asked(),
    source: Source = Source(),
    of: Literal["value", "exponent"] = "value",
    as_json: Json = False,
) -> int:
    """Give proven lower and upper bounds.

    Args:
        of: The measure's value, or for flows the exponent of their tail.
    """
    with _asking(file, asked, source) as (question, measure):
        found = jaxq.bounds(question.queue, measure, of=of)
    rows = output.queue_rows(question, question.queue)
    if of == "exponent":
        rows.append(("Exponent", f"from {found.low:.4g} to {found.high:.4g} times that of the excess duration"))
    else:
        rows += output.figure_rows(question, measure, "from {} to {}", *found)
    rows.append(("Holds", "only in the limit of a large level or buffer" if found.asymptotic else "at every size"))
    return output.finish(as_json, {"low": found.low, "high": found.high, "asymptotic": found.asymptotic}, rows, ())


@app.command
def exact(file: File, /, *, asked: Asked = Asked(), source: Source = Source(), as_json: Json = False) -> int:
    """Solve Markov or Lévy traffic, a lattice queue, an M/G/1 queue or a single source, with no random numbers."""
    with _asking(file, asked, source) as (question, measure):
        answer = jaxq.exact(question.queue, measure)
    return output.show_estimate(question, measure, answer, as_json, confidence=None)


@app.command
def simulate(
    file: File,
    /,
    *,
    horizon: str | None = None,
    paths: int = 1024,
    seed: int = 0,
    asked: Asked = Asked(),
    source: Source = Source(),
    as_json: Json = False,
) -> int:
    """Simulate forward from an empty queue, with no importance sampling.

    Args:
        horizon: How long each path runs: a time, or a number of steps. It is not needed with --at.
        paths: The number of independent paths.
        seed: The same seed gives the same answer.
    """
    with _asking(file, asked, source) as (question, measure):
        if horizon is None and asked.at is None:
            raise InputError("--horizon", "it is missing", "Say how long each path runs")
        duration = None if horizon is None else question.quantity("--horizon", horizon, Dimension.TIME)
        answer = jaxq.simulate(question.queue, measure, paths=paths, horizon=duration, seed=seed)
    return output.show_estimate(question, measure, answer, as_json, 0.95)


@contextlib.contextmanager
def _asking(file: File, asked: Asked, source: Source) -> Iterator[tuple[Question, Any]]:
    """The question, with progress shown and formulas in double precision."""
    name = chosen_measure(asked)
    with output.showing_progress():
        import jax

        question = read_question(file, source)
        with jax.enable_x64(True):
            yield question, question.measure(name, asked)
