"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


File = Annotated[
    Path, typer.Argument(metavar="FILE", help="A scenario (.toml or .json), or a trace of times and sizes.")
]

Loss = Annotated[bool, _option("Measure", "The fraction of work that is lost.", "--loss")]
LossRate = Annotated[bool, _option("Measure", "The work lost per unit time.", "--loss-rate")]
Full = Annotated[bool, _option("Measure", "The probability that the buffer is full.", "--full")]
Within = Annotated[str | None, _option("Measure", "With --full: count this near to the top as full.", metavar="AMOUNT")]
LossTarget = Annotated[float | None, _option("Target", "The most work lost, as a fraction.", "--loss")]
LossRateTarget = Annotated[
    str | None, _option("Target", "The most work lost per unit time.", "--loss-rate", metavar="RATE")
]
FullTarget = Annotated[float | None, _option("Target", "The highest probability of a full buffer.", "--full")]

Capacity = Annotated[str | None, _option("Queue", 'Replaces the file\'s, as in 5 or "10 Gbit/s".', metavar="RATE")]
Buffer = Annotated[str | None, _option("Queue", "Replaces the file's, as in 1000, 4MB or 5ms.", metavar="AMOUNT")]
TimeColumn = Annotated[str | None, _option("Trace", "The name or number of the column of times.", metavar="COLUMN")]
SizeColumn = Annotated[str | None, _option("Trace", "The name or number of the column of sizes.", metavar="COLUMN")]

RelError = Annotated[float, _option("Simulation", "The interval's half-width, as a share of the value.")]
Confidence = Annotated[float, _option("Simulation", "The interval's confidence.")]
Seed = Annotated[int, _option("Simulation", "The same seed gives the same answer.")]
MaxSeconds = Annotated[float, _option("Simulation", "The time budget.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, in bytes and seconds.")]
