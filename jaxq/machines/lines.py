"""A connection to another process that notices when that process is gone."""

import contextlib
import queue
import socket
import struct
import threading

from jaxq.errors import HostError

SILENT_SECONDS = 30.0
_LENGTH = struct.Struct("!Q")


class Line:
    """Carries whole messages. An empty one goes each second, so silence means a dead host and not a busy one."""

    def __init__(self, connection: socket.socket, process: int) -> None:
        connection.settimeout(SILENT_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection, self._process = connection, process
        self._inbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._sending, self._closed = threading.Lock(), threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        threading.Thread(target=self._beat, daemon=True).start()

    def send(self, message: bytes) -> None:
        try:
            with self._sending:
                self._connection.sendall(_LENGTH.pack(len(message)) + message)
        except OSError:
            raise self._lost() from None

    def receive(self) -> bytes:
        if (message := self._inbox.get()) is None:
            self._inbox.put(None)
            raise self._lost()
        return message

    def close(self) -> None:
        """Waits a moment for the other end to close too, since closing with mail unread would discard what was sent."""
        self._closed.set()
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_WR)
        self._listener.join(SILENT_SECONDS / 10)
        self._connection.close()

    def _listen(self) -> None:
        with contextlib.suppress(OSError, struct.error), self._connection.makefile("rb") as stream:
            while True:
                (length,) = _LENGTH.unpack(stream.read(_LENGTH.size))
                if len(message := stream.read(length)) < length:
                    break
                if message:
                    self._inbox.put(message)
        self._inbox.put(None)

    def _beat(self) -> None:
        with contextlib.suppress(HostError):
            while not self._closed.wait(1.0):
                self.send(b"")

    def _lost(self) -> HostError:
        return HostError(
            f"Process {self._process} was lost: it ended, or was silent for {SILENT_SECONDS:g} s. "
            "Check its output and its host, then start all the processes again. A checkpoint or a fleet can resume."
        )
