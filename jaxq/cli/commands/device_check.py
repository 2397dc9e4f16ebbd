"""`jaxq devices --check`: questions with exact answers, on the device in use and on the CPU."""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jaxq as jq
from jaxq import progress

# A sound device fails one case in 16,000.
_STD_ERRORS = 4.0
# The timed run is this many times as long as the one that compiles.
_LONGER = 25


def checked_cases() -> list[dict[str, Any]]:
    """Each with its answer, the exact one, and its speed."""
    found = []
    for name, run, queue, measure in _cases():
        progress.report(f"checking {name}")
        run(queue, measure, 1)
        began, answer = time.perf_counter(), run(queue, measure, _LONGER)
        speed, truth = answer.steps / (time.perf_counter() - began), jq.exact(queue, measure).value
        holds = answer.reliable and abs(answer.value - truth) <= _STD_ERRORS * answer.std_error
        found.append(
            {"case": name, "value": answer.value, "exact": truth, "holds": bool(holds), "steps_per_second": speed}
        )
    return found


def speeds_on_the_cpu() -> list[float] | None:
    """JAX keeps its backend for the life of a process, so this takes another. None if that fails."""
    progress.report("timing the CPU")
    command = [sys.executable, "-m", "jaxq", "devices", "--check", "--json"]
    done = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, capture_output=True, check=False)
    return None if done.returncode else [own["steps_per_second"] for own in json.loads(done.stdout)["checks"]]


def _cases() -> Iterator[tuple[str, Callable[..., Any], Any, Any]]:
    """Between them they use each way of keeping a path's state."""
    one = jq.Exponential(mean=1)
    few, many = (jq.OnOff(one, jq.Exponential(mean=2.5), 1, count) for count in (10, 100))
    server = jq.LindleyQueue(one, jq.Exponential(mean=2))
    yield "Lindley, forward", _forward, server, jq.Tail(3)
    yield "10 sources, forward", _forward, jq.FluidQueue(few, 4, 2), jq.Loss()
    yield "Lindley, twisted", _twisted, server, jq.Tail(40)
    yield "Markov, twisted", _twisted, jq.FluidQueue(jq.MarkovFluid([[-1, 1], [3, -3]], [1, 5]), 3), jq.Tail(20)
    yield "10 sources, twisted", _twisted, jq.FluidQueue(few, 6, 8), jq.Loss()
    yield "100 sources, twisted", _twisted, jq.FluidQueue(many, 42, 10), jq.Loss()


def _forward(queue: Any, measure: Any, effort: int) -> Any:
    # The horizon is so long that the empty start biases nothing.
    return jq.simulate(queue, measure, paths=256 * effort, horizon=20_000)


def _twisted(queue: Any, measure: Any, effort: int) -> Any:
    return jq.estimate(queue, measure, method="hazard_twist", rel_error=0.05 / math.sqrt(effort))
