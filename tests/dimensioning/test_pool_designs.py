import dataclasses
import json
import math

import numpy as np
import pytest
from helpers import EXAMPLES, near

import jaxq as jq
from jaxq.cli import main

ONE = jq.Exponential(mean=1)
CENTRE = jq.ServerPool(10, ONE, 14)


def truth(pool, measure, **changes):
    return jq.exact(dataclasses.replace(pool, **changes), measure).value


def run(capsys, line):
    with pytest.raises(SystemExit) as stopped:
        main(line.split())
    out, err = capsys.readouterr()
    return stopped.value.code, json.loads(out) if out.startswith("{") else out + err


@pytest.mark.parametrize(
    ("pool", "measure", "target", "method"),
    [
        (jq.ServerPool(10, ONE, 1), jq.Wait(0), 0.2, "auto"),
        (jq.ServerPool(5000, ONE, 1), jq.Wait(0.01), 1e-9, "auto"),
        pytest.param(jq.ServerPool(10, ONE, 1, 5), jq.Loss(), 1e-7, "auto", marks=pytest.mark.slow),
        pytest.param(CENTRE, jq.Wait(2), 1e-8, "sampling", marks=pytest.mark.slow),
    ],
)
def test_the_fewest_servers(pool, measure, target, method):
    servers = jq.dimension(pool, measure, target, vary="servers", method=method).sizes["servers"]
    assert truth(pool, measure, servers=servers) <= target < truth(pool, measure, servers=servers - 1)


@pytest.mark.slow
@pytest.mark.parametrize("vary", ["speed", "capacity", "arrival_rate", "level"])
def test_each_real_size_just_meets_its_target(vary):
    design = jq.dimension(CENTRE, jq.Response(12), 1e-5, vary=vary)
    pool, time, more = design.queue, design.measure.time, 1.02
    assert truth(pool, design.measure) <= 1e-5
    change = {"arrivals": pool.arrivals * more} if vary == "arrival_rate" else {"speed": pool.speed / more}
    assert (truth(pool, jq.Response(time / more)) if vary == "level" else truth(pool, design.measure, **change)) > 1e-5


def test_a_response_that_service_alone_breaks_is_refused():
    with pytest.raises(jq.TargetError, match=r"service alone takes longer than 3 for 0\.0498"):
        jq.dimension(CENTRE, jq.Response(3), 0.01, vary="servers")


@pytest.mark.slow
def test_a_frontier_options_and_a_formula():
    curve = jq.frontier(CENTRE, jq.Wait(1), 1e-4, vary="servers", at=[5, 50])
    for rate, servers in zip(curve.at, curve.sizes.tolist(), strict=True):
        assert truth(CENTRE, jq.Wait(1), arrivals=rate, servers=servers) <= 1e-4
        assert truth(CENTRE, jq.Wait(1), arrivals=rate, servers=servers - 1) > 1e-4
    offers = {"servers": {8: 8, 16: 16, 32: 32}, "speed": {1: 0, 2: 9}}
    assert jq.dimension(CENTRE, jq.Wait(1), 1e-3, options=offers).sizes == {"servers": 16, "speed": 1}
    assert (
        math.ceil(jq.dimension_by_formula(dataclasses.replace(CENTRE, arrivals=50), jq.Wait(1), 1e-4, vary="servers"))
        == servers
    )


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    times, tokens = np.cumsum(rng.exponential(0.25, 3000)).round(4), rng.integers(1, 2000, 3000)
    (tmp_path / "log.csv").write_text("time,tokens\n" + "".join(map("{},{}\n".format, times, tokens)))

    def share_over(time, servers, speed):
        free, over = np.zeros(servers), 0
        for now, size in zip(times, tokens, strict=True):
            free[free.argmin()] = end = max(free.min(), now) + size / speed
            over += end - now > time
        return over / len(times)

    return share_over


def test_a_log_gives_the_least_capacity_or_servers(log, capsys):
    asked = "dimension log.csv --size-column tokens --response 5s --target 0.01 --json"
    status, found = run(capsys, f"{asked} --servers 4")
    assert (status, found["servers"]) == (0, 4)
    assert log(5, 4, found["capacity"] / 4 * 1.00001) <= 0.01 < log(5, 4, found["capacity"] / 4 / 1.00001)
    status, found = run(capsys, f"{asked} --vary servers --speed 600")
    assert log(5, found["servers"], 600) <= 0.01 < log(5, found["servers"] - 1, 600)
    assert "--speed" in run(capsys, f"{asked} --vary servers")[1]
    assert "Give --servers" in run(capsys, asked)[1]


@pytest.mark.slow
@pytest.mark.parametrize("bunch", [1, 8])
def test_beyond_a_log_the_busy_period_is_fitted_and_tested(bunch):
    rng = np.random.default_rng(1)
    gaps = rng.exponential(np.repeat([0.5, 0.1, 0.5], [2000, 12_000, 2000])) * bunch * (np.arange(16_000) % bunch == 0)
    pool = jq.ServerPool(jq.Trace(np.cumsum(gaps), rng.uniform(0.5, 1.5, 16_000)), None, 1)
    design = jq.dimension(pool, jq.Wait(1), 1e-6, vary="servers")
    assert "busiest" in design.extrapolation.fit.description
    if bunch > 1:
        assert "burstier than the model" in design.notes[0]
        return
    assert (design.reliable, design.queue.arrivals) == (True, near(10, 0.1))
    assert design.extrapolation.replay_sizes["servers"] <= design.sizes["servers"] < 20


def test_a_scenario_has_units_or_none(tmp_path, capsys):
    pool = jq.load(EXAMPLES / "inference.toml")
    assert (pool.arrivals, pool.utilisation) == (12, near(0.75))
    text = '[queue]\nkind = "server_pool"\nservers = 14\narrivals = "600/min"\n'
    text += 'service = {{kind = "exponential", mean = {}}}'
    (file := tmp_path / "pool.toml").write_text(text.format('"1000 ms"'))
    status, out = run(capsys, f"estimate {file} --waiting 500ms")
    assert (status, "P(wait > 500 ms)  0.0235" in out) == (0, True)
    for mean, words in (("1", "it has no unit"), ('"2 kB"', "queue.speed")):
        file.write_text(text.format(mean))
        with pytest.raises(jq.InputError, match=words):
            jq.load(file)


@pytest.mark.slow
def test_a_fleet_and_a_report(tmp_path):
    header = "name,kind,arrivals,service.kind,service.mean\n"
    (tmp_path / "pools.csv").write_text(header + "a,server_pool,10,exponential,1\n")
    jq.dimension_fleet(tmp_path / "pools.csv", tmp_path / "out.csv", jq.Wait(0), 0.2, vary="servers")
    assert "a,checked,14," in (tmp_path / "out.csv").read_text()
    jq.report(CENTRE, jq.Wait(2), 1e-4, tmp_path / "page.html", vary="servers", section_seconds=15)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert ("surge of ordinary jobs" in page, "could not be made" in page) == (True, False)
