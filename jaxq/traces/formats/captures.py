"""pcap and pcapng: the time of each packet, and its length on the wire.

dpkt knows the headers. Its readers give only the bytes that were captured, so the records are walked here.
"""

import array
import collections
import struct
from collections.abc import Iterator

import numpy as np
import polars as pl
from dpkt import Error as DpktError, pcap, pcapng

from jaxq.errors import InputError
from jaxq.traces.formats.streams import Source
from jaxq.traces.formats.table import Table, numbered

Packets = Iterator[tuple[int, int, int]]
_LARGEST_RECORD = 2**26
_PACKETS_AT_ONCE = 500_000
# The link types of a capture on all of Linux's interfaces at once.
_COOKED, _COOKED_2, _OUTGOING = 113, 276, b"\0\4"


def is_capture(stream: Source) -> bool:
    head = stream.head
    return int.from_bytes(head[:4]) in (*pcap.MAGIC_TO_PKT_HDR, pcapng.PCAPNG_BT_SHB) and b"\0" in head[:24]


def capture(stream: Source) -> Table:
    is_next_generation = int.from_bytes(stream.head[:4]) == pcapng.PCAPNG_BT_SHB
    skipped: collections.Counter[str] = collections.Counter()

    def frames() -> Iterator[pl.DataFrame]:
        numbers, line = array.array("q"), 1
        try:
            for packet in (_pcapng if is_next_generation else _pcap)(stream, skipped):
                numbers.extend(packet)
                if len(numbers) == 3 * _PACKETS_AT_ONCE:
                    yield _frame(numbers, line)
                    numbers, line = array.array("q"), line + _PACKETS_AT_ONCE
        except EOFError:
            skipped["cut short by the end of the file"] += 1
        except (DpktError, struct.error, LookupError, OverflowError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            place = f"{stream.name}, packet {line + len(numbers) // 3}"
            raise InputError(place, "the capture is damaged", "Mend it with pcapfix, or cut it before there") from None
        yield _frame(numbers, line)

    names, known = ["time", "wire length (bytes)", "interface"], {"size_column": 2, "kind": "events"}
    return Table("pcapng" if is_next_generation else "pcap", names, frames(), skipped=skipped, known=known)


def _pcap(stream: Source, skipped: collections.Counter[str]) -> Packets:
    magic = pcap.FileHdr(first := _take(stream, pcap.FileHdr.__hdr_len__)).magic
    header = struct.Struct(pcap.MAGIC_TO_PKT_HDR[magic].__hdr_fmt__)
    link = struct.unpack_from(f"{header.format[0]}I", first, 20)[0] & 0xFFFF
    tick = 1 if magic in (pcap.TCPDUMP_MAGIC_NANO, pcap.PMUDPCT_MAGIC_NANO) else 1000
    while start := stream.file.read(header.size):
        seconds, ticks, captured, length = header.unpack(start + _take(stream, header.size - len(start)))[:4]
        yield seconds * 10**9 + ticks * tick, length, _interface(link, _take(stream, captured), 0)


def _pcapng(stream: Source, skipped: collections.Counter[str]) -> Packets:
    order, clocks = "<", list[tuple[int, int, int]]()
    while start := stream.file.read(12):
        start += _take(stream, 12 - len(start))
        if int.from_bytes(start[:4]) == pcapng.PCAPNG_BT_SHB:
            order, clocks = ">" if int.from_bytes(start[8:]) == pcapng.BYTE_ORDER_MAGIC else "<", []
        kind, length = struct.unpack_from(f"{order}II", start)
        block = start + _take(stream, length - 12)
        if kind == pcapng.PCAPNG_BT_IDB:
            clocks.append(_clock(block, order))
        elif kind in (pcapng.PCAPNG_BT_EPB, pcapng.PCAPNG_BT_PB):
            fields = f"{order}IIIII" if kind == pcapng.PCAPNG_BT_EPB else f"{order}H2xIIII"
            interface, high, low, _, wire_length = struct.unpack_from(fields, block, 8)
            per_second, offset, link = clocks[interface]
            time = (high << 32 | low) * 10**9 // per_second + offset * 10**9
            yield time, wire_length, _interface(link, block[28:36], interface)
        elif kind == pcapng.PCAPNG_BT_SPB:
            skipped["a packet with no time"] += 1


def _clock(block: bytes, order: str) -> tuple[int, int, int]:
    """An interface's ticks in a second, the seconds to add, and its link type. dpkt would decode its comments too."""
    options, at = {}, 16
    while at < len(block) - 4:
        code, length = struct.unpack_from(f"{order}HH", block, at)
        options[code], at = block[at + 4 : at + 4 + length], at + 4 + length + -length % 4
    power = options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\6")[0]
    (offset,) = struct.unpack(f"{order}q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    return (2 if power & 0x80 else 10) ** (power & 0x7F), offset, struct.unpack_from(f"{order}H", block, 8)[0]


def _interface(link: int, packet: bytes, otherwise: int) -> int:
    """Linux's first header tells only what comes in from what goes out."""
    if link == _COOKED:
        return int(packet[:2] == _OUTGOING)
    return int.from_bytes(packet[4:8]) if link == _COOKED_2 else otherwise


def _take(stream: Source, count: int) -> bytes:
    if not 0 <= count <= _LARGEST_RECORD:
        raise ValueError
    if len(data := stream.file.read(count)) < count:
        raise EOFError
    return data


def _frame(numbers: "array.array[int]", line: int) -> pl.DataFrame:
    times, lengths, interfaces = np.array(numbers, np.int64).reshape(-1, 3).T
    frame = pl.DataFrame({"time": pl.Series(times).cast(pl.Datetime("ns", "UTC")), "length": lengths, "at": interfaces})
    return numbered(frame.with_columns(pl.format("interface {}", "at").alias("at")), line)
