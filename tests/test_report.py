"""The whole path, from a file to a page, for Poisson arrivals whose true design is known."""

import contextlib
import io
import json
import math
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright
from scipy import optimize

import jaxq as jq
from jaxq.cli import main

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


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_page_works_offline_in_a_browser_and_names_stay_text(made):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests = browser.new_page(offline=True, viewport={"width": 400, "height": 800}), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(made[2].as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [made[2].as_uri()]
        assert page.title() == page.inner_text("h1") == NAME
        assert page.inner_text(".answer") == f"Capacity {made[1]['capacity']:.5g}"
        assert COLUMN in (text := page.inner_text("body"))
        assert ("extrapolation" in text, "could not be made" in text) == (True, False)
        assert page.locator("h2").count() == 6
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
        assert page.evaluate("[document.scripts.length, document.documentElement.scrollWidth]") == [0, 400]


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
