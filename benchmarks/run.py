"""Measures jaxq against its peers on equal cores, and saves a table and a plot."""

import argparse
import importlib
import platform
import re
from pathlib import Path

import jax
from harness import CORES
from matplotlib.figure import Figure

TOPICS = ("headline", "kernels", "tools", "answers", "example", "tandem", "planning", "pools", "processes", "workers")


def machine():
    cpu = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = next(iter(re.findall(r"model name\s*: (.*)", cpu)), platform.machine()) + ", AVX-512" * ("avx512f" in cpu)
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{CORES} cores ({name}), {jax.devices()[0].device_kind}, {versions}"


def line(row):
    target = f"{row.target:,.3g}{'' if row.ratio >= row.target else ', missed'}" if row.target else ""
    ours, peer, ratio = (f"{float(f'{figure:.3g}'):,g}" for figure in (row.ours, row.peer, row.ratio))
    return f"| {row.task} | {ours} | {row.peer_name} | {peer} | {ratio} | {target} |"


def plot(rows, path):
    figure = Figure((10, 1 + 0.2 * len(rows)), layout="constrained")
    axes, places = figure.subplots(), range(len(rows))
    colours = ["tab:red" if row.target and row.ratio < row.target else "tab:blue" for row in rows]
    axes.barh(places, [row.ratio - 1 for row in rows], left=1, color=colours)
    axes.plot([row.target or float("nan") for row in rows], places, "k|", markersize=10)
    axes.set_yticks(places, [f"{row.task}, against {row.peer_name}".replace("`", "") for row in rows], fontsize=7)
    axes.set(xscale="log", xlabel="Times better than the peer. A tick is a target.", ylim=(len(rows), -1))
    figure.suptitle(machine(), fontsize=9)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", default=TOPICS, help=", ".join(TOPICS))
    parser.add_argument("--output", type=Path, default=Path("build"), help="the folder for speed.md and speed.png")
    options = parser.parse_args()
    if unknown := set(options.topics) - set(TOPICS):
        parser.error(f"no such topic: {', '.join(unknown)}")
    options.output.mkdir(parents=True, exist_ok=True)
    rows, lines = [], [machine(), "", "| Task | jaxq | Peer | Peer's figure | Ratio | Target |", "|---" * 6 + "|"]
    print(*lines, sep="\n")
    for topic in options.topics:
        for row in importlib.import_module(topic).rows():
            rows.append(row)
            print(line(row), flush=True)
    (options.output / "speed.md").write_text("\n".join([*lines, *map(line, rows), ""]), encoding="utf-8")
    plot(rows, options.output / "speed.png")
