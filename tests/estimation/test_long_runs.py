"""Checkpoints and Ctrl-C."""

import hashlib
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import LINK_SCENARIO, assert_agrees, designed_by_sampling, pareto_sources, sampled

import jaxq as jq
from jaxq import progress
from jaxq.cli import main
from jaxq.estimation import checkpoint
from jaxq.model import Population, digest

LINK = jq.FluidQueue(pareto_sources(off=83.3), 5, 100)
SAVED = Path(__file__).parent / "saved"


def figures(estimate):
    return {name: np.ravel(figure).tolist() for name, figure in vars(estimate).items() if name != "seconds"}


@pytest.fixture
def saves(monkeypatch):
    """Every state in which a kill could leave the file."""
    states, write = [], checkpoint.replace_file
    monkeypatch.setattr(checkpoint.Checkpoint, "_next_save", property(lambda _: 0.0, lambda *_: None), raising=False)
    monkeypatch.setattr(checkpoint, "replace_file", lambda path, data: (states.append(data), write(path, data)))
    return states


@pytest.mark.slow
@pytest.mark.parametrize("question", [(LINK, jq.Loss()), (jq.FluidQueue(LINK.traffic, 5), jq.Tail([3, 30]))])
def test_a_run_resumes_from_any_moment_to_the_same_answer(question, tmp_path, saves):
    path, whole = tmp_path / "run.json", figures(jq.estimate(*question, rel_error=0.07))
    assert figures(sampled(*question, rel_error=0.07, checkpoint=path)) == whole
    states, drawn = saves[:: len(saves) // 5] + saves[-1:], []
    for state in states:
        path.write_bytes(state)
        saves.clear()
        assert figures(sampled(*question, rel_error=0.07, checkpoint=path)) == whole
        drawn.append(len(saves))
    assert drawn == sorted(drawn, reverse=True)
    assert drawn[0] > drawn[-1] == 1


def test_a_design_resumes(tmp_path, saves):
    whole = designed_by_sampling(LINK, jq.Loss(), 1e-6, checkpoint=tmp_path / "run.json")
    (tmp_path / "run.json").write_bytes(saves[len(saves) // 2])
    resumed = designed_by_sampling(LINK, jq.Loss(), 1e-6, checkpoint=tmp_path / "run.json")
    assert (resumed.sizes, figures(resumed.estimate)) == (whole.sizes, figures(whole.estimate))


def test_a_checkpoint_of_version_1_resumes(tmp_path, saves):
    """It was saved during the tuning. The reference is from 8 independent runs of another sampler."""
    path = shutil.copy(SAVED / "checkpoint_1.json", tmp_path)
    link = jq.FluidQueue(pareto_sources(), 5, 100)
    assert_agrees(jq.estimate(link, jq.Loss(), checkpoint=path), 2.89e-4, 1e-6)
    resumed = len(saves)
    header = json.loads(saves[-1].partition(b"\n")[0])
    assert header["version"] == 1
    header["sha256"] = hashlib.sha256(b"{}").hexdigest()
    (tmp_path / "blank.json").write_text(json.dumps(header) + "\n{}")
    jq.estimate(link, jq.Loss(), checkpoint=tmp_path / "blank.json")
    assert resumed < len(saves) - resumed


def test_a_twist_of_flows_from_version_1_goes_on_drawing(tmp_path):
    """It was saved just after the tuning, and lacks the parameters for the least start."""
    path = shutil.copy(SAVED / "checkpoint_1_flows.json", tmp_path)
    link = jq.FluidQueue(jq.Flows(0.5, jq.Exponential(mean=2), rate=1), 4.5, 1.5)
    resumed = jq.estimate(link, jq.Loss(), method="hazard_twist", checkpoint=path)
    assert_agrees(resumed, jq.exact(link, jq.Loss()).value)


@pytest.mark.parametrize(
    ("spoil", "seed", "cause"),
    [
        (lambda data: data, 1, "another model, question or seed"),
        (lambda data: data[:-50], 0, "damaged"),
        (lambda data: data.replace(b'"version": 1', b'"version": 3'), 0, "version 3"),
        (lambda data: LINK_SCENARIO.encode(), 0, "not a checkpoint"),
    ],
)
def test_another_file_is_refused_and_kept(tmp_path, spoil, seed, cause):
    data = spoil((SAVED / "checkpoint_1.json").read_bytes())
    (path := tmp_path / "run.json").write_bytes(data)
    with pytest.raises(jq.InputError, match=cause):
        sampled(jq.FluidQueue(pareto_sources(), 5, 100), jq.Loss(), seed=seed, checkpoint=path)
    assert path.read_bytes() == data


@pytest.mark.parametrize(("moment", "method"), [("tuning", "bounds"), ("after 20,480 paths", "hazard_twist")])
def test_ctrl_c_prints_the_estimate_so_far(tmp_path, capfd, moment, method):
    def press(line):
        if moment in line and not progress.interruption.is_set():
            signal.raise_signal(signal.SIGINT)

    (tmp_path / "link.toml").write_text(LINK_SCENARIO)
    handler = signal.getsignal(signal.SIGINT)
    with progress.watching(press), pytest.raises(SystemExit) as stopped:
        main(["estimate", str(tmp_path / "link.toml"), "--loss", "--rel-error", "1e-4", "--json"])
    found = json.loads(capfd.readouterr().out)
    assert (stopped.value.code, found["method"], found["reliable"]) == (3, method, False)
    assert found["notes"][0].startswith("Interrupted")
    assert found["low"] < 3.8e-5 < found["high"]
    assert found["value"] == (found["high"] if method == "bounds" else pytest.approx(3.8e-5, rel=0.15))
    assert signal.getsignal(signal.SIGINT) is handler


def test_the_names_that_files_keep_are_those_of_the_first_release():
    sources = Population(LINK.traffic.on, LINK.traffic.off, 2, 10.0, 16)
    assert digest(jq.FluidQueue(sources + jq.Constant(1), 5, 100), jq.Full(1)) == "51eacaa9811f68dc"
