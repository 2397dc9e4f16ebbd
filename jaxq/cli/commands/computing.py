"""The commands that compute a measure. Their docstrings are the help text."""

from typing import Literal

import jaxq
from jaxq.cli import output
from jaxq.cli.options import Asked, Checkpoint, Effort, File, Hosts, Json, Source
from jaxq.cli.question import asking, chosen_measure
from jaxq.cli.status import so_far, stopping_gently
from jaxq.errors import InputError
from jaxq.units import Dimension


def estimate(
    file: File,
    /,
    *,
    asked: Asked = Asked(),
    source: Source = Source(),
    effort: Effort = Effort(),
    method: str = "auto",
    checkpoint: Checkpoint = None,
    hosts: Hosts = Hosts(),
    as_json: Json = False,
) -> int:
    """Estimate a measure, however rare, with a confidence interval. Ctrl-C prints the estimate so far.

    Args:
        method: auto (exact where that is quicker), sampling, conditional_monte_carlo, time_grid, jump_diffusion,
            exponential_tilt, hazard_twist or plain.
    """
    chosen_measure(asked)
    with hosts.joined() as executor, asking(file, asked, source) as (question, measure), stopping_gently():
        answer = so_far(
            jaxq.estimate(
                question.queue, measure, method=method, checkpoint=checkpoint, executor=executor, **effort.arguments()
            )
        )
    return output.show_estimate(question, measure, answer, as_json, effort.confidence)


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
    with output.assumption_notes() as notes, asking(file, asked, source) as (question, measure):
        value = jaxq.asymptotic(question.queue, measure, method=method)
        regime_rows, regime = output.regime_of(question, measure)
    rows = output.figure_rows(question, measure, "{}", value) + regime_rows
    rows.append(
        ("Method", f"{method.replace('_', '-')} formula: a limit, which can be far too low. Check it with estimate.")
    )
    data = {"value": value, "method": method, "notes": notes} | regime
    return output.finish(as_json, data, output.queue_rows(question, question.queue) + rows, notes)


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
    with asking(file, asked, source) as (question, measure):
        found = jaxq.bounds(question.queue, measure, of=of)
    rows = output.queue_rows(question, question.queue)
    if of == "exponent":
        rows.append(("Exponent", f"from {found.low:.4g} to {found.high:.4g} times that of the excess duration"))
    else:
        rows += output.figure_rows(question, measure, "from {} to {}", *found)
    rows.append(("Holds", "only in the limit of a large level or buffer" if found.asymptotic else "at every size"))
    return output.finish(as_json, {"low": found.low, "high": found.high, "asymptotic": found.asymptotic}, rows, ())


def exact(file: File, /, *, asked: Asked = Asked(), source: Source = Source(), as_json: Json = False) -> int:
    """Solve Markov or Lévy traffic, a lattice queue, an M/G/1 queue or a single source, with no random numbers."""
    with asking(file, asked, source) as (question, measure):
        answer = jaxq.exact(question.queue, measure)
    return output.show_estimate(question, measure, answer, as_json, confidence=None)


def simulate(
    file: File,
    /,
    *,
    horizon: str | None = None,
    paths: int = 1024,
    seed: int = 0,
    asked: Asked = Asked(),
    source: Source = Source(),
    hosts: Hosts = Hosts(),
    as_json: Json = False,
) -> int:
    """Simulate forward from an empty queue, with no importance sampling.

    Args:
        horizon: How long each path runs: a time, or a number of steps. It is not needed with --at.
        paths: The number of independent paths.
        seed: The same seed gives the same answer.
    """
    with hosts.joined() as executor, asking(file, asked, source) as (question, measure):
        if horizon is None and asked.at is None:
            raise InputError("--horizon", "it is missing", "Say how long each path runs")
        duration = None if horizon is None else question.quantity("--horizon", horizon, Dimension.TIME)
        with stopping_gently():
            answer = so_far(
                jaxq.simulate(question.queue, measure, paths=paths, horizon=duration, seed=seed, executor=executor)
            )
    return output.show_estimate(question, measure, answer, as_json, 0.95)
