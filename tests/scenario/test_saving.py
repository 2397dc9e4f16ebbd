import json
import subprocess
import tomllib

import jsonschema
import numpy as np
import pytest
from helpers import EXAMPLES
from scipy import stats

import jaxq as jq
from jaxq.cli import main
from jaxq.scenario.schema import schema

E = jq.Exponential
FADING = jq.MarkovFluid([["-1/s", "1/s"], ["9/s", "-9/s"]], ["1 Gbit/s", "1 Mbit/s"])
JOBS = jq.LindleyQueue(E(mean="10 ms"), E(mean="12.5 ms"))
QUEUES = [
    *map(jq.load, sorted(EXAMPLES.glob("*.toml"))),
    jq.FluidQueue(jq.Flows("5/s", jq.Capped(base=E(mean="1 s"), cap="3 s"), "1 Mbit/s"), FADING, "1 MB"),
    jq.FluidQueue(jq.CompoundPoisson(20, stats.halfnorm()), 30, 9, drop="whole"),
    jq.FluidQueue(jq.OnOff(jq.Geometric(mean=2), E(mean="1 s"), "1 Mbit/s"), "2 Mbit/s"),
    jq.SlottedQueue(jq.DBMAP([[[0.5]], [[0.5]]]) + jq.Constant(0.1), 1, 5),
    jq.ServerPool(jq.Gamma(shape=2, scale="1 s"), E(mean="3 s"), 3, 10, E(mean="1 min"), [1, 0.9, 0.8]),
    jq.TandemQueue(jq.Stable(1.5, 1), [2, 1]),
]


@pytest.mark.parametrize("queue", QUEUES, ids=range(len(QUEUES)))
def test_a_queue_comes_back_and_fits_the_schema(queue, tmp_path):
    for name, read in (("a.toml", tomllib.loads), ("a.json", json.loads)):
        jq.save(queue, tmp_path / name)
        assert jq.load(tmp_path / name) == queue
        jsonschema.validate(read((tmp_path / name).read_text()), schema())


def test_units_and_names_are_saved_and_a_trace_is_refused(tmp_path):
    jq.save(jq.load(EXAMPLES / "uplink.toml").traffic, path := tmp_path / "a.toml")
    assert ('name = "file servers"' in path.read_text(), 'minimum = "0.002 s"' in path.read_text()) == (True, True)
    with pytest.raises(jq.InputError, match="no kind for Trace"):
        jq.save(jq.FluidQueue(jq.Trace([0, 1], [1, 1]), 1), path)


@pytest.mark.parametrize(
    "slip", [("alpha = 1.44", "alpha = 0.9"), ("count = 12", "cuont = 12"), ('"pareto"', '"parato"')]
)
def test_the_schema_takes_the_examples_and_finds_slips(slip):
    jsonschema.validate(tomllib.loads(text := (EXAMPLES / "uplink.toml").read_text()), schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(text.replace(*slip)), schema())


def printed(capsys, *words):
    with pytest.raises(SystemExit):
        main(list(words))
    return capsys.readouterr().out


def test_the_published_schema_is_current(capsys):
    assert json.loads(printed(capsys, "schema")) == json.loads(
        (EXAMPLES.parent / "docs/scenario.schema.json").read_bytes()
    )


def test_bash_completes_an_option(capsys):
    ask = 'COMP_WORDS=(jaxq dimension --max-s); COMP_CWORD=2; _jaxq; echo "${COMPREPLY[@]}"'
    found = subprocess.run(
        ["bash"], input=f"{printed(capsys, 'completion', 'bash')}\n{ask}", capture_output=True, text=True
    )
    assert found.stdout.split() == ["--max-seconds"]


RESULTS = {
    "curve": (lambda: jq.exact(JOBS, jq.Tail([0.1, 1])), "level", 2),
    "design": (lambda: jq.dimension(JOBS, jq.Tail(1), 1e-6), "capacity", 1),
    "replay": (
        lambda: jq.frontier(jq.FluidQueue(jq.Trace(range(99), [4] * 99), 1, 4), jq.Loss(), 0.5, at=[4, 40]),
        "buffer",
        2,
    ),
    "fit": (lambda: jq.fit(np.random.default_rng(0).pareto(2, 2000)), "parameter", 4),
    "sensitivity": (lambda: jq.sensitivity(JOBS, jq.Tail(1), simulate=False), "formula", 3),
    "modes": (lambda: jq.estimate(JOBS, jq.Tail(1), method="sampling"), "value", 1),
    "simulation": (lambda: jq.simulate(JOBS, jq.Tail(0.1), paths=16, horizon=1000), "std_error", 1),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (place > 2)) for place, name in enumerate(RESULTS)]
)
def test_a_result_goes_to_a_frame_and_to_json_and_back(name):
    make, column, rows = RESULTS[name]
    again = jq.from_json(text := (found := make()).to_json())
    assert (type(again), str(again), again.to_json()) == (type(found), str(found), text)
    assert (again.to_frame().equals(found.to_frame()), found.to_frame()[column].count()) == (True, rows)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"version": 2}', '{"version": 1, "type": "Popen"}', '{"version": 1, "type": "Estimate"}']
)
def test_other_text_is_refused(text):
    with pytest.raises(jq.InputError):
        jq.from_json(text)
