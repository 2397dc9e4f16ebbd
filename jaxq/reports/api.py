"""The verb `report`."""

import dataclasses
import os
import reprlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxq.dimensioning.api import dimension
from jaxq.dimensioning.design import Design
from jaxq.errors import InputError
from jaxq.model import Measure, Number, Queue, checked_queue
from jaxq.model.quantities import marked, without_units
from jaxq.reports.sections import Writer
from jaxq.text import check_writable, replace_file
from jaxq.units import Dimension, using

_USUAL_SECONDS = 600.0


def report(
    queue: Queue,
    measure: Measure | Sequence[Measure],
    target: float | Sequence[float],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    in_bytes: bool | None = None,
    section_seconds: float = 60.0,
    **settings: Any,
) -> Design:
    """Makes a design, and writes it to one HTML page that needs no other file and no network.

    The page has the answer, the traffic, for a trace its fit and back-test, how it overflows, the tail, the frontier
    and elasticities.

    Args:
        queue: As for `dimension`.
        measure: Likewise.
        target: Likewise.
        path: The file to write.
        title: The page's heading. By default the name of the trace's file.
        in_bytes: Whether to show the numbers as bytes and seconds. By default if the queue has units.
        section_seconds: The most time for one section. What is not ready then is marked.
        **settings: The other arguments of `dimension`. `max_seconds` is for the design and the page together.

    Returns:
        The design.

    Raises:
        InputError: If the file cannot be written.
        TargetError: As `dimension` does.

    Example:
        >>> import pathlib, tempfile, jaxq as jq
        >>> folder = tempfile.TemporaryDirectory()
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> page = pathlib.Path(folder.name, "design.html")
        >>> design = jq.report(waits, jq.Tail(20), 1e-6, page)
        >>> print(f"{design.queue.capacity:.0f}", "The frontier" in page.read_text("utf-8"))
        3 True
        >>> folder.cleanup()
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError("path", f"{reprlib.repr(path)} is not a file name", 'Give one such as "report.html"')
    check_writable(Path(path))
    began, section_seconds = time.monotonic(), checked_section_seconds(section_seconds)
    if in_bytes and (queue := checked_queue(queue))._units != Dimension.WORK:
        marked(queue, Dimension.WORK)
    design = dimension(queue, measure, target, **settings)
    shown = design
    if in_bytes is False:
        queue, shown = without_units(queue), dataclasses.replace(design, queue=without_units(design.queue))
    write_page(queue, shown, Path(path), title, section_seconds, began, settings)
    return design


def checked_section_seconds(seconds: Any) -> float:
    return Number(above=0, infinite=True)("section_seconds", seconds)


def write_page(
    queue: Queue,
    design: Design,
    path: Path,
    title: str | None,
    section_seconds: float,
    began: float,
    settings: dict[str, Any],
) -> None:
    """The `design` is for the `queue`, with these `settings` of `dimension`. Their time budget `began` then."""
    import jinja2

    is_least = len(design.checks) == 1 and not any(settings.get(own) for own in ("options", "limits", "budget"))
    deadline = began + settings.get("max_seconds", _USUAL_SECONDS)
    writer = Writer(queue, design, settings.get("seed", 0), deadline, section_seconds, is_least)
    with jax.enable_x64(True), using(design._units):
        sections = writer.sections()
    templates = jinja2.Environment(loader=jinja2.PackageLoader("jaxq.reports", "."), autoescape=True)
    reading = writer.trace and writer.trace.reading
    title = title or (Path(reading.source).name if reading else "A design")
    page = templates.get_template("page.html").render(
        title=title, answer=writer.answer(), design=design, sections=sections
    )
    replace_file(path, page.encode(errors="backslashreplace"))
