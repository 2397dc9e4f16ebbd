"""A long estimate on one and on two Dask workers of one core each, and what a task costs the others."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import distributed
import psutil
from harness import Row, timed
from models import sources

import jaxq as jq

LINK = jq.FluidQueue(sources(10, 2, 2.5, 10), 6.2, 3000)


@contextlib.contextmanager
def started(*words, core=None):
    command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
    command = ["taskset", "-c", str(core), *command] if core is not None else command
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment) as process:
        try:
            yield psutil.Process(process.pid)
        finally:
            process.kill()


def measured(client, scheduler):
    """The seconds of the run, and those of processor time that the client and the scheduler spend on each task."""

    def counters():
        tasks = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        return tasks, time.process_time(), sum(scheduler.cpu_times()[:2])

    jq.estimate(LINK, jq.Loss(), rel_error=0.1, executor=client)
    before, (_, seconds) = counters(), timed(lambda: jq.estimate(LINK, jq.Loss(), rel_error=0.03, executor=client))
    tasks, *spent = (new - old for new, old in zip(counters(), before, strict=True))
    return seconds, *(own / tasks for own in spent)


def rows():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    with contextlib.ExitStack() as stack:
        scheduler, address, found = stack.enter_context(started("scheduler", "--port", port)), f"127.0.0.1:{port}", []
        client = stack.enter_context(distributed.Client(address, timeout=60))
        for count, core in enumerate(sorted(os.sched_getaffinity(0))[:2], start=1):
            stack.enter_context(started("worker", address, "--nthreads", "1", "--no-nanny", core=core))
            client.wait_for_workers(count)
            found.append(measured(client, scheduler))
    (one, *_), (two, *costs) = found
    yield Row("A long `estimate`: seconds on two workers", two, "one worker", one, one / two, 1.7)
    for name, cost in zip(("client", "scheduler"), costs, strict=True):
        yield Row(f"A task: ms in the {name}", 1000 * cost, "a worker", 250, 0.25 / cost)
