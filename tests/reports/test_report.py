"""The whole path, from a file to a page, for Poisson arrivals whose true design is known."""

import contextlib
import io
import json
import math
import re
import shutil

import numpy as np
import pytest
from helpers import EXAMPLES
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright
from scipy import optimize

import jaxq as jq
from jaxq.cli import main
from jaxq.reports import words
from jaxq.units import Dimension, Units, using

NAME, COLUMN = "<img src=x onerror=alert(1)> & co.csv", "<script>document.title = 'run'</script> size"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    rows = "".join(f"{time:.4f},100\n" for time in np.cumsum(rng.exponential(1, 3000)))
    (folder / NAME).write_text(f"time,{COLUMN}\n{rows}")
    arguments = ["--buffer", "2000", "--loss", "1e-9", "--json", "-o", str(folder / "page.html")]
    with contextlib.redirect_stdout(out := io.StringIO()), pytest.raises(SystemExit) as stopped:
        main(["report", str(folder / NAME), *arguments])
    return stopped.value.code, json.loads(out.getvalue()), folder / "page.html"


@pytest.mark.slow
def test_a_target_beyond_the_trace_is_an_extrapolation_with_a_range(made):
    status, design, _ = made

    def gap(capacity):
        link = jq.FluidQueue(jq.CompoundPoisson(1, jq.Deterministic(value=100)), capacity, 2000)
        return math.log(jq.exact(link, jq.Loss()).value / 1e-9)

    found = design["extrapolation"]
    low, high = found["low"]["capacity"], found["high"]["capacity"]
    assert (status, found["fit"]["notes"]) == (0, [])
    assert found["replay_sizes"]["capacity"] < low < design["capacity"] < high < 1.2 * low
    assert abs(optimize.brentq(gap, 130, 250, rtol=1e-3) - design["capacity"]) < high - low


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_page_works_offline_in_a_browser_and_names_stay_text(made):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests = browser.new_page(offline=True, viewport={"width": 400, "height": 800}), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(made[2].as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [made[2].as_uri()]
        assert page.title() == page.inner_text("h1") == NAME
        assert page.inner_text(".answer") == f"Capacity {made[1]['capacity']:.5g}/s"
        assert COLUMN in (text := page.inner_text("body"))
        assert ("extrapolation" in text, "could not be made" in text) == (True, False)
        assert page.locator("h2").count() == 7
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
        assert page.evaluate("[document.scripts.length, document.documentElement.scrollWidth]") == [0, 400]


@pytest.mark.slow
def test_a_page_is_not_replaced_unasked(made, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(["report", str(made[2].parent / NAME), "--loss", "0.1", "-o", str(made[2])])
    assert (stopped.value.code, "--overwrite" in capsys.readouterr().err) == (2, True)


def test_plots_go_on_the_callers_axes():
    axes, waits = Figure().add_subplot(), jq.LindleyQueue(jq.Exponential(mean=1), jq.Exponential(mean=2))
    assert jq.plot_tail(waits, [5, 20], axes) is axes
    assert axes.lines[0].get_ydata() == pytest.approx(0.5 * np.exp([-2.5, -10]), rel=0.1)
    axes = jq.plot(jq.Trace(np.arange(400.0), np.full(400, 3), np.ones(400)), Figure().add_subplot())
    assert axes.patches[0].get_data().values == pytest.approx(3, rel=0.01)
    with pytest.raises(jq.InputError, match="has no plot"):
        jq.plot(waits)


def test_axes_have_round_numbers_in_the_models_units():
    trace = jq.read_trace({"time (s)": np.arange(400) / 1000, "Gbit/s": np.full(400, 4.4)})
    axes = jq.plot(trace, Figure().add_subplot())
    axes.figure.draw_without_rendering()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (ms)", "rate (Gbit/s)")
    assert {own.get_text(): own.get_position()[1] for own in axes.get_yticklabels()}["4"] == 5e8


def test_traffic_and_elasticities_are_put_in_words():
    link, names = jq.load(EXAMPLES / "uplink.toml"), ["file servers", "", ""]
    with using(Units(Dimension.WORK)):
        assert words.input_rows(link, names)[0] == (
            "Class 1, file servers",
            "12 sources at 1 Gbit/s; bursts: Pareto, exponent 1.44, from 2 ms; pauses: exponential, mean 400 ms",
        )
    sure = jq.Estimate(value=-20.0, low=-22.0, high=-18.0, std_error=1.0, reliable=True, method="plain")
    assert words.sentence("traffic[0].on.alpha", sure, None, "the loss", names) == (
        "If the exponent of the bursts of file servers grows by 1%, the loss falls by 18% (16% to 20%)."
    )
    endless = jq.Estimate(value=0.0, low=-math.inf, high=math.inf, std_error=math.inf, reliable=False, method="plain")
    assert (
        words.sentence("capacity", endless, None, "the loss", names) == "The effect of the capacity was not measured."
    )


@pytest.mark.slow
def test_the_frontier_has_the_headline_and_the_budget_is_for_the_whole_page(tmp_path):
    link = jq.FluidQueue(jq.CompoundPoisson("200/s", jq.Exponential(mean="1 kB")), "2 Mbit/s", "23.4 kB")
    jq.report(link, jq.Loss(), 1e-6, path := tmp_path / "page.html", section_seconds=20)
    headline = re.search(r'"answer">Capacity (.*?)<', page := path.read_text("utf-8"))[1]
    assert (f"<td>23.4 kB</td><td>{headline}</td>" in page, "inf" in re.sub("base64[^>]*|infinite", "", page)) == (
        True,
        False,
    )
    jq.report(link, jq.Loss(), 1e-6, path, max_seconds=1)
    assert path.read_text("utf-8").count("Give the report more time (--max-seconds)") >= 3
