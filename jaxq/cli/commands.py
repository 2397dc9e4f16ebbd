"""One command for each verb."""

import contextlib
import sys
from typing import Annotated, Any

import typer

import jaxq
from jaxq.cli import options, output
from jaxq.cli.question import Question, chosen_measure, read_question
from jaxq.errors import InputError, TargetError, check_choice
from jaxq.units import Dimension

app = typer.Typer(
    help="How likely is an overflow under bursty, heavy-tailed load, and what capacity or buffer meets a target?",
    epilog="Exit status: 0; 2 for bad input; 3 if the answer is not reliable or the target cannot be met.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="jaxq")
    except InputError as error:
        print(f"jaxq: {error}", file=sys.stderr)
        sys.exit(output.NOT_RELIABLE if isinstance(error, TargetError) else output.BAD_INPUT)


@app.command()
def estimate(
    file: options.File,
    loss: options.Loss = False,
    loss_rate: options.LossRate = False,
    full: options.Full = False,
    within: options.Within = None,
    capacity: options.Capacity = None,
    buffer: options.Buffer = None,
    time_column: options.TimeColumn = None,
    size_column: options.SizeColumn = None,
    rel_error: options.RelError = 0.05,
    confidence: options.Confidence = 0.95,
    seed: options.Seed = 0,
    max_seconds: options.MaxSeconds = 120.0,
    method: Annotated[str, typer.Option(help="auto, hazard_twist or plain.")] = "auto",
    as_json: options.Json = False,
) -> None:
    """Estimate a measure, however rare, with a confidence interval."""
    name = chosen_measure(within, loss=loss, loss_rate=loss_rate, full=full)
    with output.showing_progress():
        question = read_question(file, capacity, buffer, time_column, size_column)
        answer = jaxq.estimate(
            question.queue,
            question.measure(name, within),
            rel_error=rel_error,
            confidence=confidence,
            seed=seed,
            max_seconds=max_seconds,
            method=method,
        )
    rows = output.queue_rows(question, question.queue) + output.estimate_rows(question, name, answer, confidence)
    output.finish(as_json, output.estimate_data(answer), rows, answer.notes)


@app.command()
def dimension(
    file: options.File,
    loss: options.LossTarget = None,
    loss_rate: options.LossRateTarget = None,
    full: options.FullTarget = None,
    within: options.Within = None,
    vary: Annotated[str, typer.Option(help="capacity or buffer.")] = "capacity",
    tolerance: Annotated[float | None, typer.Option(help="How far above the least size, as a share of it.")] = None,
    capacity: options.Capacity = None,
    buffer: options.Buffer = None,
    time_column: options.TimeColumn = None,
    size_column: options.SizeColumn = None,
    rel_error: options.RelError = 0.05,
    confidence: options.Confidence = 0.95,
    seed: options.Seed = 0,
    max_seconds: options.MaxSeconds = 600.0,
    as_json: options.Json = False,
) -> None:
    """Find the least capacity or buffer that meets a target, and check it."""
    targets: dict[str, Any] = {"loss": loss, "loss_rate": loss_rate, "full": full}
    name = chosen_measure(within, **targets)
    check_choice("--vary", vary, ("capacity", "buffer"))
    with output.showing_progress():
        question = read_question(file, capacity, buffer, time_column, size_column, vary)
        measure = question.measure(name, within)
        target = question.quantity("--loss-rate", loss_rate, Dimension.RATE) if loss_rate else targets[name]
        design = jaxq.dimension(
            question.queue,
            measure,
            target,
            vary=vary,
            buffer_delay=question.buffer_delay if vary == "capacity" else None,
            tolerance=tolerance,
            rel_error=rel_error,
            confidence=confidence,
            seed=seed,
            max_seconds=max_seconds,
        )
    rows = [
        ("Target", f"{output.label(name)} at most {output.figure(question, name, target)}"),
        *output.queue_rows(question, design.queue),
        *output.estimate_rows(question, name, design.estimate, confidence),
    ]
    if design.formula_queue is not None and not as_json:
        rows.append(("Formula alone", _formula_alone(question, name, measure, design, vary)))
    data = {"capacity": design.queue.capacity, "buffer": design.queue.buffer}
    output.finish(as_json, data | {"estimate": output.estimate_data(design.estimate)}, rows, design.estimate.notes)


@app.command()
def asymptotic(
    file: options.File,
    loss: options.Loss = False,
    loss_rate: options.LossRate = False,
    full: options.Full = False,
    within: options.Within = None,
    capacity: options.Capacity = None,
    buffer: options.Buffer = None,
    method: Annotated[str, typer.Option(help="large_buffer or smooth.")] = "large_buffer",
    as_json: options.Json = False,
) -> None:
    """Evaluate a large-buffer formula: instant, but it can be far too low."""
    name = chosen_measure(within, loss=loss, loss_rate=loss_rate, full=full)
    question = read_question(file, capacity, buffer)
    with output.assumption_notes() as notes, _double_precision():
        value = jaxq.asymptotic(question.queue, question.measure(name, within), method=method)
    rows = [
        *output.queue_rows(question, question.queue),
        (output.label(name), output.figure(question, name, value)),
        ("Method", f"{method.replace('_', '-')} formula: a limit, which can be far too low. Check it with estimate."),
    ]
    output.finish(as_json, {"value": value, "method": method, "notes": notes}, rows, notes)


@app.command()
def bounds(
    file: options.File,
    loss: options.Loss = False,
    loss_rate: options.LossRate = False,
    full: options.Full = False,
    within: options.Within = None,
    capacity: options.Capacity = None,
    buffer: options.Buffer = None,
    as_json: options.Json = False,
) -> None:
    """Give proven lower and upper bounds."""
    name = chosen_measure(within, loss=loss, loss_rate=loss_rate, full=full)
    question = read_question(file, capacity, buffer)
    with _double_precision():
        found = jaxq.bounds(question.queue, question.measure(name, within))
    low, high = (output.figure(question, name, bound) for bound in found)
    rows = [*output.queue_rows(question, question.queue), (output.label(name), f"from {low} to {high}")]
    output.finish(as_json, found._asdict(), rows, ())


@app.command()
def simulate(
    file: options.File,
    horizon: Annotated[str, typer.Option(help="How long each path runs.", metavar="TIME")],
    paths: Annotated[int, typer.Option(help="The number of independent paths.")] = 1024,
    loss: options.Loss = False,
    loss_rate: options.LossRate = False,
    full: options.Full = False,
    within: options.Within = None,
    capacity: options.Capacity = None,
    buffer: options.Buffer = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Simulate forward from an empty queue, with no importance sampling."""
    name = chosen_measure(within, loss=loss, loss_rate=loss_rate, full=full)
    with output.showing_progress():
        question = read_question(file, capacity, buffer)
        duration = question.quantity("--horizon", horizon, Dimension.TIME)
        answer = jaxq.simulate(question.queue, question.measure(name, within), paths=paths, horizon=duration, seed=seed)
    rows = output.queue_rows(question, question.queue) + output.estimate_rows(question, name, answer, 0.95)
    output.finish(as_json, output.estimate_data(answer), rows, answer.notes)


def _formula_alone(question: Question, name: str, measure: Any, design: Any, vary: str) -> str:
    size = question.show(getattr(design.formula_queue, vary), Dimension.RATE if vary == "capacity" else Dimension.WORK)
    with output.assumption_notes(), _double_precision():
        value = jaxq.asymptotic(design.queue, measure, method="smooth")
    return f"would have chosen {size}, and says {output.figure(question, name, value)} for this design"


def _double_precision() -> contextlib.AbstractContextManager[Any]:
    import jax

    return jax.enable_x64(True)
