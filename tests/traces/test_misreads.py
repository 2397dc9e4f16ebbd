"""Files whose face value is wrong. Each is read right, or a question or a warning names the option."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from helpers import near
from trace_files import MOMENTS, SIZES, TIMES, assert_is_the_trace, read, rows, says, series

import jaxq as jq

RNG = np.random.default_rng(0)
STEPS = RNG.integers(50_000, 150_000, 90)
LOAD = [30, 10, 40, 10, 50, 90, 20, 60]


def counted(steps, first=7 * 10**9):
    return first + np.append(0, np.cumsum(steps))


@pytest.mark.parametrize(
    ("title", "steps", "first"),
    [
        ("rx_bytes", STEPS[:6], 7 * 10**9),
        ("bytes", STEPS * (RNG.random(90) < 0.3), 7 * 10**9),
        ("node_receive_bytes_total", STEPS[:3], 0),
        ("response_size_bytes_sum", STEPS, 0),
        ("rate_limited_requests_total", STEPS, 0),
        ("ifHCInOctets", STEPS, 0),
    ],
)
def test_a_short_idle_or_oddly_named_counter(title, steps, first):
    trace = read(series(counted(steps, first), title=title))
    assert (trace.reading.kind, trace.sizes.tolist()) == ("counter", steps.tolist())


def test_a_load_that_may_be_a_counter_is_asked_about_and_then_warned_of():
    text = series(counted(STEPS, 0), title="bytes")
    with pytest.raises(jq.InputError, match=r"running total.*--kind counter"):
        read(text)
    link = jq.FluidQueue(read(text, kind="amounts"), 1000, 1e6)
    assert "only grow" in jq.estimate(link, jq.Loss()).notes[0]
    assert says(read(series(STEPS), kind="counter"), "often fall")


@pytest.mark.parametrize("scrape", [5, 10])
def test_a_counter_read_faster_than_it_updates_has_no_false_bursts(scrape):
    times = np.arange(0, 900, scrape)
    trace = read(series(10**12 + times // 15 * 15 * 1000, title="rx_bytes", times=times))
    assert (trace.mean_rate, trace.peak_rate) == (near(1000, 0.01), near(1000, 0.01))


@pytest.mark.parametrize("kind", [None, "counter"])
def test_a_32_bit_counter_wraps(kind):
    trace = read(series(counted(STEPS * 12_000) % 2**32, title="octets"), kind=kind)
    assert (trace.sizes.tolist(), trace.reading.warnings) == ((STEPS * 12_000).tolist(), ())


def test_a_reset_is_not_a_wrap_and_fast_wraps_are_warned_of():
    trace = read(series([*counted(STEPS, 3 * 10**9), *counted(STEPS, 0)]), kind="counter")
    assert (trace.sizes.sum(), trace.reading.skipped_spans) == (2 * STEPS.sum(), ((5400, 5460),))
    assert says(read(series(counted(STEPS * 40_000) % 2**32), kind="counter"), "more than once")


@pytest.mark.parametrize(
    ("title", "cell", "per_second"),
    [
        ("requests/min", "{}", 1 / 60),
        ("rate (1/h)", "{}", 1 / 3600),
        ("calls per 15 minutes", "{}", 1 / 900),
        ("rpm", "{}", 1 / 60),
        ("number_of_calls", "{}", 1 / 60),
        ("calls (thousands)", "{}", 1000 / 60),
        ("MB per day", "{}", 1e6 / 86_400),
        ("mbps", "{}", 125_000),
        ("rxkB/s", "{}", 1000),
        ("requests/s", "{} K", 1000),
        ("frontend", "{} Mil req/min", 1e6 / 60),
        ("eth0", "{} kp/s", 1000),
        ("out (bit/s)", "-{}", 1 / 8),
        ('"rate(bytes_total{a=""*1000""}[1m])*8"', "{}", 1 / 8),
        ("8 * sum(irate(bytes_total[1m])) / 1e6", "{}", 1e6 / 8),
        ("rate(bytes_total[1m]) * 1.5", "{}", 1),
        ("increase(bytes_total[1h30m])", "{}", 1 / 5400),
    ],
)
def test_a_unit_in_a_title_or_a_cell(title, cell, per_second):
    assert read(series([cell.format(own) for own in LOAD], title=title)).mean_rate == near(np.mean(LOAD) * per_second)


def test_short_forms_mix_with_plain_numbers_but_unknown_ones_do_not():
    assert read(series([900, "1.50 K", 600, "2 Mil", 0, 5], title="req/s")).sizes.sum() == near(60 * 2_003_005)
    for cells, words in ((["5 X", "7 X", *LOAD * 5], "'X'"), (["$5", "€7"] * 4, "some count")):
        with pytest.raises(jq.InputError, match=words):
            read(series(cells, title="req/s"))


def test_what_a_title_leaves_open():
    assert "--size-unit MB or Mbit" in read(series(LOAD, title="volume_mb")).reading.warnings[0]
    with pytest.raises(jq.InputError, match="--size-unit B/5min"):
        read(text := series(LOAD, title="increase(bytes_total[$__rate_interval])"))
    assert read(text, size_unit="B/5min").mean_rate == near(np.mean(LOAD) / 300)
    with pytest.raises(jq.InputError, match="--kind rates"):
        read(series(LOAD, title="calls/h"), kind="amounts")


@pytest.mark.parametrize(("title", "cell"), [("service (min)", "{}"), ("service_min", "{}"), ("talk", "0:{:02}:00")])
def test_service_times_are_brought_to_seconds(title, cell):
    log = read(f"time,{title}\n" + rows("{}," + cell, sizes=[2, 1, 30, 4]))
    assert (log.sizes.tolist(), log.reading.in_seconds) == ([120, 60, 1800, 240], True)


def test_a_rate_describes_the_window_that_ends_at_its_time():
    trace = read(series(LOAD, title="rate(bytes_total[5m])", times=[0, 60, 120, 180, 600, 660, 720, 780]))
    assert (trace.reading.start, trace.reading.skipped_spans) == ("2023-11-14 22:12:20 UTC", ((240, 600),))
    assert "steps of 300" in jq.estimate(jq.FluidQueue(trace, 1, 500), jq.Loss()).notes[0]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago"])
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("order", ["as logged", "newest first", "sorted"])
def test_the_hour_that_the_clocks_repeat(zone, minutes, order):
    utc = pd.date_range("2024-10-25", "2024-11-05", freq=f"{minutes}min", tz="UTC")
    lines = [f"{own:%F %T},{place % 7}\n" for place, own in enumerate(utc.tz_convert(zone))]
    lines = (
        sorted(lines, key=lambda line: line[:19]) if order == "sorted" else lines[:: 1 if order == "as logged" else -1]
    )
    for given in (zone, None):
        trace = read("time,bytes\n" + "".join(lines), time_zone=given)
        assert np.array_equal([trace.times, trace.sizes], [60 * minutes * (at := np.arange(len(utc))), at % 7])
        assert says(trace, "--time-zone") == (given is None)


def test_a_zone_that_names_several_is_not_taken_for_utc():
    text = "time,size\n" + rows("{:%F %T.%f} IST,{}", MOMENTS)
    assert ((trace := read(text)).reading.start, says(trace, "'IST'")) == ("2024-03-14 23:59:10", True)
    assert read(text, time_zone="Asia/Kolkata").reading.start == "2024-03-14 18:29:10 UTC"


@pytest.mark.parametrize("stray", ["1970-01-01 00:00:12", "2038-01-19 03:14:07"])
def test_a_stray_date_is_left_out_and_a_long_gap_is_warned_of(stray):
    def log(day):
        return "".join(f"2025-03-{day} 09:00:{second:06.3f},100\n" for second in np.linspace(0, 7, 30) ** 2)

    trace = read(f"time,size\n{stray},5\n{log(18)}")
    assert (trace.duration, trace.reading.skipped, trace.reading.warnings) == (49, (("a stray time", 1),), ())
    assert "100% of the span" in read(text := f"time,size\n{log(18)}{log(28)}").reading.warnings[0]
    assert read(text, since="2025-03-20").reading.warnings == ()


def test_times_keep_every_digit():
    ticks = 1_742_288_400_000_000_001 + np.array([0, 3, 70, 1001])
    for data in (rows("{},{}", ticks), rows("{},{}", [f"{own // 10**9}.{own % 10**9:09}" for own in ticks])):
        assert (read(data).times * 1e9).tolist() == near([0, 3, 70, 1001])
    assert (jq.read_trace({"ts": ticks, "size": SIZES}).times * 1e9).tolist() == near([0, 3, 70, 1001])
    frame = pl.DataFrame(
        {"date": [own.date() for own in MOMENTS], "time": [own.time() for own in MOMENTS], "size": SIZES}
    )
    for data in (frame, frame.drop("date")):
        assert_is_the_trace(jq.read_trace(data))


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm:ss"])
def test_elapsed_times_of_days_in_a_workbook(shown):
    book = openpyxl.Workbook()
    for row in (["Time", "Size"], *zip(np.array(TIMES) / 24, SIZES, strict=True)):
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = shown
    book.save(file := io.BytesIO())
    assert (read(file.getvalue()).times / 3600).tolist() == near(TIMES)


def test_an_answer_that_rests_on_a_coarse_clock_is_not_reliable():
    log = read("time (s),size\n" + rows("{},{}", np.arange(6000) // 100, [1000] * 6000))
    found = jq.estimate(jq.FluidQueue(log, 1e6, 20_000), jq.Loss())
    assert (found.value, found.reliable, "they give 0." in found.notes[0]) == (near(0.8), False, True)
    assert not jq.estimate(jq.ServerPool(log, None, 4, speed=250_000), jq.Wait(0.01)).reliable
    assert jq.estimate(jq.FluidQueue(log, 5e4, 200_000), jq.Loss()).reliable


def test_rows_that_all_have_one_time_are_refused():
    with pytest.raises(jq.InputError, match=r"same time.*--time-column"):
        read("date,duration (ms),bytes\n" + rows("2025-03-18,{},{}"))


@pytest.mark.parametrize(
    ("since", "until"),
    [
        ("2 min", 300),
        ("22:15:20", "22:18:20"),
        ("2023-11-14 23:15:20+01:00", datetime.datetime(2023, 11, 14, 22, 18, 20)),
        (1_700_000_120, datetime.timedelta(minutes=5)),
    ],
)
def test_a_span_is_cut_out(since, until):
    for text in (series(LOAD, title="bytes"), series(counted(LOAD), title="bytes")):
        trace = read(text, since=since, until=until)
        assert (trace.sizes.tolist(), trace.reading.start) == (LOAD[2:5], "2023-11-14 22:15:20 UTC")
    with pytest.raises(jq.InputError, match="runs from 2023-11-14 22:13:20 UTC"):
        read(text, since="2024-01-01")
