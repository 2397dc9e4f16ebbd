"""Measures jaxq against its peers on equal cores: `python benchmarks/run.py [topic ...]`."""

import importlib
import platform
import sys

import jax
from harness import CORES

TOPICS = ("on_off", "flows", "lindley", "tandem", "planning")

if __name__ == "__main__":
    print(f"{CORES} cores, {jax.default_backend()}, Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| Task | jaxq | Peer | Peer's figure | Ratio | Target |\n|---|---|---|---|---|---|")
    for topic in sys.argv[1:] or TOPICS:
        for row in importlib.import_module(topic).rows():
            target = f"{row.target:,g}{'' if row.ratio >= row.target else ', missed'}" if row.target else ""
            peer = float(f"{row.peer:.3g}")
            cells = (row.task, f"{row.ours:.3g}", row.peer_name, f"{peer:,g}", f"{row.ratio:,.1f}", target)
            print("|", " | ".join(cells), "|", flush=True)
