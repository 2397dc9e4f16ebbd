"""The time and memory to read a CSV file and size a link by replay: `python benchmarks/large_trace.py`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

MEASURE = """
import statistics, sys, time
import polars as pl
import jaxq as jq

def seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began

trace = jq.read_trace(sys.argv[1], quiet=True)
sizing = seconds(lambda: jq.dimension(jq.FluidQueue(trace, 1, 20_000), jq.Loss(), 1e-3))
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
path, is_dated = sys.argv[1], sys.argv[2] == "dates"
calls = [lambda: jq.read_trace(path, quiet=True), lambda: pl.read_csv(path, try_parse_dates=True)]
# The peer is the fastest way, which is told what jaxq has to find out.
parsed = pl.col("time").str.to_datetime("%Y-%m-%dT%H:%M:%S%.6f", cache=False)
calls += [lambda: pl.scan_csv(path).with_columns(parsed).collect(engine="streaming")] * is_dated
calls += [lambda: pl.read_csv(path, schema_overrides={"time": pl.Datetime("us")})] * is_dated
ours, *peers = map(statistics.median, zip(*(map(seconds, calls) for _ in range(3))))
peer = min(peers)
print(f"{ours:.2f} | {peer:.2f} | {ours / peer:.1f} | {sizing:.1f} | {peak / 1000:,.0f} |")
"""

if __name__ == "__main__":
    print("| Rows | Times | Seconds to read | polars | Ratio | Seconds to size | Peak MB |\n" + "|---" * 7 + "|")
    for rows in (10**6, 10**7):
        rng = np.random.default_rng(0)
        seconds, sizes = pl.Series(np.cumsum(rng.exponential(1e-3, rows))), rng.integers(64, 1500, rows)
        for name, times in (("seconds", seconds), ("dates", (seconds * 1e6).cast(pl.Int64).cast(pl.Datetime("us")))):
            with tempfile.TemporaryDirectory() as folder:
                pl.DataFrame({"time": times, "size": sizes}).write_csv(path := Path(folder, "trace.csv"))
                print(f"| {rows:,} | {name} | ", end="", flush=True)
                subprocess.run([sys.executable, "-c", MEASURE, path, name], check=True)
