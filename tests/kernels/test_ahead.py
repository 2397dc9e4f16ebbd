import jax
from helpers import pareto_sources

import jaxq as jq
from jaxq.estimation.driver import Driver
from jaxq.estimation.queues import problem
from jaxq.kernels import ahead


def test_a_design_compiles_ahead_the_very_kernel_that_it_will_run(x64, monkeypatch):
    monkeypatch.setattr(ahead, "_begun", {})
    monkeypatch.setattr(problem, "core_count", lambda: 2)
    Driver().begin_compiling(jq.FluidQueue(pareto_sources(), 15, 10), jq.Loss())
    (future,) = ahead._begun.values()
    assert future.exception() is None

    compiled = []

    def listener(event, seconds, fun_name=""):
        compiled.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        assert jq.estimate(jq.FluidQueue(pareto_sources(), 7, 100), jq.Loss(), rel_error=0.3).reliable
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert len(ahead._begun) == 1
    assert "jit(run)" not in compiled
