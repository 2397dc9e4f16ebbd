"""The plot that the examples share."""

from pathlib import Path

import matplotlib.pyplot as plt


def plot(
    name,
    title,
    x_label,
    y_label,
    *,
    exact=None,
    estimate=None,
    formula=None,
    target=None,
    mark=None,
    log_x=False,
    log_y=True,
):
    """Saves `name`.png in the current folder. Each curve is a pair of x values and the answer for them."""
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    if exact:
        axes.plot(*exact, color="0.6", linewidth=3, label="exact")
    if formula:
        axes.plot(*formula, "--", color="tab:red", label="asymptotic")
    if estimate:
        x, value, low, high = estimate
        axes.errorbar(x, value, [value - low, high - value], fmt="o", markersize=4, label="estimate, 95% interval")
    if target:
        axes.plot(*target, "k*", markersize=11, label="design")
    if mark:
        axes.axvline(mark[0], linestyle=":", color="k", label=mark[1])
    axes.set(
        title=title,
        xlabel=x_label,
        ylabel=y_label,
        xscale="log" if log_x else "linear",
        yscale="log" if log_y else "linear",
    )
    axes.legend()
    figure.savefig(path := Path(f"{name}.png"), dpi=120)
    plt.close(figure)
    print(f"Wrote {path}")
