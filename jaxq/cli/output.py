"""Tables for people and JSON for scripts."""

import contextlib
import dataclasses
import json
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from rich.console import Console
from rich.text import Text

import jaxq
from jaxq.cli.question import Question
from jaxq.cli.wording import as_typed
from jaxq.display import printable
from jaxq.errors import AssumptionWarning, InputError
from jaxq.units import Dimension, using

HOST_LOST, BAD_INPUT, NOT_RELIABLE = 1, 2, 3
Rows = list[tuple[str, str]]


def finish(as_json: bool, data: dict[str, Any], rows: Rows, notes: Sequence[str]) -> int:
    """Prints the answer and returns the exit status. Any note means that the answer is not reliable."""
    if as_json:
        print(json.dumps(_plain(data), allow_nan=False))
    else:
        console, width = Console(soft_wrap=True), max(len(label) for label, _ in rows)
        for label, text in rows:
            console.print(Text.assemble((label.ljust(width + 2), "bold"), printable(text)) if label or text else "")
        if notes:
            console.print(Text.assemble(("\nNot reliable. ", "bold red"), printable(as_typed(" ".join(notes)))))
    return NOT_RELIABLE if notes else 0


def show_estimate(question: Question, measure: Any, answer: Any, as_json: bool, confidence: float | None) -> int:
    rows = queue_rows(question, question.queue) + estimate_rows(question, measure, answer, confidence)
    return finish(as_json, estimate_data(answer), rows, answer.notes)


def columns(*lines: Sequence[str]) -> Rows:
    """A table after an empty row. Its first column is the labels."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return [("", ""), *((line[0], "  ".join(map(str.ljust, line[1:], widths[1:])).rstrip()) for line in lines)]


def regime_of(question: Question, measure: Any) -> tuple[Rows, dict[str, Any]]:
    """For a node behind a faster link with Lévy input, and otherwise nothing."""
    try:
        found = jaxq.regime(question.queue, measure._node)
    except InputError:
        return [], {}
    rate = f": the critical rate upstream is {question.show(found.critical_rate, Dimension.RATE)}"
    row = ("Regime", found.name.replace("_", "-") + rate * math.isfinite(found.critical_rate))
    return [row], {"regime": found.name, "critical_rate": found.critical_rate}


def queue_rows(question: Question, queue: Any) -> Rows:
    if queue._is_pool:
        sizes = {"Servers": f"{queue.servers:,}", "Speed": question.show(queue._full_speed, Dimension.RATE)}
        sizes |= {"Capacity": question.show(queue.capacity, Dimension.RATE)}
        sizes |= {"Waiting room": f"{queue.waiting_room:,}"} if queue.waiting_room < math.inf else {}
        return [*sizes.items(), ("Utilisation", f"{float(queue.utilisation):.1%}")]
    if len(queue._capacities) > 1:
        return [
            ("Capacities", ", ".join(question.show(capacity, Dimension.RATE) for capacity in queue.capacities)),
            ("Utilisation", ", ".join(f"{float(queue.mean_rate / capacity):.1%}" for capacity in queue.capacities)),
        ]
    capacity, label = queue._sizes["capacity"], "Mean capacity" if queue._has_outages else "Capacity"
    buffer = question.show(queue.buffer, Dimension.WORK) if math.isfinite(queue.buffer) else "infinite"
    is_link = bool(queue._traffic.parts)
    if is_link and queue._units != Dimension.NONE and 0 < queue.buffer < math.inf:
        buffer += f" ({question.show(queue.buffer / capacity, Dimension.TIME)})"
    return [
        (label if is_link else "Mean drain", question.show(capacity, Dimension.RATE)),
        ("Buffer", buffer),
        ("Utilisation", f"{float(queue.utilisation):.1%}"),
    ]


def figure_rows(question: Question, measure: Any, template: str, *figures: Any, digits: int = 3) -> Rows:
    """A row for each level of `measure`, with that level's `figures` put into `template`."""
    import numpy as np

    def text(figure: float) -> str:
        rounded = f"{figure:.{digits}g}"
        has_unit = question.queue._shown_in.of(measure._dimension) != Dimension.NONE
        return question.show(float(rounded), measure._dimension) if has_unit else rounded

    with using(question.queue._shown_in):
        labels = measure._titles()
    rows = zip(labels, *map(np.ravel, figures), strict=True)
    return [(label, template.format(*map(text, row))) for label, *row in rows]


def estimate_rows(question: Question, measure: Any, answer: Any, confidence: float | None) -> Rows:
    """With no `confidence`, the interval is a solver's numerical error."""
    import numpy as np

    from jaxq.model import mode_rows

    template, effort, confidence = "{}", "", confidence if np.any(answer.std_error) or not answer.remark else None

    if answer.method == "replay":
        effort = f" of {answer.steps:,} rows, exact for this trace"
    elif answer.method == "upper_bound":
        template, effort = "below {}", ": too small to simulate, so estimated at a smaller size"
    elif not answer.reliable and np.any(answer.std_error):
        template = "between {1} and {2}"
    elif answer.method != "exact":
        kind = "numerical error:" if confidence is None else f"{100 * confidence:g}% interval"
        template += f"  ({kind} {{}} to {{}})"
    if answer.paths and not effort:
        effort = f": {answer.paths:,} paths, {answer.steps:,} events, {answer.seconds:.1f} s"

    figures = (answer.value, answer.low, answer.high)
    rows = figure_rows(question, measure, template, *figures, digits=6 if confidence is None else 3)
    rows += [
        ("Method", answer.method.replace("_", " ") + effort),
        *[("Why", as_typed(answer.remark))] * bool(answer.remark),
    ]
    return rows + mode_rows(answer.modes)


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


def _plain(value: Any) -> Any:
    """JSON has no infinity, so that becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    value = vars(value) if dataclasses.is_dataclass(value) else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if not str(key).startswith("_")}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value
