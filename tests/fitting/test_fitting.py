import dataclasses

import numpy as np
import pytest
from helpers import assert_agrees, near
from scipy import stats

import jaxq as jq
from jaxq import progress
from jaxq.fitting.hurst import hurst_of
from jaxq.fitting.inference.parts import WAVELET, Bursts, Jumps, Lengths
from jaxq.fitting.patterns import pattern_notes
from jaxq.fitting.scales import Bins, block_sums, profile, profile_of


def assert_covers(found, truth):
    """Twice the half-width is four standard errors."""
    assert 2 * found.low - found.value < truth < 2 * found.high - found.value, found


def test_the_tail_above_a_threshold_is_that_of_maximum_likelihood():
    values = np.random.default_rng(0).pareto(2, 3000)
    shape, _, scale = stats.genpareto.fit(values[values > 2], floc=2)
    found = jq.fit(values, threshold=2)
    assert [found.parameters[name].value for name in ("shape", "scale")] == near([shape, scale], rel=1e-3)
    assert np.exp(found.model.log_survival([0.5, 2])) == near([np.mean(values > 0.5), np.mean(values > 2)], rel=0.03)


@pytest.mark.slow
def test_a_threshold_is_chosen_above_the_body_and_the_law_is_saved(tmp_path):
    rng = np.random.default_rng(1)
    found = jq.fit(np.append(rng.uniform(0, 10, 8000), 10 * (1 + rng.pareto(2.5, 2000))))
    assert found.reliable, found.notes
    assert 9 < found.parameters["threshold"].value < 20
    assert_covers(found.parameters["exponent"], 2.5)
    for name in ("law.toml", "law.json"):
        found.save(tmp_path / name)
        assert jq.load(tmp_path / name).work == found.model
    waits = jq.LindleyQueue(found.model, jq.Exponential(mean=2 * found.model.mean))
    assert_agrees(jq.estimate(waits, jq.Tail(500)), jq.exact(waits, jq.Tail(500)).value)


def test_a_lognormal_tail_is_named_as_the_better_one():
    found = jq.fit(np.random.default_rng(2).lognormal(0, 2, 20_000), threshold=0.5)
    assert found.rivals["lognormal"][0] > 10 > found.rivals["lognormal"][1]
    assert any("lognormal tail fits the sizes better" in note for note in found.notes)


def test_an_infinite_mean_gives_no_model(tmp_path):
    found = jq.fit(np.random.default_rng(3).zipf(1.8, 20_000))
    assert_covers(found.parameters["exponent"], 0.8)
    assert (found.model, found.notes[0].startswith("The mean is infinite")) == (None, True)
    with pytest.raises(jq.InputError, match="infinite"):
        found.save(tmp_path / "law.toml")


@pytest.mark.parametrize(
    "part", [Bursts(1.0, 0.5, Lengths(20.0, 2.5)), Bursts(1.0, 3.0, Lengths(0.5)), Jumps(1.0, None, 2.0)]
)
def test_the_formulas_for_cumulants_match_paths(part):
    rng = np.random.default_rng(4)
    paths = [Bins(part.draw(rng, 2**15), 1.0) for _ in range(24)]
    found = np.array([profile(block_sums(path)).reshape(3, -1)[:, :7] for path in paths])
    expected = profile_of(part.cumulants(paths[0].windows[:7], WAVELET)).reshape(3, -1)
    assert np.all(np.abs(found.mean(0) - expected) < 4 * found.std(0) / 24**0.5 + 0.02)


@pytest.mark.parametrize("hurst", [0.5, 0.8])
def test_the_hurst_parameter_of_fractional_noise(hurst):
    lags = np.abs(np.arange(-(2**14), 2**14.0))
    covariance = ((lags + 1) ** (2 * hurst) - 2 * lags ** (2 * hurst) + np.abs(lags - 1) ** (2 * hurst)) / 2
    spectrum = np.abs(np.fft.fft(np.fft.ifftshift(covariance)))
    noise = np.fft.ifft(np.sqrt(spectrum) * np.fft.fft(np.random.default_rng(5).normal(size=2**15))).real[: 2**14]
    found = hurst_of(noise)
    assert abs(found.hurst - hurst) < 4 * found.std_error < 0.1


@pytest.mark.slow
def test_flows_are_recovered_from_a_series(tmp_path):
    rng, edges = np.random.default_rng(6), np.arange(3001.0)
    starts = rng.uniform(-5000, 3000, rng.poisson(0.5 * 8000))
    work = np.diff(np.clip(edges[:, None] - starts, 0, 2 * (1 + rng.pareto(1.7, len(starts)))).sum(1))
    found = jq.fit(jq.read_trace({"time (s)": edges[:-1], "bytes": 1000 * work}))
    assert isinstance(found.model, jq.Flows)
    for name, truth in {"arrival_rate": 0.5, "rate": 1000, "duration.alpha": 1.7, "duration.minimum": 2}.items():
        assert_covers(found.parameters[f"traffic.{name}"], truth)
    assert_covers(found.parameters["hurst"], 0.65)
    assert {row.part for row in found.backtest} == {"whole", "second half"}
    found.save(tmp_path / "flows.toml")
    assert jq.load(tmp_path / "flows.toml").traffic == found.model
    assert 'B/s"' in (tmp_path / "flows.toml").read_text()


@pytest.mark.slow
def test_poisson_packets_pass_the_back_test_at_a_buffer_of_a_few_packets():
    rng = np.random.default_rng(0)
    found = jq.fit(jq.Trace(np.cumsum(rng.exponential(1e-4, 8000)), rng.choice([64, 576, 1500], 8000)))
    assert found.reliable, found.notes


@pytest.mark.slow
def test_traffic_that_changes_halfway_is_flagged():
    rng = np.random.default_rng(7)
    times = np.cumsum(np.append(rng.exponential(1, 120), rng.exponential(0.25, 400)))
    found = jq.fit(jq.Trace(times, rng.integers(1, 4, len(times))))
    assert any("first half does not predict" in note for note in found.notes)


def test_a_fit_that_runs_out_of_time_says_so_and_claims_no_interval():
    rng, lines = np.random.default_rng(9), []
    trace = jq.Trace(np.arange(500), rng.gamma(0.5, size=500), np.ones(500))
    with progress.watching(lines.append):
        found = jq.fit(trace, max_seconds=1e-9)
    assert (found.model.mean_rate, found.backtest) == (near(trace.mean_rate), ())
    assert "ran out in: choosing the model, the intervals" in found.notes[0]
    assert {own.high for own in found.parameters.values()} == {np.inf}
    assert lines[0].startswith("choosing the model: family 2 of")


@pytest.mark.slow
def test_the_model_that_is_back_tested_never_saw_the_second_half():
    rng = np.random.default_rng(10)
    first, calm, wild = rng.gamma(4, size=150), rng.gamma(4, size=150), rng.gamma(0.2, 20, size=150)
    fits = [jq.fit(jq.Trace(np.arange(300), np.append(first, own), np.ones(300))) for own in (calm, wild)]
    tests = [[row for row in own.backtest if row.part == "second half"] for own in fits]
    assert [row.model for row in tests[0]] == [row.model for row in tests[1]]
    assert [any(row.is_miss for row in own) for own in tests] == [False, True]


def test_trends_and_daily_cycles_are_told_from_noise():
    rng, hours = np.random.default_rng(8), np.arange(7 * 288) / 12

    def notes(rate):
        return pattern_notes(Bins(rng.poisson(rate) * 1.0, 300.0), [Bins(rng.poisson(20, len(hours)) * 1.0, 1.0)] * 5)

    assert notes(20 + 0 * hours) == []
    assert "trend: its rate rises" in notes(15 + hours / 16)[0]
    assert "daily cycle" in (note := notes(20 + 8 * np.sin(hours * np.pi / 12))[0])
    assert "--busy-hour" in note


def test_the_table_of_a_fit_keeps_text_as_text():
    found = dataclasses.replace(jq.fit(np.arange(100.0) % 7), description="<b>\x1b")
    assert ("&lt;b&gt;" in found._repr_html_(), "\x1b" in str(found)) == (True, False)


@pytest.mark.parametrize(
    ("data", "message"),
    [([1, 2, 3], "only 3 values"), ([-1, 2] * 50, "negative"), (jq.Trace([0, 1, 5], [1, 1, 1]), "too short")],
)
def test_bad_data(data, message):
    with pytest.raises(jq.InputError, match=message):
        jq.fit(data)
