"""The verbs `plot` and `plot_tail`. A name from a user's file is never taken for markup."""

import io
import reprlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxq.asymptotics.surrogate import SURROGATES, surrogate_for
from jaxq.dimensioning.frontier import Frontier
from jaxq.errors import InputError, check_choice
from jaxq.estimation.api import estimate
from jaxq.estimation.typical import OverflowPath
from jaxq.fitting.results import Fit
from jaxq.model import FluidQueue, Queue, Tail, Trace, checked_question, in_its_units, trace_of
from jaxq.sensitivities.api import Sensitivity
from jaxq.units import Dimension, Units, dimension_of_size, shown, using

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODEL, _MEASURED, _FORMULA, _GUIDE = "#1b6ca8", "#222222", "#c4532d", "#8a8a8a"
_MOST_BARS = 16


def plot(result: Trace | Fit | Frontier | Sensitivity, ax: "Axes | None" = None, *, kind: str | None = None) -> "Axes":
    """Draws a result on matplotlib axes.

    Args:
        result: A trace, for its rate over time; a fit; a frontier; or a sensitivity.
        ax: The axes. By default those of a new figure.
        kind: For a fit: "backtest", the default for traffic; "scales", the variance at each time scale; or "sizes".

    Returns:
        The axes.

    Raises:
        InputError: If the result has no plot of that kind.

    Example:
        >>> import jaxq as jq
        >>> jq.plot(jq.Trace(range(100), [3] * 100)).get_ylabel()
        'rate'
    """
    drawings: dict[str, Any] = {}
    if isinstance(result, Fit):
        drawings |= {"backtest": _backtest, "scales": _scales} if result._scales else {}
        drawings |= {"sizes": _sizes} if result._sizes else {}
    for own, name, draw in ((Trace, "rate", _rate), (Frontier, "frontier", _frontier), (Sensitivity, "bars", _bars)):
        drawings |= {name: draw} if isinstance(result, own) else {}
    if not drawings:
        raise InputError("result", f"{reprlib.repr(result)} has no plot", "Give a Trace, Fit, Frontier or Sensitivity")
    check_choice("kind", kind := kind or next(iter(drawings)), drawings)
    with jax.enable_x64(True), using(_units_of(result)):
        drawings[kind](result, ax := ax or _new_axes())
    return _finished(ax)


@in_its_units
def plot_tail(
    queue: Queue, levels: Sequence[float], ax: "Axes | None" = None, *, trace: Trace | None = None, **settings: Any
) -> "Axes":
    """Estimates P(backlog > level), and draws it with its interval beside the formula.

    Args:
        queue: The queue.
        levels: The backlogs.
        ax: The axes. By default those of a new figure.
        trace: Measured traffic to replay through the same link.
        **settings: Those of `estimate`.

    Returns:
        The axes.

    Raises:
        InputError: As `estimate` does.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> jq.plot_tail(waits, [5, 20]).get_yscale()
        'log'
    """
    tail, ax = Tail(np.atleast_1d(levels)), ax or _new_axes()
    if not (own := trace_of(queue)):
        _estimated(queue, tail, ax, settings)
    if trace := trace or own:
        replayed = estimate(queue if own else FluidQueue(trace, queue.capacity, queue.buffer), tail).value
        label = "replay" if replayed.any() else "replay: never this high"
        ax.plot(tail.level, np.where(replayed > 0, replayed, np.nan), "s", color=_MEASURED, label=label)
    ax.set(xscale="log", ylabel="P(backlog is higher)")
    _label(ax.xaxis, "backlog", Dimension.WORK)
    if any(np.nan_to_num(np.asarray(line.get_ydata(), float)).any() for line in ax.lines):
        ax.set(yscale="log")
    return _finished(ax)


def plot_times(pool: Queue, measure: Any, ax: "Axes", **settings: Any) -> "Axes":
    """Like `plot_tail`, for the waits or responses of a pool."""
    _estimated(pool, measure, ax, settings)
    ax.set(ylabel="share of jobs that take longer")
    _label(ax.xaxis, measure._label, Dimension.TIME)
    if any(np.nan_to_num(np.asarray(line.get_ydata(), float)).any() for line in ax.lines):
        ax.set(yscale="log")
    return _finished(ax)


def _estimated(queue: Queue, measure: Any, ax: "Axes", settings: dict[str, Any]) -> None:
    found, levels = estimate(queue, measure, **settings), measure._level(queue)
    is_seen = (found.value > 0) & (found.low > 0)
    value, low, high = (part[is_seen] for part in (found.value, found.low, found.high))
    label = "estimate, with its interval" + " (not reliable)" * (not found.reliable)
    ax.errorbar(levels[is_seen], value, [value - low, high - value], fmt="o-", color=_MODEL, label=label)
    if queue._is_stationary:
        with jax.enable_x64(True):
            queue, top = checked_question(queue, type(measure)(levels.max()))
            surrogate = surrogate_for(queue, top)
            formula = np.exp(np.asarray(SURROGATES[surrogate](queue, measure)))
        ax.plot(levels, np.where(formula > 0, formula, np.nan), "--", color=_FORMULA, label="formula")


def plot_overflow(path: OverflowPath, ax: "Axes") -> "Axes":
    ax.plot(path.time, path.backlog, color=_MODEL, label="backlog")
    ax.axhline(path.level, linestyle=":", color=_GUIDE, label="level")
    _label(ax.xaxis, "time, up to the overflow", Dimension.TIME)
    _label(ax.yaxis, "backlog", Dimension.WORK)
    return _finished(ax)


def picture_of(result: Trace, kind: str) -> bytes:
    """A file of this `kind`, such as "png". It needs no display."""
    from matplotlib.figure import Figure

    plot(result, (figure := Figure(figsize=(9, 3.8), layout="constrained")).subplots())
    figure.savefig(file := io.BytesIO(), format=kind, dpi=130)
    return file.getvalue()


def _units_of(result: Any) -> Units:
    own = getattr(result, "designs", [result])[0]
    return units if isinstance(units := getattr(own, "_units", Dimension.NONE), Units) else Units(units)


def _label(axis: Any, title: str, dimension: Dimension) -> None:
    # It brings in matplotlib.
    from jaxq.reports.axes import label

    label(axis, title, dimension)


def _new_axes() -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1]


def _finished(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _rate(trace: Trace, ax: "Axes") -> None:
    steps = int(np.clip(trace.duration / trace._step if trace._step else len(trace.times) / 4, 2, 1000))
    for count, color, width in ((steps, _GUIDE, 0.6), (max(steps // 25, 1), _MEASURED, 1.6)):
        step = trace.duration / count * (1 + 1e-5)
        rates = trace._work_in_steps(step, count) / step
        ax.stairs(
            rates,
            step * np.arange(count + 1),
            baseline=None,
            color=color,
            lw=width,
            label=f"in steps of {shown(step, Dimension.TIME, 3)}",
        )
    if trace.reading and trace.reading.skipped_spans:
        spans = [(begin - trace.times[0], end - begin) for begin, end in trace.reading.skipped_spans]
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color=_FORMULA, alpha=0.25, label="skipped")
    ax.set(ylim=(0, None))
    _label(ax.xaxis, "time", Dimension.TIME)
    _label(ax.yaxis, "rate", Dimension.RATE)


def _backtest(found: Fit, ax: "Axes") -> None:
    rows = [row for row in found.backtest if row.part == "whole"]
    for loss, color in zip(sorted({row.loss for row in rows}, reverse=True), (_GUIDE, _MODEL, _FORMULA), strict=False):
        buffers, replay, model = np.array([(row.buffer, row.replay, row.model) for row in rows if row.loss == loss]).T
        ax.plot(buffers, model, color=color, label=f"model, loss {loss:g}")
        ax.plot(buffers, replay, "s", color=color, label=f"replay, loss {loss:g}")
    ax.set(xscale="log", ylim=(0, None))
    _label(ax.xaxis, "buffer", Dimension.WORK)
    _label(ax.yaxis, "capacity needed", Dimension.RATE)


def _scales(found: Fit, ax: "Axes") -> None:
    match, step = found._scales.match, found._scales.bins.step
    windows = match.sample.bins.windows

    def swing(logs: np.ndarray) -> np.ndarray:
        return np.sqrt(np.exp(logs[: len(windows)]) / 6) / windows

    band = swing(match.expected - 2 * match.errors), swing(match.expected + 2 * match.errors)
    ax.fill_between(windows * step, *band, color=_MODEL, alpha=0.2, lw=0, label="model, ± two standard errors")
    ax.plot(windows * step, swing(match.sample.profile), "s", color=_MEASURED, label="trace")
    ax.set(xscale="log", yscale="log")
    _label(ax.xaxis, "time scale", Dimension.TIME)
    _label(ax.yaxis, "swing of the rate over its mean", Dimension.NONE)


def _sizes(found: Fit, ax: "Axes") -> None:
    values, tail = found._sizes.values, found._sizes.tail
    ranks = np.unique(np.geomspace(1, np.count_nonzero(values), 300).astype(int))
    ax.plot(values[-ranks], ranks / len(values), ".", color=_MEASURED, label="measured")
    if tail:
        sizes = np.geomspace(tail.points[0], 3 * values[-1], 100)
        shares = np.exp(tail.log_survival(sizes)) * len(tail.points) / len(values)
        ax.plot(sizes, shares, color=_MODEL, label="generalised Pareto tail")
    ax.set(xscale="log", yscale="log", ylabel="share that is as large", ylim=(0.05 / len(values), 1.5))
    are_times = found._dimension("scale") == Dimension.TIME
    _label(ax.xaxis, "length" if are_times else "size", Dimension.TIME if are_times else Dimension.WORK)


def _frontier(curve: Frontier, ax: "Axes") -> None:
    ax.plot(curve.at, curve.sizes, "o-", color=_MODEL, label="checked designs")
    least, most = curve.sizes.min(), curve.sizes.max()
    reach = max(most - least, 0.1 * most) / 2
    for rate, style, name in ((curve.mean_rate, ":", "mean rate"), (curve.peak_rate, "--", "peak rate")):
        # Further off, it would flatten the curve.
        if curve.vary.startswith("capacity") and least - reach < rate < most + reach:
            ax.axhline(rate, ls=style, color=_GUIDE, label=name)
    is_wide = curve.at[0] > 0 and curve.at[-1] > 10 * curve.at[0]
    ax.set(xscale="log" if is_wide else "linear", yscale="log" if most > 20 * least > 0 else "linear")
    ax.margins(y=0.1)
    measures = [check.measure for check in curve.designs[0].checks]
    for axis, name in ((ax.xaxis, curve.against), (ax.yaxis, curve.vary)):
        _label(axis, name.replace("_", " "), dimension_of_size(name, measures))


def plot_bars(found: Sensitivity, ax: "Axes", words: Callable[[str], str]) -> "Axes":
    """With the `words` for each parameter."""
    _bars(found, ax, words)
    return _finished(ax)


def _bars(found: Sensitivity, ax: "Axes", words: Callable[[str], str] = str) -> None:
    by_formula = found.formula_elasticities or {}
    names = list(found.elasticities or sorted(by_formula, key=lambda name: -abs(by_formula[name])))[:_MOST_BARS][::-1]
    if measured := [name for name in names if name in found.elasticities and found.elasticities[name].high < np.inf]:
        values, highs = np.array(
            [(found.elasticities[name].value, found.elasticities[name].high) for name in measured]
        ).T
        ax.barh([names.index(name) for name in measured], values, xerr=highs - values, color=_MODEL, label="simulated")
    if by_formula:
        ax.plot([by_formula[name] for name in names], range(len(names)), "D", ms=4, color=_FORMULA, label="formula")
    ax.set_yticks(range(len(names)), list(map(words, names)), fontsize="small", parse_math=False)
    ax.axvline(0, color=_MEASURED, lw=0.8)
    ax.set(xlabel="elasticity")
