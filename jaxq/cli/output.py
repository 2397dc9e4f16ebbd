"""Tables for people, JSON for scripts, and progress on a terminal."""

import contextlib
import dataclasses
import json
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import typer

from jaxq import progress
from jaxq.cli.question import Question
from jaxq.errors import AssumptionWarning
from jaxq.units import Dimension

BAD_INPUT, NOT_RELIABLE = 2, 3
Rows = list[tuple[str, str]]


def finish(as_json: bool, data: dict[str, Any], rows: Rows, notes: Sequence[str]) -> None:
    """Prints the answer. Any note means that it is not reliable."""
    if as_json:
        print(json.dumps(_plain(data), allow_nan=False))
    else:
        width = max(len(label) for label, _ in rows)
        for label, text in rows:
            typer.echo(f"{typer.style(label.ljust(width), bold=True)}  {text}")
        if notes:
            typer.echo(f"\n{typer.style('Not reliable.', fg='red', bold=True)} {' '.join(notes)}")
    if notes:
        raise typer.Exit(NOT_RELIABLE)


def queue_rows(question: Question, queue: Any) -> Rows:
    buffer = question.show(queue.buffer, Dimension.WORK) if math.isfinite(queue.buffer) else "infinite"
    if question.has_units and 0 < queue.buffer < math.inf:
        buffer += f" ({question.show(queue.buffer / queue.capacity, Dimension.TIME)})"
    return [
        ("Capacity", question.show(queue.capacity, Dimension.RATE)),
        ("Buffer", buffer),
        ("Utilisation", f"{float(queue.utilisation):.1%}"),
    ]


def figure(question: Question, measure: str, value: Any) -> str:
    if measure == "loss_rate" and question.has_units:
        return question.show(float(f"{float(value):.3g}"), Dimension.RATE)
    return f"{float(value):.3g}"


def label(measure: str) -> str:
    return {"loss": "Loss", "loss_rate": "Loss rate", "full": "P(full)"}[measure]


def estimate_rows(question: Question, measure: str, answer: Any, confidence: float) -> Rows:
    value, low, high = (figure(question, measure, part) for part in (answer.value, answer.low, answer.high))
    interval = f"  ({100 * confidence:g}% interval {low} to {high})" if answer.std_error else ""
    effort = f": {answer.paths:,} paths, {answer.steps:,} events, {answer.seconds:.1f} s" if answer.paths > 1 else ""
    if answer.method == "replay":
        effort = f" of {answer.steps:,} arrivals, exact for this trace"
    return [(label(measure), value + interval), ("Method", answer.method.replace("_", " ") + effort)]


def estimate_data(answer: Any) -> dict[str, Any]:
    return {field.name: getattr(answer, field.name) for field in dataclasses.fields(answer) if field.repr}


@contextlib.contextmanager
def assumption_notes() -> Iterator[list[str]]:
    """Collects what the formulas say about their assumptions inside the block."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssumptionWarning)
        yield notes
    notes += [str(warning.message) for warning in caught if warning.category is AssumptionWarning]


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """A status line on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("compiling") as status, progress.watching(lambda line: status.update(Text(line))):
        yield


def _plain(value: Any) -> Any:
    """JSON has no infinity, so that becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value
