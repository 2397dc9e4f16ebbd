"""Whoever does the tasks, and whatever becomes of them, the answer is that of one process."""

import concurrent.futures
import contextlib
import json
import multiprocessing
import os
import pickle
import socket
import subprocess
import sys
import time

import jax
import pytest
from helpers import LINK_SCENARIO, pareto_sources, sampled

import jaxq as jq
from jaxq.cli import main

LINK = jq.FluidQueue(pareto_sources(off=83.3), 5, 1000)
CACHE = {
    "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
}


class Counting(concurrent.futures.ThreadPoolExecutor):
    tasks = largest = 0

    def submit(self, *arguments):
        self.tasks, self.largest = self.tasks + 1, max(self.largest, len(pickle.dumps(arguments)))
        return super().submit(*arguments)


def figures(answer):
    return answer.value, answer.high, answer.paths, answer.steps, answer.modes


VERBS = {
    "estimate": lambda **more: figures(sampled(LINK, jq.Loss(), **more)),
    "simulate": lambda **more: figures(jq.simulate(LINK, jq.Tail(3), paths=600, horizon=500, **more)),
    "dimension": lambda **more: figures(jq.dimension(LINK, jq.Loss(), 1e-6, **more).estimate),
    "frontier": lambda **more: list(jq.frontier(LINK, jq.Loss(), 1e-6, at=[100, 1000], **more).sizes),
}


@pytest.mark.parametrize(
    "verb", ["estimate", "simulate", *(pytest.param(own, marks=pytest.mark.slow) for own in list(VERBS)[2:])]
)
def test_threads_give_the_same_answer(verb):
    with Counting(3) as executor:
        assert VERBS[verb](executor=executor) == VERBS[verb]()
    assert executor.tasks > 1
    assert executor.largest < 300_000


@pytest.mark.slow
def test_a_fleet_sends_whole_links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(LINK_SCENARIO)
    (tmp_path / "links.csv").write_text("name,buffer\na,100\nb,-1\nc,3000\n")
    with Counting(2) as executor:
        for name, own in (("one.csv", None), ("two.csv", executor)):
            jq.dimension_fleet("links.csv", name, jq.Loss(), 1e-6, scenario="link.toml", executor=own)
    assert 2 <= executor.tasks <= 3
    assert (tmp_path / "one.csv").read_text() == (tmp_path / "two.csv").read_text()


@pytest.mark.slow
def test_processes_take_a_law_that_only_the_caller_defines(monkeypatch):
    class Ordinary(jq.Exponential):
        pass

    for name, value in CACHE.items():
        monkeypatch.setenv(name, value)
    server = jq.LindleyQueue(Ordinary(mean=1), jq.Exponential(mean=2), 30)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert figures(sampled(server, jq.Loss(), executor=executor)) == figures(sampled(server, jq.Loss()))


def test_an_executor_that_cannot_work_is_a_clear_error():
    with pytest.raises(jq.InputError, match="executor: 4 is not one"):
        sampled(LINK, jq.Loss(), executor=4)
    (closed := concurrent.futures.ThreadPoolExecutor()).shutdown()
    with pytest.raises(jq.HostError, match="Check that it is running"):
        sampled(LINK, jq.Loss(), executor=closed)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"


@pytest.fixture
def link_file(tmp_path):
    (tmp_path / "link.toml").write_text(LINK_SCENARIO)
    return str(tmp_path / "link.toml")


@pytest.mark.parametrize("address", [None, "nonsense://x"])
def test_a_scheduler_that_does_not_answer_is_a_clear_error(address, link_file, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(["estimate", link_file, "--loss", "--scheduler", address or free_address(), "--wait", "0.3"])
    assert stopped.value.code == 2
    assert "no scheduler answers" in capsys.readouterr().err


@pytest.fixture
def dask(tmp_path):
    """Starts a `dask` command on loopback."""
    with contextlib.ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
            command += ["--dashboard-address", "127.0.0.1:0"]
            process = subprocess.Popen(command, env=os.environ | CACHE, cwd=tmp_path, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.mark.slow
def test_a_killed_worker_and_a_late_one_change_nothing(dask, link_file, capsys):
    import distributed

    address = free_address()
    dask("scheduler", "--port", address.rpartition(":")[2])

    def worker(name):
        return dask("worker", address, "--nthreads", "1", "--no-nanny", "--name", name)

    def tasks_done():
        workers = client.scheduler_info(-1)["workers"]
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count, on_error="ignore")
        return {workers[own]["name"]: count for own, count in counts.items() if own in workers}

    def wait_for(name, tasks):
        while tasks_done().get(name, 0) < tasks:
            assert not running.done(), running.result()
            time.sleep(0.05)

    first = worker("first")
    with distributed.Client(address, timeout=100) as client, concurrent.futures.ThreadPoolExecutor(1) as caller:
        running = caller.submit(sampled, LINK, jq.Loss(), rel_error=0.004, max_seconds=600, executor=client)
        wait_for("first", 12)
        first.kill()
        assert not running.done()
        worker("late")
        assert figures(running.result()) == figures(sampled(LINK, jq.Loss(), rel_error=0.004))
        before = tasks_done()["late"]
        with pytest.raises(SystemExit):
            main(["estimate", link_file, "--loss", "--scheduler", address, "--json"])
        assert json.loads(capsys.readouterr().out)["value"] == sampled(LINK, jq.Loss()).value
        assert 0 < before < tasks_done()["late"]
