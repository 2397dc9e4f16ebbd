"""Devices, hosts and the cache of compiled code: none may change an answer."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import types

import jax
import numpy as np
import pytest
from helpers import LINK_SCENARIO, mg1, pareto_sources, sampled

import jaxq as jq
from jaxq.cli import main
from jaxq.machines import cache, joining, transport
from jaxq.numerics.compiling import compiled

LINK = jq.FluidQueue(pareto_sources(off=83.3), 5, 1000)
ENVIRONMENT = os.environ | {
    "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
}
SERVER = mg1(jq.Pareto(alpha=2.5, minimum=1), 0.8)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(LINK_SCENARIO)
    return tmp_path


@pytest.mark.slow
def test_a_seed_gives_one_answer_on_any_number_of_devices(folder):
    script = """
import jax, jaxq as jq
link = jq.load("link.toml")
answers = [jq.estimate(link, jq.Loss())]
if jax.device_count() == 8:
    server = jq.LindleyQueue(jq.Pareto(alpha=2.5, minimum=1), jq.Exponential(mean=2))
    answers += [jq.simulate(queue, jq.Tail(3), paths=600, horizon=500) for queue in (link, server)]
print([jax.device_count(), *(float(answer.value) for answer in answers)])
"""
    server = jq.LindleyQueue(SERVER.work, jq.Exponential(mean=2))
    forwards = [jq.simulate(queue, jq.Tail(3), paths=600, horizon=500).value for queue in (LINK, server)]
    for count, rest in ((2, []), (8, forwards)):
        environment = ENVIRONMENT | {"JAX_NUM_CPU_DEVICES": str(count)}
        found = json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))
        assert found == pytest.approx([count, sampled(LINK, jq.Loss()).value, *rest], rel=1e-9, abs=0)


def test_devices_says_how_to_use_an_idle_gpu(folder, monkeypatch, capsys):
    (folder / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Some Card (UUID: GPU-1)'\n")
    (folder / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with pytest.raises(SystemExit):
        main(["devices", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["unused_gpus"] == ["GPU 0: Some Card"]
    assert re.search("jax.cuda12|JAX_PLATFORMS", found["advice"])


@pytest.fixture
def start(folder):
    """Starts `jaxq` as one of two processes, in a network namespace that has only loopback."""
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if not tools or subprocess.run(["unshare", "-rn", "true"], capture_output=True).returncode:
        pytest.skip("needs a private network namespace")
    with contextlib.ExitStack() as stack:

        def running(*command):
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            process = stack.enter_context(subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes))
            stack.callback(process.kill)
            return process

        holder = running("unshare", "-rn", "sh", "-c", "ip link set lo up && echo ready && exec cat")
        assert holder.stdout.readline() == "ready\n"
        inside = ("nsenter", "-t", str(holder.pid), "-U", "-n", "--preserve-credentials")

        def start(process, line, slurm=False):
            by_hand = ["--coordinator", "127.0.0.1:7070", "--processes", "2", "--process", str(process)]
            step = f"SLURM_JOB_ID=1 SLURM_STEP_NODELIST=127.0.0.1 SLURM_NTASKS=2 SLURM_PROCID={process} SLURM_LOCALID=0"
            params, options = (step.split(), ["--slurm"]) if slurm else ([], by_hand)
            return running(*inside, "env", *params, sys.executable, "-m", "jaxq", *line.split(), *options)

        yield start


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one(start):
    alone = sampled(LINK, jq.Loss())
    for process in [start(process, "estimate link.toml --loss --json") for process in range(2)]:
        out, err = process.communicate(timeout=200)
        assert process.returncode == 0, err
        assert (json.loads(out)["value"], json.loads(out)["steps"]) == (alone.value, alone.steps)


@pytest.mark.slow
def test_a_fleet_under_slurm_writes_the_file_of_one_process(start, folder):
    (folder / "links.csv").write_text("name,buffer\na,100\nb,-1\nc,3000\n")
    jq.dimension_fleet("links.csv", "one.csv", jq.Loss(), 1e-6, scenario="link.toml", simulate=False)
    line = "fleet links.csv --scenario link.toml --loss 1e-6 --formula-only -o two.csv --json"
    for process in [start(process, line, slurm=True) for process in range(2)]:
        out, err = process.communicate(timeout=200)
        assert (process.returncode, json.loads(out)["designed"]) == (3, 2), err
    one, two = (re.sub(r"k[0-9a-f]{16}", "", (folder / name).read_text()) for name in ("one.csv", "two.csv"))
    assert one == two


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 1])
def test_a_lost_process_is_a_clear_error(start, folder, lost):
    line = "estimate link.toml --loss --rel-error 1e-5 --checkpoint run.json"
    processes = [start(process, line) for process in range(2)]
    while not (folder / "run.json").exists():
        assert [process.poll() for process in processes] == [None, None]
        time.sleep(0.1)
    processes[lost].kill()
    _, err = processes[1 - lost].communicate(timeout=100)
    assert (processes[1 - lost].returncode, "Traceback" in err) == (1, False)
    assert f"jaxq: Process {lost} was lost" in err


@pytest.mark.slow
def test_sigterm_stops_a_process_that_has_joined(start, folder):
    processes = [
        start(process, "estimate link.toml --loss --rel-error 1e-5 --checkpoint run.json") for process in (0, 1)
    ]
    while not (folder / "run.json").exists():
        assert [process.poll() for process in processes] == [None, None]
        time.sleep(0.1)
    processes[0].terminate()
    assert processes[0].wait(30) == -signal.SIGTERM


def test_the_coordinator_listens_everywhere_if_its_name_is_loopback_at_home(monkeypatch):
    addresses = {"node1": "127.0.1.1", "node2": "192.0.2.7", "localhost": "127.0.0.1"}
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, _: [(0, 0, 0, "", (addresses[host], 0))])
    hosts = ["node1", "node2", "localhost", "127.0.0.1"]
    assert list(map(transport.bound_host, hosts)) == ["", *hosts[1:]]


@pytest.mark.parametrize(
    ("tasks", "more", "shares"),
    [("2(x3)", {}, [[0, 1], [2, 3]]), ("4,1", {}, [[0], [1]]), ("2", {"SLURM_GPUS_PER_TASK": "4"}, [[], []])],
)
def test_slurm_tasks_on_a_node_share_its_gpus(tasks, more, shares, monkeypatch):
    for name, value in {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_STEP_TASKS_PER_NODE": tasks, **more}.items():
        monkeypatch.setenv(name, value)
    for place, share in enumerate(shares):
        monkeypatch.setenv("SLURM_LOCALID", str(place))
        assert joining._share_of_gpus() == share


@pytest.mark.slow
def test_the_check_of_a_device_holds_and_can_fail(monkeypatch, capsys):
    def checked():
        with pytest.raises(SystemExit) as stopped:
            main(["devices", "--check", "--json"])
        return stopped.value.code, json.loads(capsys.readouterr().out)["checks"]

    status, checks = checked()
    assert (status, [own["holds"] for own in checks]) == (0, [True] * 6)
    assert all(own["cpu_steps_per_second"] > 0 for own in checks)
    exact = jq.exact
    monkeypatch.setattr(jq, "exact", lambda *question: types.SimpleNamespace(value=1.05 * exact(*question).value))
    status, checks = checked()
    assert (status, [own["holds"] for own in checks]) == (3, [False] * 6)


@pytest.fixture
def doubling(tmp_path, monkeypatch):
    """Calls a function as a new process would, and says whether it had to be traced."""
    monkeypatch.setattr(jax.stages.Lowered, "compile", uncached(jax.stages.Lowered.compile))

    def call(folder=tmp_path / "cache", size=3):
        traces = []

        def doubled(law, x):
            traces.append(x)
            return jq.Exponential(mean=2 * law.mean * x.sum())

        with cache.kept_in(folder):
            assert compiled(doubled)(jq.Exponential(mean=1), np.ones(size)).mean == 2 * size
        return bool(traces)

    return call


def uncached(compile_):
    def call(lowered):
        name = "jax_persistent_cache_min_compile_time_secs"
        usual = jax.config.values[name]
        jax.config.update(name, 1e9)
        try:
            return compile_(lowered)
        finally:
            jax.config.update(name, usual)

    return call


def test_the_cache_is_private_and_survives_damage(doubling, tmp_path):
    assert [doubling(), doubling(), doubling(size=4)] == [True, False, True]
    assert (tmp_path / "cache").stat().st_mode & 0o777 == 0o700
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9] + b"something")
    assert [doubling(), doubling()] == [True, False]
    (tmp_path / "cache").chmod(0o777)
    assert doubling()


def test_another_process_loads_code_that_calls_lapack(tmp_path):
    script = """
import pathlib, sys, jax.numpy as jnp, numpy as np
from jaxq.machines import cache
from jaxq.numerics.compiling import compiled
def solved(matrix):
    print("traced")
    return jnp.linalg.solve(matrix, jnp.ones(2))
with cache.kept_in(pathlib.Path(sys.argv[1])):
    print(*np.asarray(compiled(solved)(np.diag([2.0, 4.0]))))
"""
    command, env = [sys.executable, "-c", script, tmp_path / "cache"], os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    first, second = (subprocess.check_output(command, env=env, text=True).split() for _ in range(2))
    assert (first, second) == (["traced", "0.5", "0.25"], ["0.5", "0.25"])


def test_the_cache_is_bounded_and_need_not_be_writable(doubling, tmp_path, monkeypatch):
    doubling()
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * next((tmp_path / "cache").iterdir()).stat().st_size)
    for size in range(4, 8):
        doubling(size=size)
    assert len(list((tmp_path / "cache").iterdir())) == 2
    (tmp_path / "file").touch()
    assert doubling(tmp_path / "file" / "cache")
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert [doubling(size=7), doubling(size=9), doubling(size=9)] == [False, True, True]


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("n[1-2]-ib", "n1-ib"), ("a[007,9-12],b3", "a007"), ("x,y[1-2]", "x"), ("r[1-2]n[3-4]", "r1n3")],
)
def test_the_coordinator_is_the_first_node_of_a_slurm_step(nodes, first, monkeypatch):
    for name, value in {"JOB_ID": "4097", "NTASKS": "2", "PROCID": "1", "STEP_NODELIST": nodes}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert joining._from_slurm() == (f"{first}:61441", 2, 1)


@pytest.mark.parametrize("process", [0, 1])
def test_a_process_that_nobody_meets_gives_up(process):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with (
        pytest.raises(jq.HostError, match="not all 2 came within"),
        jq.across_hosts(address, processes=2, process=process, wait=0.2),
    ):
        pass
