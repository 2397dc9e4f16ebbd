"""Compiles each kernel for an NVIDIA H100, with none at hand, and counts its launches and the waits of the host.

Nothing is run, so there are no times. It needs JAX's CUDA plugin and NVIDIA's assembler: use `make gpu-plan`.
"""

import argparse
import concurrent.futures
import functools
import inspect
import json
import re
import sys
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from models import CELLS, CYCLE, pareto, sources

import jaxq as jq
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.sources.cohorts import Cohorts
from jaxq.estimation.specs import queue_spec
from jaxq.kernels import cohorts, loop
from jaxq.kernels.devices import BLOCK, lane_count
from jaxq.kernels.queues import forward, jumps, lindley, replay
from jaxq.kernels.sampler import sampler
from jaxq.kernels.twist import BINS, twist_tables
from jaxq.machines.cores import core_count
from jaxq.numerics import xla

# Launches for each event, where the state of a path is small or large, and events for each wait.
SMALL, LARGE, LEAST_EVENTS = 0.25, 3.0, 256
# NVIDIA's figures for the H100 SXM, in the terms of XLA's GpuDeviceInfoProto.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(("block_dim_limit_y", "block_dim_limit_z"), 2**16 - 1),
    **dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 2**16),
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 80 * 10**9,
}
KEY, SERVER = np.zeros(2, np.uint32), jq.LindleyQueue(pareto(2.5), jq.Exponential(mean=2))
LINKS = {
    "Markov fluid": (jq.FluidQueue(CYCLE, 2.5), SMALL),
    "Slotted D-BMAP": (jq.SlottedQueue(CELLS, 2), SMALL),
    "Compound Poisson": (jq.FluidQueue(jq.CompoundPoisson(0.5, pareto(2.5)), 1), SMALL),
    "Brownian": (jq.FluidQueue(jq.Brownian(), 1), SMALL),
    "16 sources": (jq.FluidQueue(sources(16, 2, 1.3, 83.3), 5), SMALL),
    "200 sources": (jq.FluidQueue(sources(200, 2, 1.3, 83.3), 50), LARGE),
    "2,000 flows": (jq.FluidQueue(jq.Flows(2000 / 3, pareto(1.5), 1), 2200), LARGE),
}


class Count(NamedTuple):
    launches: int = 0
    waits: int = 0


def counted(text):
    """For one trip of each loop whose trips the host must count. A module with no such loop counts as one trip."""
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%?([\w.-]+) \([^\n]*\{$(.*?)^\}", text))

    def within(name):
        launches, waits, repeated = 0, 0, []
        for line in bodies[name].splitlines():
            if " while(" in line:
                parts = [within(re.search(rf"{role}=%?([\w.-]+)", line)[1]) for role in ("condition", "body")]
                inner = [own for _, deeper in parts for own in deeper]
                if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    launches, waits = np.add((launches, waits), np.multiply(int(trips[1]), parts[1][0]))
                    repeated += inner
                else:
                    waits += 1
                    repeated += [Count(*np.add(parts[0][0], parts[1][0]) + np.array([0, 1])), *inner]
            else:
                launches += bool(re.search(r" (fusion|custom-call|copy|sort|call)\(", line))
                waits += " conditional(" in line
        return Count(launches, waits), repeated

    whole, repeated = within(re.search(r"(?m)^ENTRY %?([\w.-]+)", text)[1])
    return max(repeated, default=whole._replace(waits=1))


@functools.cache
def card():
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    description = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }} platform_name: " + json.dumps(
        "CUDA"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def lowered(function, *arguments):
    def placed(leaf):
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=card())

    return jax.jit(inspect.unwrap(function)).lower(*jax.tree.map(placed, arguments))


def twisted(walk, tables):
    lanes = lane_count(walk.clocks)
    keys, bound = np.tile(KEY, (lanes // loop.BATCH, 1)), np.zeros(lanes)
    batch = jax.eval_shape(loop.start, walk, tables, keys, np.zeros(lanes, np.int32))
    return lowered(loop.advance, walk, tables, keys, batch, bound, bound, 1e6)


def twisted_queue(queue):
    problem = queue_spec(queue, jq.Tail(5)).exit_problem((barriers := Barriers(5.0, 5.0),), np.nan)
    nominal = problem.nominal()
    return twisted(problem.walk_for(problem.walk, barriers), twist_tables(nominal.factors, nominal.params))


def geometric_sum():
    return twisted(jumps.SumWalk(sampler(SERVER.work), 0.2), twist_tables(np.ones((1, 2, BINS)), np.ones((1, 0))))


def forward_link(queue):
    walk = queue_spec(queue, jq.Tail(5)).forward(KEY, 100, 50).walk
    path, setting = np.arange(lane_count(walk.clocks)), forward.Setting(9.0, np.ones(1), None)
    lanes = jax.eval_shape(forward.start, walk, KEY, path, setting)
    return lowered(forward.advance, walk, KEY, path, lanes, setting, 100.0, 1e6)


def forward_lindley():
    laws, path = (sampler(SERVER.work), sampler(SERVER.drain)), np.arange(lane_count())[None]
    return lowered(lindley.advance, laws, KEY, path, lindley.empty(path, 1), 9.0, np.ones(1), np.arange(2))


def replayed(events):
    sizes = np.ones(64)
    return lowered(replay._replay_chunk, replay.Replay(sizes, sizes, sizes), np.ones((3, events)), sizes, sizes, sizes)


def time_grid(ticks):
    times, lanes = np.linspace(0, 1, ticks), np.zeros(loop.BATCH, np.int32)
    tables = Cohorts(sources(10_000, 1, 1.3, 83.3), times).tables(np.zeros((ticks, 32)), ticks)
    return lowered(cohorts.active_counts, tables, KEY, lanes, lanes, loop.BATCH, np.int32(ticks))


def kernels():
    """Each has a name, a limit, the events of one trip, and what lowers it."""
    yield "Lindley, forward", SMALL, BLOCK, forward_lindley
    yield "Lindley, twisted", SMALL, BLOCK, functools.partial(twisted_queue, SERVER)
    for name, (queue, limit) in LINKS.items():
        yield f"{name}, forward", limit, BLOCK, functools.partial(forward_link, queue)
        yield f"{name}, twisted", limit, BLOCK, functools.partial(twisted_queue, queue)
    yield "Geometric sum", SMALL, BLOCK, geometric_sum
    yield "Replay", SMALL, 4096, functools.partial(replayed, 4096)
    yield "Time grid", LARGE, 128 * 127 // 2, functools.partial(time_grid, 128)


def main(words):
    jax.config.update("jax_enable_x64", True)
    xla._platform, is_within = lambda: "gpu", True
    print("| Kernel | Launches an event | Limit | Events to a wait |\n" + "|---" * 4 + "|")
    with concurrent.futures.ThreadPoolExecutor(core_count()) as pool:
        chosen = [own for own in kernels() if not words or any(word in own[0] for word in words)]
        compiling = [pool.submit(lower().compile) for *_, lower in chosen]
        for (name, limit, events, _), future in zip(chosen, compiling, strict=True):
            launches, waits = counted(future.result().as_text())
            holds = 0 < launches / events <= limit and events / waits >= LEAST_EVENTS
            is_within &= holds
            print(
                f"| {name} | {launches / events:.3f} | {limit:g}{', missed' * (not holds)} | {events // waits:,} |",
                flush=True,
            )
    return 0 if chosen and is_within else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the kernels that have one of these in their name")
    sys.exit(main(parser.parse_args().words))
