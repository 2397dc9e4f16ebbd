import gzip
import io
import json
import struct
import zipfile

import dpkt
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from helpers import near
from trace_files import EPOCHS, MOMENTS, SIZES, TIMES, assert_is_the_trace, read, rows, series

import jaxq as jq

PLAIN = "time,size\n" + rows("{},{}")
TEXTS = {
    "padded": rows("   {:9.6f}  {:5} "),
    "padded, with units and dates": "Time   Size (bytes)\n" + rows("{}   {}", MOMENTS),
    "padded, decimal commas": rows("{:.2f} {}").replace(".", ","),
    "remarks, CRLF": ("# it's 5\" wide\n" + PLAIN + "\n# end\n").replace("\n", "\r\n"),
    "commented header": "# size time\n" + rows("{1} {0}"),
    "title, empty rows, case": "My capture\nExported,2024-03-15\n\n" + PLAIN.upper().replace("\n0.75", "\n,\n0.75"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "semicolons": "sep=;\nSize;Time\n" + rows("{1:,};{0}").translate(str.maketrans(".,", ",.")),
    "thousands": "time,size\n" + rows('{},"{:,}"'),
    "thin spaces": "time\tsize\n" + rows("{}\t{:,}").replace(",", "\u202f"),
    "units in titles": "Time [ms],Length (kB)\n" + rows("{},{}", np.multiply(TIMES, 1000), np.divide(SIZES, 1000)),
    "units in a row": "time,size\nms,B\n" + rows("{:.0f},{}", np.multiply(TIMES, 1000)),
    "units in cells": "time,size\n" + rows("{} s,{} B"),
    "out of order": "time,size\n" + rows("{},{}", TIMES[::-1], SIZES[::-1]),
    "Wireshark": '"No.","Time","Source","Length","Info"\n' + rows('"1","{}","10.0.0.1","{}","a, ""b""\nc"'),
    "epoch seconds": rows("{},{}", EPOCHS),
    "epoch milliseconds": "ts,len\n" + rows("{:.0f},{}", np.multiply(EPOCHS, 1000)),
    "ISO": "timestamp,size\n" + rows("{:%Y-%m-%dT%H:%M:%S.%f}Z,{}", MOMENTS),
    "zones": "time,size\n" + rows("{:%F %T.%f}+00:00,{}", MOMENTS).replace("15 00:00:11.500000+00", "14 19:00:11.5-05"),
    "German": "Zeit;Size\n" + rows("{:%d.%m.%Y %H:%M:%S,%f};{}", MOMENTS),
    "American": "time,size\n" + rows("{:%m/%d/%y %I:%M:%S.%f %p},{}", MOMENTS),
    "month names": "time,size\n" + rows('"{:%b %d, %Y %H:%M:%S.%f} CET",{}', MOMENTS),
    "date and time apart": "Date,Time,Size\n" + rows("{0:%d/%m/%Y},{0:%H:%M:%S.%f},{1}", MOMENTS),
    "past midnight": "time,size\n" + rows("{:%H:%M:%S.%f},{}", MOMENTS),
    "JSON Lines": rows('{{"ts": {}, "bytes": {}, "host": "a"}}', EPOCHS),
    "nested JSON Lines": rows('{{"time": "{}", "body": {{"size": {}}}}}', MOMENTS),
    "titles with spaces": "Frame No.   Time[ms]   Length [byte]\n"
    + "-" * 36
    + "\n"
    + rows("7   {:.0f}   {}", np.multiply(TIMES, 1000)),
    "another name for the time": "size,queued_at\n" + rows("{1},{0}"),
    "a time that only its unit tells": "frame,pos_ms,size\n" + rows("1,{:.0f},{}", np.multiply(TIMES, 1000)),
    "dollars": "time,amount\n" + rows('{},"${:,.2f}"'),
    "euros": "time;amount\n" + rows("{};{:,.2f} €").translate(str.maketrans(".,", ",.")),
    "debits": "time,amount\n" + rows('{},"(£{:,.2f})"'),
    "no year": "time,size\n" + rows("{:%b %d %H:%M:%S.%f},{}", MOMENTS),
    "gaps": "interarrival (ms),size\n" + rows("{:.0f},{}", np.diff(TIMES, prepend=0) * 1000),
    "JSON columns": json.dumps({"time": TIMES, "size": SIZES}),
    "JSON pairs in an object": json.dumps({"data": list(zip(TIMES, SIZES, strict=True)), "count": 4}),
    "JSON": json.dumps([{"time": time, "size": size} for time, size in zip(TIMES, SIZES, strict=True)], indent=1),
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_text_as_people_save_it(text):
    assert_is_the_trace(read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings_and_gzip(encoding):
    data = ("Zeit (µs),Größe\n" + rows("{:.0f},{}", np.multiply(TIMES, 1e6))).encode(encoding)
    assert_is_the_trace(read(gzip.compress(data), size_column="größe"))


def test_objects_in_memory():
    index = pd.DatetimeIndex(MOMENTS, tz="Europe/Paris")
    for data in (
        (TIMES, SIZES),
        np.column_stack([TIMES, SIZES]),
        {"when": np.array(MOMENTS, "datetime64[ms]"), "size": SIZES},
        pd.Series(SIZES, index),
        pd.DataFrame({"host": "a", "time": pd.to_timedelta(TIMES, "s"), "size": SIZES}),
        pl.DataFrame({"time": MOMENTS, "size": SIZES}),
    ):
        assert_is_the_trace(jq.read_trace(data))
    assert np.asarray(jq.read_trace(SIZES)).tolist() == SIZES


def test_workbooks_and_parquet():
    book = openpyxl.Workbook()
    for row in (["A title"], [], ["Time", "Size"], *zip(MOMENTS, SIZES, strict=True), ["Total", sum(SIZES)]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    assert_is_the_trace(read(file.getvalue()))
    book.copy_worksheet(book.active).title = "Other"
    book.save(file := io.BytesIO())
    with pytest.raises(jq.InputError, match="--sheet"):
        read(file.getvalue())
    assert_is_the_trace(read(file.getvalue(), sheet="Other"))
    pl.DataFrame({"time": MOMENTS, "size": SIZES}).write_parquet(file := io.BytesIO())
    assert_is_the_trace(read(file.getvalue()))


@pytest.mark.parametrize(("order", "magic", "ticks"), [("<", 0xA1B2C3D4, 10**6), (">", 0xA1B23C4D, 10**9)])
def test_pcap_gives_the_length_on_the_wire(order, magic, ticks):
    data = struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 20, 1)
    for time, size in zip(EPOCHS, SIZES, strict=True):
        data += struct.pack(f"{order}IIII", int(time), int(time % 1 * ticks), 20, size) + bytes(20)
    assert_is_the_trace(trace := read(data + bytes(7)))
    assert trace.reading.skipped == (("cut short by the end of the file", 1),)
    assert (trace.reading.in_bytes, trace.reading.start) == (True, "2024-03-14 23:59:10 UTC")


def test_pcapng_has_a_clock_for_each_interface():
    ng = dpkt.pcapng
    options = [ng.PcapngOptionLE(code=ng.PCAPNG_OPT_IF_TSRESOL, data=b"\3"), ng.PcapngOptionLE()]
    data = bytes(ng.SectionHeaderBlockLE()) + bytes(ng.InterfaceDescriptionBlockLE())
    data += bytes(ng.InterfaceDescriptionBlockLE(opts=options))
    for place, (time, size) in enumerate(zip(EPOCHS, SIZES, strict=True)):
        ticks = round(time * (1e6, 1e3)[place % 2])
        data += struct.pack("<7I8xI", 6, 40, place % 2, ticks >> 32, ticks % 2**32, 8, size, 40)
    assert_is_the_trace(read(data))


def test_an_access_log():
    line = '1.2.3.4 - - [10/Oct/2000:13:55:{} -0700] "GET /\\"a\\" HTTP/1.0" 200 {} "-" "a [b]"'
    trace = read(rows(line, range(10, 34, 2), ["-", *range(1, 12)]) + "garbage\n")
    assert (trace.sizes.tolist(), trace.duration) == (list(range(12)), 22)
    assert (trace.reading.kind, trace.reading.skipped) == ("events", (("not a request", 1),))


def test_a_prometheus_reply_with_two_counters():
    def result(device, rate):
        values = [[1_700_000_000 + 15 * n, str(15 * rate * (n % 150))] for n in range(200)]
        return {"metric": {"__name__": "receive_bytes_total", "device": device}, "values": values}

    reply = json.dumps({"status": "success", "data": {"result": [result("eth0", 10), result("eth1", 30)]}})
    with pytest.raises(jq.InputError, match=r"2 series are stacked(.|\n)*--series(.|\n)*eth1"):
        read(reply)
    assert [read(reply, series=which).peak_rate for which in (1, "eth1", "sum")] == near([10, 30, 40])
    assert "reset 1 times" in read(reply, series=1).reading.notes[0]


def test_a_series_is_rates_or_amounts():
    values = [3, 1, 4, 1, 5, 9, 2, 6]
    assert read(series(values, title="bytes")).mean_rate == near(np.mean(values) / 60)
    assert read(series(values, title="Mbit/s")).mean_rate == near(np.mean(values) * 125_000)
    assert read(series(values), kind="rates").mean_rate == near(np.mean(values))
    assert read(rows("{}", values, values), interval="40 ms", kind="amounts").duration == near(0.32)


def test_gaps_and_repeated_times_are_reported_and_not_filled():
    times = [*range(0, 600, 60), 540, *range(1200, 1800, 60)]
    trace = read(series([5] * 21, times=times), kind="amounts")
    assert (trace.sizes.sum(), trace.durations.sum(), trace.duration) == (105, 1200, 1800)
    repeats, gaps = trace.reading.notes
    assert ("2 rows share 1" in repeats, "a step of 11 min" in gaps) == (True, True)


def test_flow_records_are_replayed_as_fluid():
    # Rates of 4 on [0, 2], 3 on [1, 5] and a jump of 5 at 3, into a capacity of 2 and a buffer of 6.
    for text in ("start,duration,bytes\n0,2.0,8\n1,4.0,12\n3,0,5\n", "bytes,end,start\n8,2,0\n12,5,1\n5,3,3\n"):
        link = jq.FluidQueue(read(text, time_unit="s"), 2, 6)
        assert jq.estimate(link, jq.LossRate()).value == near(9 / 5)
        assert jq.estimate(link, jq.Full()).value == near(3.2 / 5)
        assert jq.estimate(link, jq.Tail(2)).value == near(4 / 5)


def test_a_series_cannot_size_a_buffer_that_fills_within_a_step():
    link = jq.FluidQueue(read(series([3, 1, 4, 1, 5] * 200), kind="rates"), 1, 0.01)
    assert "hides all bursts" in jq.dimension(link, jq.Loss(), 0.05).notes[0]


def test_every_skipped_row_is_counted_by_its_cause(capsys):
    good = rows("{},{}", np.arange(50) ** 1.5, range(50))
    jq.read_trace(io.StringIO("Title\ntime,size\n" + good + "\n7,\n7,-1\n7,x\n#N/A,1\n7,1,500\ntime,size\n# bye\n"))
    out, printed = capsys.readouterr()
    causes = (
        "title|empty|missing size|negative size|unreadable size|unreadable time|too many cells|repeated header|remark"
    )
    assert [cause for cause in causes.split("|") if f"1 row: {cause}\n" not in printed] == []
    assert (out, "50 events" in printed, "line 55 ['7', '-1']" in printed) == ("", True, True)


def test_the_busy_hour_of_each_day():
    hours = np.arange(72 * 12) / 12
    trace = read(series(1 + 9 * (hours % 24 // 1 == 14), step=300), kind="rates", busy_hour=True)
    assert (trace.duration, trace.mean_rate) == (3 * 3600, near(10))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("time,in,out\n0.5,1,2\n1,1,2\n", "--size-column"),
        ("a,b,c\n0.5,1,2\n1,1,2\n", "--time-column"),
        ("time,size\n1,100\n5,200\n7,100\n", "--time-unit"),
        ("date,size\n45246.25,100\n45246.75,200\n", "--time-unit"),
        ("time,size\n01/02/2024 10:00,1\n02/02/2024 10:00,1\n", "--date-order day or --date-order month"),
        ("time;size\n1 s;1.200\n2 s;1.500\n", "--decimal"),
        (series([3, 1, 4, 1, 5, 9]), "--kind rates"),
        ("time,host,bytes\n" + "".join(f"{1.7e9 + n // 2 * 60},{'ab'[n % 2]},{n}\n" for n in range(20)), "--series"),
        ("time,size\n" + rows("{},{}") + "5,x\n" * 3, "3 of 7 rows.*unreadable size, first at line 6"),
        ("", "no rows"),
        ("a,b\nc,d\n", "no rows of numbers"),
        ("time,size\n0.5,0\n1,0\n", "all 0"),
        (PLAIN + '3,"4\n5,6\n', "quotes do not pair up"),
        (b"\0\1\2", "not text"),
        ('{"status": "success", "data": {"result": [{"value": [1, "2"]}]}}', "range query"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "cannot be read"),
        (b"PK\3\4 broken", "xlsx"),
        (b"PAR1\0 broken", "Parquet"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_ambiguous_or_broken_says_why(data, message):
    with pytest.raises(jq.InputError, match=message):
        read(data)


def test_a_file_that_unpacks_without_end_is_refused():
    with pytest.raises(jq.InputError, match="200 times its size"):
        read(gzip.compress(PLAIN.encode()) + gzip.compress((b"# " + b"x" * 9997 + b"\n") * 1000) * 500)
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(60_000_000))
    with pytest.raises(jq.InputError, match="200 times its size"):
        read(file.getvalue())
