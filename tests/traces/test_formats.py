"""What each tool exports, with the same four rows or eight steps in it."""

import gzip
import io
import json
import struct
import zipfile

import numpy as np
import polars as pl
import pytest
from helpers import near
from trace_files import EPOCHS, MOMENTS, SIZES, TIMES, assert_is_the_trace, read, rows, says

import jaxq as jq
from jaxq.traces.formats import streams
from jaxq.traces.formats.delimited import table_of_text

LOAD = [30, 10, 40, 10, 50, 90, 20, 60]
STAMPS = [f"2025-03-18T09:{5 * step:02}:00+00:00" for step in range(8)]
SERIES = {"metric": {"job": "a"}, "values": [[1_700_000_000 + 15 * at, str(own)] for at, own in enumerate(LOAD)]}
PLAIN = "time,size\n" + rows("{},{}")


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return file.getvalue()


def iperf_steps():
    warm = [{"sum": {"start": 0, "bytes": 7, "omitted": True}}]
    return warm + [{"sum": {"start": at, "bytes": own, "omitted": False}} for at, own in enumerate(LOAD)]


HAPROXY = "Mar 14 lb haproxy[8]: 192.0.2.1:5 [{:%d/%b/%Y:%H:%M:%S.%f}] web app/s2 "
EVENTS = {
    "HAProxy": rows(HAPROXY + '0/0/1/-1/+48 200 +{} - - ---- 3/3/1/1/0 0/0 "GET / HTTP/1.1"', MOMENTS),
    "HAProxy TCP": rows(HAPROXY + "0/0/5007 {} -- 0/0/0/0/3 0/0", MOMENTS),
    "JMeter": "timeStamp,elapsed,label,bytes,sentBytes,IdleTime\n"
    + rows("{:.0f},32,a,{},9,0", np.multiply(EPOCHS, 1000)),
    "zip": zipped({"logs/": "", "logs/a.csv": PLAIN, "__MACOSX/logs/._a.csv": "\0"}),
    "zip of gzip": zipped({"a.csv.gz": gzip.compress(PLAIN.encode(), mtime=0)}),
}
ZEEK = (
    "#separator \\x09\n#unset_field\t-\n#fields\tts\tuid\tduration\tresp_bytes\n#types\ttime\tstring\tinterval\tcount\n"
)
FLOWS = {
    "Zeek": ZEEK + rows('{}\tC"4\t2.000\t{}', EPOCHS).replace("2.000\t40", "-\t40") + "#close\t2025\n",
    "nfdump": "ts,te,td,sa,ipkt,ibyt,opkt,obyt,in\n"
    + rows("{0},{0},2.000,192.0.2.7,1,{1},0,0,1", MOMENTS).replace("2.000,192.0.2.7,1,40", "0.000,192.0.2.7,1,40")
    + "Summary\nflows,bytes,packets\n4,3073,4\n",
    "nfdump's listing": "Date first seen  Duration Proto  Src IP Addr:Port  Dst IP Addr:Port  Packets  Bytes Flows\n"
    + rows("{}  2.000 TCP  192.0.2.7:1 ->  192.0.2.8:2  3  {}  1", MOMENTS, [1200, 40, "0.0015 M", 333])
    .replace("2.000 TCP  192.0.2.7:1 ->  192.0.2.8:2  3  40", "00:00:00.000 UDP  192.0.2.7:1 ->  192.0.2.8:2  3  40")
    .replace("  2.000", "  00:00:02.000")
    + "Summary: total flows: 4\n",
    "an unset duration": "start,duration (s),packets,bytes\n" + rows("{},2.0,1,{}").replace("2.0,1,40", ",1,40"),
}
STEPS = {
    "CloudWatch sums": (
        {
            "Datapoints": [
                {"Timestamp": at, "Sum": own, "Maximum": 1, "Unit": "Kilobytes"}
                for at, own in zip(STAMPS, LOAD, strict=True)
            ][::-1]
        },
        {},
        1000,
    ),
    "CloudWatch rates": (
        {
            "Datapoints": [
                {"Timestamp": at, "Average": own, "Unit": "Bits/Second"} for at, own in zip(STAMPS, LOAD, strict=True)
            ]
        },
        {},
        300 / 8,
    ),
    "CloudWatch data": (
        {
            "MetricDataResults": [
                {"Id": "m", "Timestamps": STAMPS[::-1], "Values": LOAD[::-1], "StatusCode": "Complete"}
            ]
        },
        {"kind": "amounts"},
        1,
    ),
    "iperf3": ({"start": {}, "intervals": iperf_steps(), "end": {}}, {}, 1),
    "iperf3 stream": (
        "".join(
            json.dumps({"event": event, "data": data}) + "\n"
            for event, data in [("start", {"test_start": {}}), *(("interval", own) for own in iperf_steps())]
        ),
        {},
        1,
    ),
    "Prometheus result": ([SERIES], {"kind": "rates"}, 15),
    "Prometheus data": ({"resultType": "matrix", "result": [SERIES]}, {"kind": "rates"}, 15),
    "Prometheus series": (SERIES, {"kind": "rates"}, 15),
    "sadf": (
        "# hostname;interval;timestamp;IFACE;rxpck/s;rxkB/s\n"
        + rows("a;300;{0};lo;1,00;0,50\na;300;{0};eth0;1,00;{1},00", STAMPS, LOAD),
        {"size_column": "rxkB/s", "series": "eth0"},
        300 * 1024,
    ),
    "dstat": (
        '"Dstat 0.7.3 CSV output"\n"Host:","a",,,,"User:","b"\n\n"system","net/total",\n"time","recv","send"\n'
        + rows("01-02 09:00:{:02},{}.0,1.0", range(0, 45, 5), [999, *LOAD]),
        {"size_column": "recv"},
        5,
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_events(name):
    assert_is_the_trace(read(EVENTS[name]))


@pytest.mark.parametrize("name", FLOWS)
def test_flows(name):
    trace = read(FLOWS[name])
    assert np.allclose([trace.times, trace.sizes, trace.durations], [TIMES, SIZES, [2, 0, 2, 2]])
    assert trace.reading.in_bytes


@pytest.mark.parametrize("name", STEPS)
def test_steps(name):
    data, options, each = STEPS[name]
    trace = read(data if isinstance(data, str) else json.dumps(data, indent=1), **options)
    assert (trace.sizes.tolist(), trace.reading.warnings) == (near(np.multiply(LOAD, each)), ())


@pytest.mark.parametrize(
    "reply",
    [
        {"status": "success", "data": {"result": [SERIES]}, "warnings": ["partial response"]},
        {"MetricDataResults": [{"Id": "m", "Timestamps": STAMPS, "Values": LOAD, "StatusCode": "PartialData"}]},
        {"start": {}, "intervals": iperf_steps(), "error": "partial: the server has terminated"},
    ],
)
def test_a_reply_that_is_partial_gives_no_reliable_answer(reply):
    found = jq.estimate(jq.FluidQueue(read(json.dumps(reply), kind="rates"), 1, 2000), jq.Loss())
    assert (found.reliable, "partial" in found.notes[0].lower()) == (False, True)


def test_mahimahi_is_told_by_its_name_or_the_option(tmp_path):
    (path := tmp_path / "lte.down").write_text(text := "".join(f"{n * 7 // 3}\n" for n in range(301)))
    assert jq.read_trace(path).mean_rate == read(text, format="mahimahi").mean_rate == near(301 * 1500 / 0.7)
    assert says(read(text), "--format mahimahi")


def test_rows_are_counted_where_they_have_no_size_or_on_request():
    for trace in (
        read("timestamp,path,status\n" + rows("{},/a,200", MOMENTS)),
        read(EVENTS["HAProxy"], count_rows=True),
        read(rows("{}", np.diff(TIMES, prepend=0)), gap_column=1),
    ):
        assert (trace.times.tolist(), trace.sizes.tolist(), trace.reading.in_bytes) == (TIMES, [1] * 4, False)
    with pytest.raises(jq.InputError, match="--count-rows"):
        read("timestamp,bytes\n" + rows("{},", MOMENTS))
    with pytest.raises(jq.InputError, match="--kind samples"):
        read("time (ms)\n" + rows("{}", SIZES))


def test_parquet_with_columns_of_no_use():
    frame = pl.DataFrame({"body": [b"\xff"] * 8, "tags": [[1]] * 8, "time": MOMENTS * 2, "size": [*SIZES, *[None] * 4]})
    frame.write_parquet(file := io.BytesIO())
    assert_is_the_trace(read(file.getvalue()))


def capture(packets, interfaces, link=1):
    def block(kind, body):
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    comment = struct.pack("<HH", 1, 3) + b"\xe9t\xe9\0" + bytes(4)
    data = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1) + comment)
    data += block(1, struct.pack("<HHI", link, 0, 0) + comment) * interfaces
    for time, size, at in packets:
        fields = struct.pack("<5I", at % interfaces, *divmod(round(time * 1e6), 2**32), 8, size)
        data += block(6, fields + struct.pack(">II", 0, at))
    return data


@pytest.mark.parametrize(("interfaces", "link"), [(2, 1), (1, 276)])
def test_packets_seen_on_two_interfaces_are_not_counted_twice(interfaces, link):
    packets = [(time + 1e-4 * at, size, at) for time, size in zip(EPOCHS, SIZES, strict=True) for at in (0, 1)]
    with pytest.raises(jq.InputError, match=r"count twice.*--series"):
        read(data := capture(packets, interfaces, link))
    assert_is_the_trace(read(data, series="interface 1"))
    apart = read(capture([(time, size + at, at) for time, size, at in packets], interfaces, link))
    assert (len(apart.times), says(apart, "2 interfaces are added up")) == (8, True)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (zipped({"a.csv": PLAIN, "b.csv": PLAIN}), "2 files"),
        (json.dumps({"Datapoints": [{"Timestamp": STAMPS[0], "Average": 1, "Unit": "Bytes"}]}), "--statistics Sum"),
        (json.dumps({"Datapoints": []}), "no data"),
        ("[[1, 2] [3, 4]]", "not valid JSON"),
    ],
    ids=range(4),
)
def test_what_cannot_be_read_says_why(data, words):
    with pytest.raises(jq.InputError, match=words):
        read(data)


def test_empty_lines_under_a_wide_header_come_in_small_pieces():
    table = table_of_text("wide", iter(["time,size" + ",a" * 998 + "\n" + rows("{},{}" + ",0" * 998) + "\n" * 20_000]))
    heights = [len(frame) for frame in table.frames]
    assert (sum(heights), max(heights) <= 4000) == (20_004, True)


def test_too_many_rows_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "MOST_ROWS", 5000)
    (path := tmp_path / "a.csv").write_text("not a trace\n" * 7000)
    with pytest.raises(jq.InputError, match="limit of 5,000 rows"):
        jq.read_trace(path)
    path.write_text("1\n2\n" * 2000 + f"# {'x' * 20_000}\n")
    assert len(jq.read_trace(path)) == 4000
