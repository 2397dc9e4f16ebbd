"""A known trace in random dialects, and damaged files."""

import contextlib
import datetime
import gzip
import json
import struct

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from test_formats import EVENTS, FLOWS, STEPS, capture
from test_traces import TEXTS
from trace_files import EPOCHS, SIZES, read, series

import jaxq as jq

START = datetime.datetime(2023, 12, 31, 23, 40)


def dated(form):
    return lambda millis: f"{START + datetime.timedelta(milliseconds=millis):{form}}"


CLOCKS = [
    ("time (ms)", str),
    ("Time [s]", lambda millis: f"{millis / 1000:.4f}"),
    ("created_at", lambda millis: str(1_704_066_000_000 + millis)),
    ("ts", lambda millis: f"{1_704_066_000_000 + millis}000000"),
    ("timestamp", dated("%Y-%m-%dT%H:%M:%S.%f+01:00")),
    ("timestamp", lambda millis: dated("%F %T.%f")(millis).rstrip("0").rstrip(".")),
    ("Date", dated("%d.%m.%Y %H:%M:%S.%f")),
    ("when", dated("%m/%d/%Y %I:%M:%S.%f %p")),
    ("time", dated("%d %b %Y %H:%M:%S.%f GMT")),
    ("time", dated("%b %d %H:%M:%S.%f")),
    ("time", dated("%H:%M:%S.%f")),
]
WRITINGS = [
    ("size", str),
    ("Length (kB)", lambda size: f"{size / 1000:.4f}"),
    ("size_bits", lambda size: str(8 * size)),
    ("size", lambda size: f"${size:,.2f}"),
    ("size", lambda size: f"{size / 1000:.4f} K" if size > 999 else str(size)),
]


@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.sampled_from([30, 1500]),
    st.sampled_from(CLOCKS),
    st.sampled_from(WRITINGS),
    st.sampled_from([",", ";", "\t", "|", "json", "lines"]),
    st.permutations(range(3)),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_a_known_trace_comes_back(seed, count, clock, writing, separator, order, end, encoding, pack):
    rng = np.random.default_rng(seed)
    millis = np.append(0, np.sort(rng.choice(np.arange(1, 7_000_000), count, replace=False)))
    sizes = rng.integers(1, 5000, count + 1)
    table = [[clock[0], writing[0], "host"]]
    table += [
        [clock[1](time), writing[1](size), "Zürich"] for time, size in zip(millis.tolist(), sizes.tolist(), strict=True)
    ]
    header, *body = table = [[row[place] for place in order] for row in table]
    if separator in ("json", "lines"):
        records = [dict(zip(header, row, strict=True)) for row in body]
        lines = [json.dumps(records)] if separator == "json" else map(json.dumps, records)
    else:
        lines = (separator.join(f'"{cell}"' if separator in cell else cell for cell in row) for row in table)
    trace = read(pack("".join(line + end for line in lines).encode(encoding)))
    np.testing.assert_allclose([trace.times, trace.sizes], [millis / 1000, sizes], rtol=1e-9, atol=1e-7)


SAMPLES = [*TEXTS.values(), *EVENTS.values(), *FLOWS.values(), *(own[0] for own in STEPS.values())]
SAMPLES += [
    capture(zip(EPOCHS, SIZES, [0] * 4, strict=True), 2),
    series(np.arange(30) ** 2 + 10**9, title="ifInOctets"),
]
SAMPLES += [
    struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 20, 1) + struct.pack("<4I4xIIII4x", 1, 0, 4, 60, 2, 0, 4, 90)
]
SAMPLES += [series([5, 1, 7, 2, 9, 3], title="increase(bytes_total[5m]) * 8")]
PIECES = [
    *b'0 9 - . , ; : " [ ] { } # e999 nan -inf 1e308 null true / $ K 99999999999999999999 \xff \xd9\xa3'.split(),
    b"\n",
    b"\0",
    b" ",
    b"",
]
OPTIONS = [{}] * 6 + [{"kind": own} for own in ("counter", "rates", "flows", "samples")]
OPTIONS += [
    {"count_rows": True},
    {"gap_column": 1},
    {"since": "00:00"},
    {"time_zone": "Asia/Tokyo"},
    {"busy_hour": True},
]
OPTIONS += [{"time_column": 2, "size_column": 1}, {"interval": 1}, {"duration_column": 2}, {"series": "sum"}]
OPTIONS += [{"format": own} for own in ("json", "json-lines", "zeek", "dstat", "nfdump", "pcap", "iperf3", "mahimahi")]


def damaged(rng):
    sample = SAMPLES[rng.integers(len(SAMPLES))]
    data = sample if isinstance(sample, bytes) else (sample if isinstance(sample, str) else json.dumps(sample)).encode()
    for _ in range(rng.integers(4)):
        at, other = rng.integers(len(data) + 1, size=2)
        piece = data[other : other + 30] if rng.random() < 0.2 else PIECES[rng.integers(len(PIECES))]
        data = data[:at] + piece + data[at + rng.choice([0, 1, 1, 5, 60]) :]
    return data, OPTIONS[rng.integers(len(OPTIONS))]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seed", "count"), [(0, 300), pytest.param(1, 3000, marks=pytest.mark.slow)])
def test_a_damaged_file_gives_finite_numbers_or_an_input_error(seed, count):
    rng, found = np.random.default_rng(seed), []
    for data, options in (damaged(rng) for _ in range(count)):
        with contextlib.suppress(jq.InputError):
            trace = read(data, **options)
            found.append(trace.values.mean() if isinstance(trace, jq.Samples) else trace.mean_rate)
    assert (np.isfinite(found).all(), count / 10 < len(found) < count) == (True, True)
