import dataclasses
import io
import json
import math
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import EXAMPLES, LINK_SCENARIO

import jaxq as jq
from jaxq import progress
from jaxq.cli import main

JOBS = """
[queue]
kind = "lindley"
work = { kind = "exponential", mean = "10 ms" }
drain = { kind = "exponential", mean = "12.5 ms" }
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(LINK_SCENARIO)
    with_units = (
        LINK_SCENARIO.replace("capacity = 5\n", "")
        .replace("1000", '"100 ms"')
        .replace("rate = 2", 'rate = "16 Mbit/s"')
    )
    (tmp_path / "units.toml").write_text(with_units.replace("= 1 }", '= "1 ms" }').replace("83.3", '"83.3 ms"'))
    (tmp_path / "packets.csv").write_text("No,Time,Length\n" + "".join(f"{n},{n // 4},100\n" for n in range(4000)))

    (tmp_path / "jobs.toml").write_text(JOBS)

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        return stopped.value.code, *capsys.readouterr()

    return run


def test_json_is_the_estimate_and_nothing_else(run):
    status, out, err = run("estimate link.toml --loss --seed 3 --json")
    answer = jq.estimate(jq.load("link.toml"), jq.Loss(), seed=3)
    assert (status, err) == (0, "")
    assert json.loads(out) | {"seconds": 0} == json.loads(json.dumps(dataclasses.asdict(answer))) | {"seconds": 0}
    assert re.match(r"\d+ bursts of class 1, each longer than", json.loads(out)["modes"][0]["description"])


def test_a_design_with_units_keeps_its_buffer_delay(run):
    status, out, _ = run("dimension units.toml --loss 1e-6 --json")
    design = json.loads(out)
    assert status == 0
    assert design["buffer"] == pytest.approx(0.1 * design["capacity"])
    assert design["estimate"]["high"] <= 1e-6
    table = run("dimension units.toml --loss 1e-6")[1]
    assert all(part in table for part in ("Mbit/s", "(100 ms)", "Utilisation", "95% interval", "Formula alone"))


def test_a_trace_is_dimensioned(run):
    status, out, _ = run("dimension packets.csv --buffer 400 --loss 0.25 --size-column Length --json")
    assert status == 0
    assert json.loads(out)["capacity"] == pytest.approx((0.75 * 400_000 - 400) / 999, rel=1e-5)


@pytest.mark.parametrize("verb", ["estimate", "exact", "asymptotic"])
def test_several_levels_of_a_queue_of_jobs(run, verb):
    values = json.loads(run(f"{verb} jobs.toml --tail 100ms 1s --json")[1])["value"]
    assert values == pytest.approx([0.8 * math.exp(-2), 0.8 * math.exp(-20)], rel=0.02, abs=0)
    assert "P(backlog > 100 ms)" in run(f"{verb} jobs.toml --tail 100ms 1s")[1]


@pytest.mark.slow
def test_a_level_or_a_capacity_for_a_tail(run):
    assert 1 <= json.loads(run("dimension jobs.toml --vary level --target 1.649e-9 --json")[1])["level"] < 1.05
    assert "Mean drain" in run("dimension jobs.toml --tail 1s --target 1.649e-9")[1]


@pytest.mark.slow
def test_a_joint_design_with_prices_and_limits(run):
    line = "dimension packets.csv --loss 0.25 --vary capacity buffer --price capacity=1/kB/s buffer=10/100B"
    design = json.loads(run(f"{line} --limit buffer=350B.. --json")[1])
    assert (design["capacity"], design["buffer"]) == pytest.approx((300, 350), rel=0.01)
    assert design["cost"] == pytest.approx(design["capacity"] / 1000 + design["buffer"] / 10)
    assert "binds; a tenth of it would cost" in run(line)[1]


def test_several_targets_on_what_can_be_bought(run):
    line = "dimension jobs.toml --tail 100ms 1s --target 0.01 1e-9 --option capacity=12ms:1,20ms:2,30ms:3 --json"
    design = json.loads(run(line)[1])
    assert (design["capacity"], design["cost"], len(design["checks"])) == (0.02, 2, 2)


@pytest.mark.slow
def test_a_frontier_elasticities_and_a_fleet(run):
    line = "frontier packets.csv --loss 0.5 --points 20kB 400B"
    curve = json.loads(run(f"{line} --json")[1])
    assert (curve["at"], curve["sizes"]) == ([400, 20_000], pytest.approx([199.8, 180.18], rel=1e-3))
    assert "Peak rate" in run(line)[1]
    line = "sensitivity packets.csv --loss --capacity 200 --buffer 800"
    assert json.loads(run(f"{line} --json")[1])["elasticities"]["capacity"]["value"] == pytest.approx(-1, rel=0.01)
    assert "Elasticity" in run(line)[1]
    Path("links.csv").write_text("name,work.mean\nfast,5 ms\nodd,5 MB\n")
    status, out, _ = run("fleet links.csv --scenario jobs.toml --tail 1s --target 1e-9 --output designs.csv")
    assert (status, "Line 3, 'odd'" in out, "fast,checked" in Path("designs.csv").read_text()) == (3, True, True)


def test_a_trace_on_standard_input_and_a_fit(run, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("packets.csv").read_bytes())))
    assert json.loads(run("read - --json")[1])["mean_rate"] == pytest.approx(400_000 / 999)
    Path("sizes.txt").write_text("".join(f"{n % 7}\n" for n in range(700)))
    status, out, err = run("fit sizes.txt -o law.toml")
    assert (status, "upper end" in out, "700 samples" in err) == (0, True, True)
    assert jq.load("law.toml").work.mean == pytest.approx(3)
    assert "--interval" in run("dimension sizes.txt --buffer 5 --loss 0.1")[2]


def test_the_other_verbs(run):
    assert json.loads(run("asymptotic link.toml --loss --json")[1])["value"] == pytest.approx(3.6e-5, rel=0.02)
    assert "from" in run("bounds link.toml --full --capacity 19")[1]
    answer = json.loads(run("simulate link.toml --loss --buffer 1 --capacity 1.5 --horizon 1e4 --json")[1])
    assert (answer["paths"], answer["reliable"]) == (1024, True)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("estimate link.toml", 2, "Give one of --loss"),
        ("estimate link.toml --loss --full", 2, "more than one"),
        ("estimate nowhere.toml --loss", 2, "cannot be read"),
        ("estimate link.toml --loss --buffer 4MB", 2, "has no unit"),
        ("estimate link.toml --full --within 4MB", 2, "scenario has none"),
        ("estimate link.toml --loss --rel-error nan", 2, "NaN"),
        ("estimate units.toml --loss", 2, "queue.capacity: it is missing"),
        ("dimension link.toml --loss 1e-9 --vary bufer", 2, "Did you mean 'buffer'"),
        ("dimension packets.csv --loss 1e-2 --size-column Length", 2, "finite buffer"),
        ("estimate link.toml --los", 2, "--los"),
        ("dimension link.toml --tail 5", 2, "--target"),
        ("dimension link.toml --loss 1e-9 --limit capacity=5", 2, "LEAST..MOST"),
        ("dimension units.toml --loss 1e-9 --price capacity=5", 2, "it has no unit"),
        ("dimension link.toml --tail 1 2 3 --target 0.1 0.2", 2, "one for each"),
        ("estimate jobs.toml --tail 4MB", 2, "a time"),
        ("estimate jobs.toml --tail 1s --capacity 8ms", 2, "load is 1.25"),
        ("dimension link.toml --loss 1e-9 --vary buffer --capacity 0.5", 3, "overloaded"),
        ("dimension packets.csv --buffer 400 --loss 1e-9 --replay-only", 3, "finer than the trace"),
        ("estimate link.toml --loss --max-seconds 1e-9", 3, "Not reliable"),
        ("asymptotic link.toml --full --capacity 6.3", 3, "hovers"),
    ],
)
def test_exit_status_and_message(run, line, status, message):
    found, out, err = run(line)
    assert found == status
    assert message in (err if status == 2 else out + err)


def test_long_runs_report_progress(run):
    lines = []
    with progress.watching(lines.append):
        run("dimension link.toml --loss 1e-4")
    assert any(line.startswith("checking capacity") and "paths" in line for line in lines)


def test_the_starter_scenario_is_written_once(run):
    assert run("example new.toml")[0] == 0
    assert run("example")[1] == Path("new.toml").read_text()
    assert run("estimate new.toml --loss")[0] == 0
    assert run("example new.toml")[0] == 2


@pytest.mark.parametrize(
    ("line", "said"),
    [("--help", "dimension"), ("estimate a.toml --lose", "--lose"), ("dimension a.toml", "measure: none is given")],
)
def test_help_and_errors_in_arguments_do_not_import_jax(line, said):
    command = [sys.executable, "-X", "importtime", "-m", "jaxq", *line.split()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert said in result.stdout + result.stderr
    assert "jaxlib" not in result.stderr


def test_the_main_verbs_do_not_import_what_only_some_questions_need():
    # An old scipy.special brings scipy.sparse with it.
    code = "import sys, jaxq, scipy.special; old = {*sys.modules}; jaxq.dimension; print(*{*sys.modules} - old)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "jaxq.solvers.api" in loaded
    assert not loaded & {"scipy.optimize", "scipy.sparse", "scipy.stats", "matplotlib", "polars"}


def test_a_tandem_names_its_regime_and_its_nodes(run):
    scenario = EXAMPLES / "two_hops.toml"
    status, out, _ = run(f"asymptotic {scenario} --tail 20kB --json")
    assert (status, json.loads(out)["regime"]) == (0, "shaping")
    assert json.loads(out)["critical_rate"] == pytest.approx(12.5e6**2 / 8e6, rel=1e-3)
    assert "P(backlog at node 1 > 20 kB)" in run(f"exact {scenario} --tail 20kB --node 1")[1]
    status, _, error = run(f"exact {scenario} --tail 20kB --node 3")
    assert (status, "there is no node 3" in error) == (2, True)


def test_a_log_is_cut_counted_drawn_and_served_at_so_many_an_hour(run):
    sizes = ["x" if minute == 70 else "900" for minute in range(240)]
    lines = (f"2025-03-18 {9 + minute // 60:02}:{minute % 60:02}:00,{size}\n" for minute, size in enumerate(sizes))
    Path("calls.csv").write_text("time,size\n" + "".join(lines))
    status, out, _ = run("read calls.csv --from 10:00 --to 12:00 --plot rate.svg --json")
    assert (status, json.loads(out)["rows"], json.loads(out)["skipped_spans"]) == (0, 119, [[540, 660]])
    assert ("skipped" in Path("rate.svg").read_text(), run("read calls.csv --plot rate.svg")[0]) == (True, 2)
    status, out, _ = run("estimate calls.csv --count-rows --capacity 30/h --buffer 1 --loss --json")
    assert (status, json.loads(out)["value"]) == (0, pytest.approx(0.5, abs=0.01))


def test_a_json_reply_is_a_trace_and_service_times_need_no_speed(run):
    steps = [{"sum": {"start": second, "bytes": 100}} for second in range(9)]
    Path("iperf.json").write_text(json.dumps({"start": {}, "intervals": steps}, indent=1))
    assert json.loads(run("read iperf.json --json")[1])["mean_rate"] == 100
    Path("jobs.csv").write_text("time (min),service (min)\n" + "".join(f"{minute},2.5\n" for minute in range(100)))
    for columns in ("", "--duration-column service"):
        assert (
            json.loads(run(f"dimension jobs.csv --vary servers --waiting 0 --target 0.1 --json {columns}")[1])[
                "servers"
            ]
            == 3
        )


def test_a_reader_that_leaves_early_gets_no_traceback():
    command = [sys.executable, "-m", "jaxq", "completion", "bash"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)
