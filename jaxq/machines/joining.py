"""`across_hosts`: how processes find each other.

They meet through `jax.distributed`. Its runtime aborts every process when one is lost, with no exception to catch. So
it hands out the address of a plain connection, and is then shut down.
"""

import concurrent.futures
import contextlib
import os
import secrets
import socket
import threading
from collections.abc import Iterator
from typing import Any

from jaxq.errors import HostError, InputError
from jaxq.machines.hosts import Team, working_in
from jaxq.machines.lines import Line

_MOST_PROCESSES = 4096
_TOKEN_BYTES = 32


@contextlib.contextmanager
def across_hosts(
    coordinator: str | None = None, *, processes: int | None = None, process: int | None = None, wait: float = 120.0
) -> Iterator[None]:
    """Shares the verbs inside the block between several processes, each of which must make the same calls.

    Every process gets the answer that one alone would. Enter the block before JAX computes anything. The processes do
    not authenticate each other, so use a network that you trust. A lost process raises `HostError` in the others.

    Args:
        coordinator: "host:port" of process 0. Under Slurm, leave out this and the next two.
        processes: How many there are.
        process: The number of this one, from 0.
        wait: How many seconds to wait for the others to start.
    """
    coordinator, processes, process = _checked(coordinator, processes, process)
    if not (isinstance(wait, int | float) and 0 < wait < 1e6):
        raise InputError("wait", f"{wait!r} is out of range", "Give a number of seconds above 0")
    with contextlib.ExitStack() as stack:
        lines = _lines(coordinator, processes, process, wait) if processes > 1 else []
        for line in lines:
            stack.callback(line.close)
        with working_in(Team(process, processes, tuple(lines))):
            yield


def _checked(coordinator: Any, processes: Any, process: Any) -> tuple[str, int, int]:
    if (coordinator, processes, process) == (None, None, None):
        from jax._src.clusters.slurm_cluster import SlurmCluster

        if not SlurmCluster.is_env_present():
            raise InputError("coordinator", "none is given, and this is no Slurm step", "Give it, or start with srun")
        coordinator = SlurmCluster.get_coordinator_address(None, os.environ.get("JAX_COORDINATOR_PORT"))
        processes, process = SlurmCluster.get_process_count(), SlurmCluster.get_process_id()
    host, _, port = str(coordinator).rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError("coordinator", f"{coordinator!r} is not a host and a port", "Give one such as node1:7070")
    if not (isinstance(processes, int) and 0 < processes <= _MOST_PROCESSES):
        raise InputError("processes", f"{processes!r} is not their number", f"Give 1 to {_MOST_PROCESSES:,}")
    if not (isinstance(process, int) and 0 <= process < processes):
        raise InputError("process", f"{process!r} is not the number of this one", f"Give 0 to {processes - 1}")
    return coordinator, processes, process


def _lines(coordinator: str, processes: int, process: int, wait: float) -> list[Line]:
    host, _, port = coordinator.rpartition(":")
    host = host.strip("[]")
    try:
        if process:
            with _meeting(coordinator, processes, process, wait) as board:
                port, token = board.blocking_key_value_get("jaxq", int(1000 * wait)).split()
            connection = socket.create_connection((host, int(port)), wait)
            connection.sendall(bytes.fromhex(token) + process.to_bytes(4))
            return [Line(connection, 0)]
        family, token = socket.getaddrinfo(host, port)[0][0], secrets.token_hex(_TOKEN_BYTES)
        # JAX crashes if it cannot have its port.
        socket.create_server((host, int(port)), family=family).close()
        with socket.create_server((host, 0), family=family, backlog=processes) as server:
            with _meeting(coordinator, processes, process, wait) as board:
                board.key_value_set("jaxq", f"{server.getsockname()[1]} {token}")
            server.settimeout(wait)
            return _admitted(server, processes, bytes.fromhex(token))
    except OSError as error:
        cause = error.strerror or f"not all {processes} came within {wait:g} s"
        raise HostError(
            f"The processes could not meet at {coordinator}: {cause}. Check that each is started with this address, "
            "that it is process 0's, and that its port is free."
        ) from None


@contextlib.contextmanager
def _meeting(coordinator: str, processes: int, process: int, wait: float) -> Iterator[Any]:
    """The key-value store of `jax.distributed`, once every process has come."""
    import jax
    from jax._src import distributed, xla_bridge

    if xla_bridge.backends_are_initialized() or jax.distributed.is_initialized():
        raise HostError("JAX has already started in this process. Enter across_hosts before anything uses it.")
    joined: concurrent.futures.Future[None] = concurrent.futures.Future()

    def join() -> None:
        try:
            # Its own timeout would abort the process.
            options: dict[str, Any] = {"coordinator_bind_address": coordinator, "initialization_timeout": 10**7}
            jax.distributed.initialize(
                coordinator, processes, process, cluster_detection_method="deactivate", **options
            )
            joined.set_result(None)
        except (RuntimeError, ValueError) as error:
            joined.set_exception(OSError(0, str(error)))

    threading.Thread(target=join, daemon=True).start()
    joined.result(wait)
    yield distributed.global_state.client
    jax.distributed.shutdown()


def _admitted(server: socket.socket, processes: int, token: bytes) -> list[Line]:
    lines: dict[int, Line] = {}
    while len(lines) < processes - 1:
        connection, _ = server.accept()
        connection.settimeout(server.gettimeout())
        with connection.makefile("rb", buffering=0) as stream:
            greeting = stream.read(_TOKEN_BYTES + 4) or b""
        if secrets.compare_digest(greeting[:_TOKEN_BYTES], token):
            process = int.from_bytes(greeting[_TOKEN_BYTES:])
            lines[process] = Line(connection, process)
        else:
            connection.close()
    return [lines[process] for process in sorted(lines)]
