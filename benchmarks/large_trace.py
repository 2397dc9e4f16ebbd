"""The time and memory to read a CSV file and size a link by replay: `python benchmarks/large_trace.py`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

MEASURE = """
import resource, sys, time
import jaxq as jq
began = time.perf_counter()
trace = jq.read_trace(sys.argv[1], quiet=True)
read = time.perf_counter()
jq.dimension(jq.FluidQueue(trace, 1, 20_000), jq.Loss(), 1e-3)
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(f"{read - began:.1f} | {time.perf_counter() - read:.1f} | {peak / 1000:,.0f} |")
"""

if __name__ == "__main__":
    print("| Rows | Times | Seconds to read | Seconds to size | Peak MB |\n|---|---|---|---|---|")
    for rows in (10**6, 10**7):
        rng = np.random.default_rng(0)
        seconds, sizes = pl.Series(np.cumsum(rng.exponential(1e-3, rows))), rng.integers(64, 1500, rows)
        for name, times in (("seconds", seconds), ("dates", (seconds * 1e6).cast(pl.Int64).cast(pl.Datetime("us")))):
            with tempfile.TemporaryDirectory() as folder:
                pl.DataFrame({"time": times, "size": sizes}).write_csv(path := Path(folder, "trace.csv"))
                print(f"| {rows:,} | {name} | ", end="", flush=True)
                subprocess.run([sys.executable, "-c", MEASURE, path], check=True)
