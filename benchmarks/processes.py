"""What takes a process of its own to measure: start-up, peak memory, and the gain from a second core."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import Row, timed

PROBE = """
import json, os, re, sys, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jaxq as jq
from models import sources
LINK = jq.FluidQueue(sources(10, 2, 1.3, 83.3), 5, 1000)
size, seconds = float(sys.argv[2]), []
for _ in range(int(sys.argv[3])):
    began, answer = time.perf_counter(), {call}
    seconds.append(time.perf_counter() - began)
# Unlike getrusage, this leaves out the peak of the process that started this one.
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([min(seconds), getattr(answer, "paths", 0), peak / 1000]))
"""
SIMULATE = "jq.simulate(LINK, jq.Loss(), paths=int(size), horizon=1e9 / size)"
ESTIMATE = "jq.estimate(LINK, jq.Loss(), rel_error=size)"
DEEP = "jq.estimate(jq.FluidQueue(sources(10, 2, 2.5, 10), 6.2, 3000), jq.Loss(), rel_error=size)"


CROWD = "jq.estimate(jq.FluidQueue(jq.Flows(3000, LINK.traffic.on, 1), 13_500, 50), jq.Loss(), rel_error=size)"
DESIGN = "jq.dimension(jq.FluidQueue(sources(10, 2, 2.5, 10), 6.2, size), jq.Loss(), 1e-12)"


def probed(call, cores, size, repeats):
    """The least seconds, the paths and the peak megabytes."""
    command = [sys.executable, "-c", PROBE.format(call=call), *map(str, (cores, size, repeats))]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parent))


def start_up():
    def seconds(*arguments):
        command = [sys.executable, *arguments]
        return timed(lambda: subprocess.run(command, check=True, capture_output=True, env=env, cwd=folder))[1]

    measured, estimate = [], ("-m", "jaxq", "estimate", "link.toml", "--loss", "--buffer", "100kB")
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | {"JAXQ_CACHE_DIR": f"{folder}/cache", "JAX_COMPILATION_CACHE_DIR": ""}
            light = seconds("-m", "jaxq", "example", "link.toml")
            measured.append([seconds("-c", "import jax"), light, seconds(*estimate), seconds(*estimate)])
    importing, *ours = map(statistics.median, zip(*measured, strict=True))
    tasks = {"`jaxq example`": None, "A first `jaxq estimate`": 1 / 6, "A repeated `jaxq estimate`": 1 / 2.5}
    for (task, target), own in zip(tasks.items(), ours, strict=True):
        yield Row(f"{task}: seconds", own, "`import jax`", importing, importing / own, target)


def rows():
    yield from start_up()
    for name, call, size in (
        ("`simulate`, long paths", SIMULATE, 1024),
        ("`estimate`, long paths", DEEP, 0.1),
        ("`estimate`, paths of 50 events", ESTIMATE, 0.01),
        ("`estimate`, 13,000 flows", CROWD, 0.05),
        ("`dimension`, short paths", DESIGN, 300),
        ("`dimension`, long paths", DESIGN, 3000),
    ):
        one, two = (probed(call, cores, size, 3)[0] for cores in (1, 2))
        yield Row(f"{name}: seconds on two cores", two, "one core", one, one / two, 1.7)
    for verb, call, sizes in (("simulate", SIMULATE, (1e4, 1e5)), ("estimate", ESTIMATE, (0.02, 0.006))):
        (_, fewer, less), (_, paths, memory) = (probed(call, 2, size, 1) for size in sizes)
        yield Row(f"`{verb}`, {paths:,} paths: peak MB", memory, f"{fewer:,} paths", less, less / memory, 0.9)
