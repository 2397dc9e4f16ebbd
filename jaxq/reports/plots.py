"""The verbs `plot` and `plot_tail`. No name from a user's file is drawn, so none can be taken for markup."""

import reprlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxq.asymptotics.guide import GUIDES, guide_for
from jaxq.dimensioning.frontier import Frontier
from jaxq.errors import InputError, check_choice
from jaxq.estimation.verb import estimate
from jaxq.fitting.results import Fit
from jaxq.model.measures import Tail
from jaxq.model.questions import checked_question
from jaxq.model.queues import FluidQueue, Queue, trace_of
from jaxq.model.trace import Trace
from jaxq.sensitivities.verb import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODEL, _MEASURED, _FORMULA, _GUIDE = "#1b6ca8", "#222222", "#c4532d", "#8a8a8a"
_MOST_BARS = 16


def plot(result: Trace | Fit | Frontier | Sensitivity, ax: "Axes | None" = None, *, kind: str | None = None) -> "Axes":
    """Draws a result on matplotlib axes, and returns them.

    Args:
        result: A trace, for its rate over time; a fit; a frontier; or a sensitivity.
        ax: The axes. By default those of a new figure.
        kind: For a fit: "backtest", the default for traffic; "scales", the variance at each time scale; or "sizes".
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
    with jax.enable_x64(True):
        drawings[kind](result, ax := ax or _new_axes())
    return _finished(ax)


def plot_tail(
    queue: Queue, levels: Sequence[float], ax: "Axes | None" = None, *, trace: Trace | None = None, **settings: Any
) -> "Axes":
    """Estimates P(backlog > level), and draws it with its interval beside the formula. Returns the axes.

    Args:
        queue: The queue.
        levels: The backlogs.
        ax: The axes. By default those of a new figure.
        trace: Measured traffic to replay through the same link.
        **settings: Those of `estimate`.
    """
    tail, ax = Tail(np.atleast_1d(levels)), ax or _new_axes()
    if not trace_of(queue):
        found = estimate(queue, tail, **settings)
        is_seen = (found.value > 0) & (found.low > 0)
        value, low, high = (part[is_seen] for part in (found.value, found.low, found.high))
        label = "estimate, with its interval" + " (not reliable)" * (not found.reliable)
        ax.errorbar(tail.level[is_seen], value, [value - low, high - value], fmt="o-", color=_MODEL, label=label)
        with jax.enable_x64(True):
            guide = guide_for(*checked_question(queue, Tail(tail.level.max())))
            formula = np.exp(np.asarray(GUIDES[guide](queue, tail)))
        ax.plot(tail.level, np.where(formula > 0, formula, np.nan), "--", color=_FORMULA, label="formula")
    if trace := trace or trace_of(queue):
        replayed = estimate(FluidQueue(trace, queue.capacity, queue.buffer), tail).value
        label = "replay" if replayed.any() else "replay: never this high"
        ax.plot(tail.level, np.where(replayed > 0, replayed, np.nan), "s", color=_MEASURED, label=label)
    ax.set(xscale="log", xlabel="backlog", ylabel="P(backlog is higher)")
    if any(np.nan_to_num(np.asarray(line.get_ydata(), float)).any() for line in ax.lines):
        ax.set(yscale="log")
    return _finished(ax)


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
            rates, step * np.arange(count + 1), baseline=None, color=color, lw=width, label=f"in steps of {step:.3g}"
        )
    ax.set(xlabel="time", ylabel="rate", ylim=(0, None))


def _backtest(found: Fit, ax: "Axes") -> None:
    rows = [row for row in found.backtest if row.part == "whole"]
    for loss, color in zip(sorted({row.loss for row in rows}, reverse=True), (_GUIDE, _MODEL, _FORMULA), strict=False):
        buffers, replay, model = np.array([(row.buffer, row.replay, row.model) for row in rows if row.loss == loss]).T
        ax.plot(buffers, model, color=color, label=f"model, loss {loss:g}")
        ax.plot(buffers, replay, "s", color=color, label=f"replay, loss {loss:g}")
    ax.set(xscale="log", xlabel="buffer", ylabel="capacity needed", ylim=(0, None))


def _scales(found: Fit, ax: "Axes") -> None:
    match, step = found._scales.match, found._scales.bins.step
    windows = match.sample.bins.windows

    def swing(logs: np.ndarray) -> np.ndarray:
        return np.sqrt(np.exp(logs[: len(windows)]) / 6) / windows

    band = swing(match.expected - 2 * match.errors), swing(match.expected + 2 * match.errors)
    ax.fill_between(windows * step, *band, color=_MODEL, alpha=0.2, lw=0, label="model, ± two standard errors")
    ax.plot(windows * step, swing(match.sample.profile), "s", color=_MEASURED, label="trace")
    ax.set(xscale="log", yscale="log", xlabel="time scale", ylabel="swing of the rate over its mean")


def _sizes(found: Fit, ax: "Axes") -> None:
    values, tail = found._sizes.values, found._sizes.tail
    ranks = np.unique(np.geomspace(1, np.count_nonzero(values), 300).astype(int))
    ax.plot(values[-ranks], ranks / len(values), ".", color=_MEASURED, label="measured")
    if tail:
        sizes = np.geomspace(tail.points[0], 3 * values[-1], 100)
        shares = np.exp(tail.log_survival(sizes)) * len(tail.points) / len(values)
        ax.plot(sizes, shares, color=_MODEL, label="generalised Pareto tail")
    ax.set(xscale="log", yscale="log", xlabel="size", ylabel="share that is as large", ylim=(0.05 / len(values), 1.5))


def _frontier(curve: Frontier, ax: "Axes") -> None:
    ax.plot(curve.at, curve.sizes, "o-", color=_MODEL, label="checked designs")
    if curve.vary.startswith("capacity"):
        ax.axhline(curve.mean_rate, ls=":", color=_GUIDE, label="mean rate")
        if curve.peak_rate < 5 * curve.sizes.max():
            ax.axhline(curve.peak_rate, ls="--", color=_GUIDE, label="peak rate")
    is_wide = curve.at[0] > 0 and curve.at[-1] > 10 * curve.at[0]
    ax.set(xscale="log" if is_wide else "linear", xlabel=curve.against, ylabel=curve.vary)
    ax.set(**{"yscale": "log"} if curve.sizes.max() > 20 * curve.sizes.min() > 0 else {"ylim": (0, None)})


def _bars(found: Sensitivity, ax: "Axes") -> None:
    by_formula = found.formula_elasticities or {}
    names = list(found.elasticities or sorted(by_formula, key=lambda name: -abs(by_formula[name])))[:_MOST_BARS][::-1]
    if shown := [name for name in names if name in found.elasticities and found.elasticities[name].high < np.inf]:
        values, highs = np.array([(found.elasticities[name].value, found.elasticities[name].high) for name in shown]).T
        ax.barh([names.index(name) for name in shown], values, xerr=highs - values, color=_MODEL, label="simulated")
    if by_formula:
        ax.plot([by_formula[name] for name in names], range(len(names)), "D", ms=4, color=_FORMULA, label="formula")
    ax.set_yticks(range(len(names)), names, fontsize="small")
    ax.axvline(0, color=_MEASURED, lw=0.8)
    ax.set(xlabel="percent change for one percent more")
