"""The branches that an accelerator takes, on a CPU."""

import functools
import re

import jax
import numpy as np
import pytest
from helpers import CELLS, CYCLE, JOBS, mg1, pareto_flows, pareto_sources

import jaxq as jq
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.specs import queue_spec
from jaxq.kernels import devices, loop, passages
from jaxq.kernels.queues import forward, jumps, lindley, replay
from jaxq.kernels.sampler import sampler
from jaxq.kernels.twist import coefficient_tables, twist_tables
from jaxq.numerics import xla

KEY, SERVER = np.zeros(2, np.uint32), mg1(jq.Pareto(alpha=2.5, minimum=1), 0.8)
EVERY_STREAM = pareto_sources(count=100) + pareto_flows() + CYCLE + JOBS + jq.Brownian()
QUEUES = [jq.TandemQueue(EVERY_STREAM, [30, 20]), jq.SlottedQueue(CELLS, 2, 10), SERVER, None]


@pytest.fixture
def as_on_a_gpu(monkeypatch, x64):
    """Kernels are traced afresh, and take the branches of an accelerator."""
    monkeypatch.setattr(xla, "_platform", lambda: "gpu")
    for module in (passages, forward, lindley, replay):
        for name, function in list(vars(module).items()):
            if getattr(function, "__module__", "") == module.__name__ and hasattr(function, "__wrapped__"):
                monkeypatch.setattr(module, name, jax.jit(functools.partial(function.__wrapped__)))
    monkeypatch.setattr(passages, "_start", jax.jit(functools.partial(loop.start)))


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


@pytest.mark.slow
@pytest.mark.parametrize("queue", QUEUES, ids=["every stream", "slotted", "lindley", "geometric sum"])
def test_the_loops_for_walks_lower_for_cuda(queue, as_on_a_gpu):
    if queue:
        problem = queue_spec(queue, jq.Tail(5)).exit_problem((barriers := Barriers(5.0, 5.0),), np.nan)
        walk, twists = problem.walk_for(problem.walk, barriers), problem.nominal()
        tables, row = twist_tables(twists.factors, twists.params), twists.coefficients(problem.family)
    else:
        walk, tables = jumps.SumWalk(sampler(SERVER.work), 0.2), twist_tables(np.ones((1, 2, 32)), np.ones((1, 0)))
        row = np.zeros((1, 2 * 2 * 32 + 1))
    twists = passages.Twists(tables, coefficient_tables(row, np.zeros(1), np.zeros(1), walk.rows))

    def forwards(walk, key, path, setting):
        return forward.advance(walk, key, path, forward.start(walk, key, path, setting), setting, 10.0, 1e3)

    paths = np.zeros(2 * loop.BATCH, np.int32)
    first = passages.Passage(np.stack([KEY, KEY]), paths, passages.Goal(True, 0.0, 5.0))
    assert "stablehlo.while" in lowered_for_cuda(
        passages.run, *passages.DeviceWalk(walk).arguments(twists, [first], None, 1e6)
    )
    if queue and queue is not SERVER:
        assert "stablehlo.while" in lowered_for_cuda(forwards, walk, KEY, paths, forward.Setting(9.0, np.ones(2), None))


def test_the_lindley_and_replay_loops_lower_for_cuda(as_on_a_gpu):
    laws, path, sizes = (sampler(SERVER.work), sampler(SERVER.drain)), np.zeros((1, 64), int), np.ones(8)
    arguments = laws, KEY, path, lindley.empty(path, 1), 9.0, None, np.arange(2)
    assert "stablehlo.while" in lowered_for_cuda(lindley.advance, *arguments)
    arguments = replay.Replay(sizes, sizes, sizes), np.ones((3, 64)), sizes, sizes, sizes
    assert "stablehlo.while" in lowered_for_cuda(replay._replay_chunk, *arguments)


def twisted(queue, measure):
    return lambda: jq.estimate(queue, measure, method="hazard_twist", rel_error=0.2)


def plain(queue, measure):
    return lambda: jq.simulate(queue, measure, paths=64, horizon=300)


ANSWERS = {
    "few sources, twisted": twisted(jq.FluidQueue(pareto_sources(), 5, 3), jq.Loss()),
    "many sources and flows, twisted": twisted(
        jq.FluidQueue(pareto_sources(count=20) + pareto_flows(), 9, 2), jq.Loss()
    ),
    "markov and jumps, twisted": twisted(jq.FluidQueue(CYCLE + JOBS, 4, 8), jq.Loss()),
    "lindley, twisted": twisted(jq.LindleyQueue(SERVER.work, SERVER.drain, 10), jq.Loss()),
    "markov and jumps, forward": plain(jq.FluidQueue(CYCLE + JOBS, 4), jq.Tail([1, 3])),
    "lindley, forward": plain(SERVER, jq.Tail(3)),
    "replay": lambda: jq.estimate(jq.FluidQueue(jq.Trace(np.arange(99), np.arange(99) % 7), 3, 4), jq.Loss()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_the_path_of_an_accelerator_gives_the_same_answer(name, request, monkeypatch):
    on_cpu = ANSWERS[name]()
    request.getfixturevalue("as_on_a_gpu")
    # Lanes that stand still cost a CPU as much as those that move.
    monkeypatch.setattr(devices, "ACCELERATOR_LANES", (2 * loop.BATCH, 2 * loop.BATCH))
    found = ANSWERS[name]()
    assert (found.value, found.paths) == (pytest.approx(on_cpu.value, rel=1e-4), on_cpu.paths)
    assert [own.share for own in found.modes] == pytest.approx([own.share for own in on_cpu.modes], abs=0.02)
