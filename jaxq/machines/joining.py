"""`across_hosts`: who the processes are, from its arguments or from Slurm."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxq.errors import InputError
from jaxq.machines.hosts import ProcessGroup, working_in

_MOST_PROCESSES = 4096
# Where jax.distributed puts the port of a Slurm job, which clusters leave open.
_SLURM_PORTS = range(61_440, 65_536)


@contextlib.contextmanager
def across_hosts(
    coordinator: str | None = None, *, processes: int | None = None, process: int | None = None, wait: float = 120.0
) -> Iterator[None]:
    """Shares the verbs inside the block between several processes, each of which must make the same calls.

    Every process gets the answer that one alone would, and a lost one raises `HostError` in the others. An `executor`
    survives that, and is the better way. The processes talk over Dask's transport. Unless Dask is configured for TLS,
    whoever reaches the port while they meet can run code in them, so use a network that you trust.

    Args:
        coordinator: "host:port" of process 0. Under Slurm, leave out this and the next two.
        processes: How many there are.
        process: The number of this one, from 0.
        wait: How many seconds to wait for the others to start.

    Yields:
        Nothing, once every process has come.

    Raises:
        HostError: If the processes could not meet in time, or one was lost.

    Example:
        >>> import jaxq as jq
        >>> with jq.across_hosts("localhost:7070", processes=1, process=0):
        ...     jq.estimate(jq.FluidQueue(jq.Constant(4), capacity=3, buffer=10), jq.Loss()).value
        0.25
    """
    coordinator, processes, process = _checked(coordinator, processes, process)
    if not (isinstance(wait, int | float) and 0 < wait < 1e6):
        raise InputError("wait", f"{wait!r} is out of range", "Give a number of seconds above 0")
    if processes == 1:
        yield
        return
    from jaxq.machines.transport import meeting

    with (
        meeting(coordinator, processes, process, wait) as exchange,
        working_in(ProcessGroup(process, processes, exchange)),
    ):
        yield


def _checked(coordinator: Any, processes: Any, process: Any) -> tuple[str, int, int]:
    if (coordinator, processes, process) == (None, None, None):
        coordinator, processes, process = _from_slurm()
        if share := _share_of_gpus():
            jax.config.update("jax_cuda_visible_devices", ",".join(map(str, share)))
    host, _, port = str(coordinator).rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError("coordinator", f"{coordinator!r} is not a host and a port", "Give one such as node1:7070")
    if not (isinstance(processes, int) and 0 < processes <= _MOST_PROCESSES):
        raise InputError("processes", f"{processes!r} is not their number", f"Give 1 to {_MOST_PROCESSES:,}")
    if not (isinstance(process, int) and 0 <= process < processes):
        raise InputError("process", f"{process!r} is not the number of this one", f"Give 0 to {processes - 1}")
    return coordinator, processes, process


def _from_slurm() -> tuple[str, int, int]:
    try:
        job, processes, process = (int(os.environ[f"SLURM_{name}"]) for name in ("JOB_ID", "NTASKS", "PROCID"))
        nodes = os.environ["SLURM_STEP_NODELIST"]
    except (KeyError, ValueError):
        cause = "none is given, and this is no Slurm step"
        raise InputError("coordinator", cause, "Give it, or start with srun") from None
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]
    port = os.environ.get("JAX_COORDINATOR_PORT") or _SLURM_PORTS[job % len(_SLURM_PORTS)]
    return f"{first}:{port}", processes, process


def _share_of_gpus() -> list[int]:
    """Those of this task, where the tasks of a node all see the same ones. Otherwise each would take them all."""
    environment, visible = os.environ, os.environ.get("CUDA_VISIBLE_DEVICES", "")
    gpus = len(visible.split(",")) if visible else len(list(Path("/dev").glob("nvidia[0-9]*")))
    if gpus < 2 or any(f"SLURM_{name}" in environment for name in ("GPUS_PER_TASK", "GPU_BIND", "TRES_BIND")):
        return []
    # As in 2(x3),1: two tasks on each of three nodes, then one. Processes need equal shares, so the most counts.
    tasks = max(map(int, re.findall(r"(?:^|,)(\d+)", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))), default=gpus)
    each, place = max(gpus // tasks, 1), int(environment.get("SLURM_LOCALID", 0))
    return [(place * each + own) % gpus for own in range(each)]
