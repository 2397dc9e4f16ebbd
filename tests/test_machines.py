"""Devices, hosts and the cache of compiled code: none may change an answer."""

import contextlib
import functools
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from helpers import CELLS, CYCLE, JOBS, LINK_SCENARIO, mg1, pareto_flows, pareto_sources

import jaxq as jq
from jaxq.cli import main
from jaxq.estimation.plans import general_problem
from jaxq.estimation.problem import Corridor
from jaxq.kernels import devices, forward, jumps, lindley, passage, replay
from jaxq.kernels.sampler import sampler
from jaxq.kernels.twist import twist_tables
from jaxq.machines import cache, lines
from jaxq.model.compiling import compiled

LINK = jq.FluidQueue(pareto_sources(off=83.3), 5, 1000)
ENVIRONMENT = os.environ | {
    "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
}
KEY, SERVER = np.zeros(2, np.uint32), mg1(jq.Pareto(alpha=2.5, minimum=1), 0.8)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(LINK_SCENARIO)
    return tmp_path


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
        assert found == pytest.approx([count, jq.estimate(LINK, jq.Loss()).value, *rest], rel=1e-9, abs=0)


@pytest.fixture
def as_on_a_gpu(monkeypatch, x64):
    """Kernels are traced afresh, and take the branches of an accelerator."""
    monkeypatch.setattr(devices, "_platform", lambda: "gpu")
    for module in (passage, forward, lindley, replay):
        for name, function in list(vars(module).items()):
            if getattr(function, "__module__", "") == module.__name__ and hasattr(function, "__wrapped__"):
                monkeypatch.setattr(module, name, jax.jit(functools.partial(function.__wrapped__)))


def lowered_for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(lambda *given: jax.tree.leaves(function(*given))), platforms=["cuda"])
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf)), arguments)
    text = exported(*shapes).mlir_module()
    assert not re.search("callback|infeed|outfeed|stablehlo.send|xla_cpu", re.sub(r"#loc.*", "", text))
    return text


def test_the_check_for_callbacks_can_fail():
    def chatty(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jax.pure_callback(np.sin, x, x), x)

    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        lowered_for_cuda(chatty, np.float32(1))


EVERY_STREAM = pareto_sources(count=100) + pareto_flows() + CYCLE + JOBS + jq.Brownian()
QUEUES = [jq.TandemQueue(EVERY_STREAM, [30, 20]), jq.SlottedQueue(CELLS, 2, 10), SERVER, None]


@pytest.mark.parametrize("queue", QUEUES, ids=["every stream", "slotted", "lindley", "geometric sum"])
def test_the_loops_for_walks_lower_for_cuda(queue, as_on_a_gpu):
    if queue:
        problem = general_problem(queue, jq.Tail(5), (corridor := Corridor(5.0, 5.0),), np.nan)
        walk, twists = problem.walk_for(problem.walk, corridor), problem.nominal()
        tables = twist_tables(twists.factors, twists.settings)
    else:
        walk, tables = jumps.SumWalk(sampler(SERVER.work), 0.2), twist_tables(np.ones((1, 2, 32)), np.ones((1, 0)))

    def twisted(walk, tables, keys, twist, bound):
        batch = passage.advance(walk, tables, keys, passage.start(walk, tables, keys, twist), bound, -bound, 1e6)[0]
        return passage.outcome(walk, batch, bound, -bound)

    def plain(walk, key, path, setting):
        return forward.advance(walk, key, path, forward.start(walk, key, path, setting), setting, 10.0, 1e3)

    paths = np.zeros(2 * passage.BATCH, np.int32)
    assert "stablehlo.while" in lowered_for_cuda(twisted, walk, tables, np.stack([KEY, KEY]), paths, 1.0 * paths)
    if queue and queue is not SERVER:
        assert "stablehlo.while" in lowered_for_cuda(plain, walk, KEY, paths, forward.Setting(9.0, np.ones(2), None))


def test_the_lindley_and_replay_loops_lower_for_cuda(as_on_a_gpu):
    laws, path, sizes = (sampler(SERVER.work), sampler(SERVER.drain)), np.zeros((1, 64), int), np.ones(8)
    arguments = laws, KEY, path, lindley.empty(path, 1), 9.0, None, np.arange(2)
    assert "stablehlo.while" in lowered_for_cuda(lindley.advance, *arguments)
    arguments = replay.Replay(sizes, sizes, sizes), np.ones((3, 16)), sizes, sizes, sizes
    assert "stablehlo.while" in lowered_for_cuda(replay._replay_chunk, *arguments)


def test_the_lanes_of_an_accelerator_give_the_same_answer(request):
    link = jq.FluidQueue(LINK.traffic, 5, 3)
    on_cpu = jq.estimate(link, jq.Loss(), rel_error=0.1)
    request.getfixturevalue("as_on_a_gpu")
    assert jq.estimate(link, jq.Loss(), rel_error=0.1).value == pytest.approx(on_cpu.value, rel=1e-5)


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
            settings, options = (step.split(), ["--slurm"]) if slurm else ([], by_hand)
            return running(*inside, "env", *settings, sys.executable, "-m", "jaxq", *line.split(), *options)

        yield start


def test_two_processes_give_the_answer_of_one(start):
    alone = jq.estimate(LINK, jq.Loss())
    for process in [start(process, "estimate link.toml --loss --json") for process in range(2)]:
        out, err = process.communicate(timeout=200)
        assert process.returncode == 0, err
        assert (json.loads(out)["value"], json.loads(out)["steps"]) == (alone.value, alone.steps)


def test_a_fleet_under_slurm_writes_the_file_of_one_process(start, folder):
    (folder / "links.csv").write_text("name,buffer\na,100\nb,-1\nc,3000\n")
    jq.dimension_fleet("links.csv", "one.csv", jq.Loss(), 1e-6, scenario="link.toml", simulate=False)
    line = "fleet links.csv --scenario link.toml --loss 1e-6 --formula-only -o two.csv --json"
    for process in [start(process, line, slurm=True) for process in range(2)]:
        out, err = process.communicate(timeout=200)
        assert (process.returncode, json.loads(out)["designed"]) == (3, 2), err
    one, two = (re.sub(r"k[0-9a-f]{16}", "", (folder / name).read_text()) for name in ("one.csv", "two.csv"))
    assert one == two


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


def test_a_silent_process_is_lost_too(monkeypatch):
    monkeypatch.setattr(lines, "SILENT_SECONDS", 0.1)
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as ours,
        pytest.raises(jq.HostError, match="Process 3 was lost"),
    ):
        lines.Line(ours, 3).receive()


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
        with jax._src.config.persistent_cache_min_compile_time_secs(1e9):
            return compile_(lowered)

    return call


def test_the_cache_is_private_and_survives_damage(doubling, tmp_path):
    assert [doubling(), doubling(), doubling(size=4)] == [True, False, True]
    assert (tmp_path / "cache").stat().st_mode & 0o777 == 0o700
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9] + b"something")
    assert [doubling(), doubling()] == [True, False]
    (tmp_path / "cache").chmod(0o777)
    assert doubling()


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
