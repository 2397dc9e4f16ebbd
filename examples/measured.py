"""From a log to a checked design and a report, on a trace that this script makes up."""

from pathlib import Path

import numpy as np

import jaxq as jq

# Downloads of heavy-tailed length, each at 1 MB/s, logged as flow records.
rng = np.random.default_rng(0)
starts, durations = np.cumsum(rng.exponential(0.5, 5000)), 0.5 * (1 + rng.pareto(2.2, 5000))
rows = (f"{start:.3f},{duration:.3f},{duration * 1e6:.0f}\n" for start, duration in zip(starts, durations, strict=True))
Path("downloads.csv").write_text("start (s),duration (s),bytes\n" + "".join(rows))

trace = jq.read_trace("downloads.csv")
link = jq.FluidQueue(trace, capacity=1, buffer=5e6)
print(f"A loss of 1% needs {jq.dimension(link, jq.Loss(), 1e-2).queue.capacity:.3g} B/s, by replay.\n")

# 5,000 flows cannot show a loss of 1e-7, so this design comes from a fitted model.
design = jq.report(link, jq.Loss(), 1e-7, "downloads.html")
print(design, design.extrapolation.fit, sep="\n\n")
design.extrapolation.fit.save("downloads.toml")
print("\nWrote downloads.csv, downloads.html and downloads.toml")
