"""Carries the messages of `across_hosts` over Dask's transport, which brings framing, keep-alive and TLS."""

import asyncio
import contextlib
import ipaddress
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
from distributed import Security
from distributed.comm import Comm, CommClosedError, connect, listen

from jaxq.errors import HostError


@contextlib.contextmanager
def meeting(coordinator: str, processes: int, process: int, wait: float) -> Iterator[Callable[[Any], list[Any]]]:
    """Gives a function from this process's message to those of all. Process 0 relays them."""
    loop, peers = asyncio.new_event_loop(), dict[int, Comm]()
    # The caller's thread may have a loop of its own, as in a notebook.
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()

    def awaited(coroutine: Any) -> Any:
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    try:
        joining = (
            _joined(peers, coordinator, processes, process, wait)
            if process
            else _admitted(peers, coordinator, processes)
        )
        try:
            awaited(asyncio.wait_for(joining, wait))
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            cause = getattr(error, "strerror", None) or str(error) or f"not all {processes} came within {wait:g} s"
            raise HostError(
                f"The processes could not meet at {coordinator}: {cause}. Check that each is started with this address "
                "and its own number, that the address is process 0's, and that its port is free."
            ) from None
        yield lambda own: list(map(cloudpickle.loads, awaited(_exchanged(peers, process, cloudpickle.dumps(own)))))
    finally:
        awaited(_closed(peers))
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def bound_host(host: str) -> str:
    """Where process 0 listens. On its own host a name may stand for loopback, and then "" is every interface."""
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(host.strip("[]"))
        return host
    found = (ipaddress.ip_address(own[4][0]) for own in socket.getaddrinfo(host, None))
    return "" if host != "localhost" and any(own.is_loopback for own in found) else host


async def _admitted(peers: dict[int, Comm], coordinator: str, processes: int) -> None:
    """It stops listening once all have come."""
    (host, _, port), is_whole = coordinator.rpartition(":"), asyncio.Event()

    async def greet(peer: Comm) -> None:
        with contextlib.suppress(OSError, TypeError, ValueError):
            number, total = await peer.read()
            if total == processes and number in range(1, processes) and number not in peers:
                peers[number] = peer
                return is_whole.set() if len(peers) == processes - 1 else None
        return peer.abort()

    async with listen(f"{bound_host(host)}:{port}", greet, **Security().get_listen_args("scheduler")):
        await is_whole.wait()
    await _exchanged(peers, 0, b"")


async def _joined(peers: dict[int, Comm], coordinator: str, processes: int, process: int, wait: float) -> None:
    options = Security().get_connection_args("client")
    address = f"{'tls' if options['ssl_context'] else 'tcp'}://{coordinator}"
    # Process 0 may start later, and Dask's own pauses between tries grow without limit.
    while 0 not in peers:
        with contextlib.suppress(OSError):
            peers[0] = await connect(address, timeout=min(wait, 5.0), **options)
    await peers[0].write([process, processes])
    try:
        await _exchanged(peers, process, b"")
    except HostError:
        raise OSError(0, "process 0 gave up, or refused this one's number") from None


async def _exchanged(peers: dict[int, Comm], process: int, own: bytes) -> list[bytes]:
    async def asking(number: int, action: Callable[[Comm], Any]) -> Any:
        try:
            return await action(peers[number])
        except CommClosedError:
            raise HostError(
                f"Process {number} was lost: it ended, or its host went silent. Check its output and its host, then "
                "start all the processes again. A checkpoint or a fleet can resume."
            ) from None

    if process:
        await asking(0, lambda peer: peer.write([own]))
        return await asking(0, lambda peer: peer.read())
    everything = [own] + [(await asking(number, lambda peer: peer.read()))[0] for number in sorted(peers)]
    for number in peers:
        await asking(number, lambda peer: peer.write(everything))
    return everything


async def _closed(peers: dict[int, Comm]) -> None:
    for task in asyncio.all_tasks() - {asyncio.current_task()}:
        task.cancel()
    await asyncio.gather(*(asyncio.wait_for(peer.close(), 3.0) for peer in peers.values()), return_exceptions=True)
