"""What rests on undocumented behaviour of XLA still works, and changes no answer."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import pareto_sources, sampled

import jaxq as jq
from jaxq.numerics import xla


def operations_run(folder, shuffled):
    """How many operations XLA's runtime dispatches for a loop of 200 steps."""

    def count(x):
        return jax.lax.fori_loop(0, 200, lambda i, x: jnp.sin(x) + shuffled(x) * i, x)

    function, x = jax.jit(lambda x: xla.as_one_loop(count, x)), np.ones(2048, np.float32)
    function(x).block_until_ready()
    with jax.profiler.trace(folder):
        function(x).block_until_ready()
    (file,) = folder.rglob("*.xplane.pb")
    planes = jax.profiler.ProfileData.from_file(str(file)).planes
    return sum("hlo_op" in dict(event.stats) for plane in planes for line in plane.lines for event in line.events)


@pytest.mark.skipif(not xla.on_cpu(), reason="only a CPU's loops are marked")
def test_a_marked_loop_runs_as_one_function(tmp_path, monkeypatch):
    assert 0 < operations_run(tmp_path / "marked", jnp.flip) < 20
    # The count can be high: XLA never joins a loop that sorts. From JAX 0.12 it joins the other one unasked.
    monkeypatch.setenv("JAXQ_PLAIN_XLA", "1")
    assert operations_run(tmp_path / "plain", jnp.sort) >= 200


def test_xla_knows_the_options_that_make_kernels_fast():
    assert xla.compiler_options(is_kernel=True).items() >= xla.FAST.items()


@pytest.mark.slow
def test_the_plain_path_gives_the_same_answers():
    script = """
import jaxq as jq
link = jq.FluidQueue(jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=1 / 0.012), 2, 10), 5, 3)
print([jq.estimate(link, jq.Loss()).value, float(jq.simulate(link, jq.Loss(), paths=64, horizon=1e4).value)])
"""
    plain = json.loads(
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"JAXQ_PLAIN_XLA": "1"})
    )
    link = jq.FluidQueue(pareto_sources(), 5, 3)
    usual = [sampled(link, jq.Loss()).value, jq.simulate(link, jq.Loss(), paths=64, horizon=1e4).value]
    assert plain == pytest.approx(usual, rel=1e-5)


@pytest.mark.skipif(xla.is_plain(), reason="no option is used")
def test_an_option_that_xla_no_longer_knows_is_left_out_alone(monkeypatch):
    known = xla.compiler_options(is_kernel=True)
    monkeypatch.setattr(xla, "FAST", xla.FAST | {"xla_no_such_option": True})
    assert xla.compiler_options(is_kernel=True) == known
