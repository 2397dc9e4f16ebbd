import functools
import math
import subprocess
import sys

import jax
import pytest
from helpers import pareto_sources

import jaxq as jq
from jaxq.model import Traffic

ONE = jq.Exponential(mean=1)
LINK = jq.FluidQueue(pareto_sources(), 5, 100)
BAD = [
    (lambda: jq.Pareto(alpha=1, minimum=1), "Pareto.alpha", "infinite mean"),
    (lambda: jq.Lomax(alpha=2, scale=-1), "Lomax.scale", "negative"),
    (lambda: jq.Exponential(mean=math.nan), "Exponential.mean", "NaN"),
    (lambda: jq.Gamma(shape=math.inf, scale=1), "Gamma.shape", "not finite"),
    (lambda: jq.Weibull(shape="0.5", scale=1), "Weibull.shape", "not a single number"),
    (lambda: jq.LogNormal(mu=1000, sigma=1), "LogNormal", "beyond reach"),
    (lambda: jq.Mixture(weights=[0.5, 0.4], components=[ONE, ONE]), "Mixture.weights", "sum to 0.9"),
    (lambda: jq.Mixture(weights=[1], components=[ONE, ONE]), "Mixture.weights", "1 weights for 2"),
    (lambda: jq.Mixture(weights=[1], components=[3]), "Mixture.components[0]", "not a distribution"),
    (lambda: jq.OnOff(ONE, ONE, 1, 2.5), "OnOff.count", "not a whole number"),
    (lambda: jq.OnOff(ONE, ONE, 1, 10**9), "OnOff.count", "out of range"),
    (lambda: jq.OnOff(ONE, jq.Deterministic(value=0), 1), "OnOff.off", "mean is 0"),
    (lambda: jq.FluidQueue(ONE, 1), "FluidQueue.traffic", "not traffic"),
    (lambda: jq.FluidQueue(LINK.traffic, 0), "FluidQueue.capacity", "out of range"),
    (lambda: jq.FluidQueue(LINK.traffic, 1, -1), "FluidQueue.buffer", "negative"),
    (lambda: jq.Zeta(alpha=0.95), "Zeta.alpha", "infinite mean"),
    (lambda: jq.Tail([1, -2]), "Tail.level[1]", "negative"),
    (lambda: jq.Tail([[1, 2]]), "Tail.level[0]", "not a single number"),
    (lambda: jq.Delay([]), "Delay.time", "empty"),
    (lambda: jq.LindleyQueue(ONE, 2), "LindleyQueue.drain", "not a distribution"),
    (lambda: jq.dimension(LINK, jq.Tail([1, 2]), 0.1), "measure", "array of levels"),
    (lambda: jq.simulate(jq.LindleyQueue(ONE, ONE, 1), jq.Loss(), paths=1, horizon=2.5), "horizon", "whole number"),
    (lambda: jq.Trace([0, 2, 1], [1, 1, 1]), "Trace.times[2]", "before"),
    (lambda: jq.Trace([0, 1], [1, 1]) + jq.Constant(1), "traffic", "alone"),
    (lambda: jq.estimate(LINK, jq.Loss), "measure", "not a measure"),
    (lambda: jq.estimate(LINK.traffic, jq.Loss()), "queue", "not a queue"),
    (lambda: jq.estimate(jq.FluidQueue(LINK.traffic, 5), jq.Loss()), "buffer", "infinite"),
    (lambda: jq.estimate(LINK, jq.Loss(), rel_error=0), "rel_error", "out of range"),
    (lambda: jq.estimate(LINK, jq.Loss(), seed=-1), "seed", "out of range"),
    (lambda: jq.estimate(LINK, jq.Loss(), method="plane"), "method", "not known"),
    (lambda: jq.estimate(jax.tree.map(lambda x: -x, LINK), jq.Loss()), "Pareto.alpha", "negative"),
    (lambda: jq.exact(jax.tree.map(lambda x: -x, LINK), jq.Loss()), "Pareto.alpha", "negative"),
    (
        lambda: jq.exact(jq.LindleyQueue(jax.tree.map(lambda x: -x, ONE), ONE), jq.Tail(1)),
        "Exponential.mean",
        "negative",
    ),
    (
        lambda: jax.jit(lambda mean: jq.exact(jq.LindleyQueue(jq.Exponential(mean=mean), ONE), jq.Tail(1)))(0.5),
        "LindleyQueue",
        "traced",
    ),
    (lambda: jq.sample_path(jq.FluidQueue(pareto_sources(count=50_000), 6e3, 1), horizon=1), "traffic", "35,000"),
    (lambda: jax.jit(lambda link: jq.estimate(link, jq.Loss()))(LINK), "FluidQueue", "traced"),
    (lambda: jq.dimension(LINK, jq.Loss(), 1.5), "target", "out of range"),
    (lambda: jq.dimension(LINK, jq.Loss(), 1e-3, vary="bufer"), "vary", "not known"),
    (lambda: jq.simulate(LINK, jq.Loss(), paths=0, horizon=1), "paths", "out of range"),
    (lambda: jq.sample_path(LINK, horizon=math.inf), "horizon", "not finite"),
]


@pytest.mark.parametrize(("call", "field", "cause"), BAD, ids=[f"{field}: {cause}" for _, field, cause in BAD])
def test_bad_input_names_the_field_the_cause_and_a_remedy(call, field, cause):
    with pytest.raises(jq.InputError) as caught:
        call()
    assert caught.value.field == field
    assert cause in caught.value.cause
    assert caught.value.remedy in str(caught.value)


def test_distribution_parameters_are_keyword_only():
    with pytest.raises(TypeError):
        jq.Pareto(1.5, 1)


def test_models_are_immutable():
    with pytest.raises(AttributeError):
        LINK.capacity = 6


def test_traffic_adds():
    parts = [pareto_sources(), jq.Constant(1), pareto_sources(rate=3)]
    assert sum(parts) == parts[0] + (parts[1] + parts[2]) == jq.FluidQueue(parts, 1).traffic
    assert sum(parts).peak_rate == 51


def test_every_export_resolves():
    assert all(getattr(jq, name).__name__ == name for name in jq.__all__)


@pytest.mark.slow
def test_using_jaxq_changes_no_jax_setting():
    program = """
import jax
before = dict(jax.config.values)
import jaxq as jq
from jaxq import *
jq.estimate(jq.FluidQueue(jq.Constant(2), 1, 1), jq.Loss())
assert before.items() <= jax.config.values.items()
assert jax.numpy.ones(1).dtype == "float32"
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.slow
def test_the_callers_precision_changes_no_answer():
    link = jq.FluidQueue(jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), 2, 10), 5, 100)
    answers = []
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            formula = jq.asymptotic(link, jq.Loss())
            assert formula.dtype == ("float64" if is_double else "float32")
            answers.append([jq.estimate(link, jq.Loss()).value, float(formula)])
    assert answers[0] == pytest.approx(answers[1], rel=1e-6)


@pytest.mark.parametrize(
    ("on", "off", "field"), [(1e-30, 1, "traffic.on.mean"), (1, 1e30, "traffic.off.mean"), (1, 1e-14, "OnOff.off")]
)
def test_scales_that_the_kernels_cannot_hold_are_refused(on, off, field):
    link = jq.FluidQueue(jq.OnOff(jq.Exponential(mean=on), jq.Exponential(mean=off), 2), 1, 1)
    with pytest.raises(jq.InputError) as refusal:
        jq.estimate(link, jq.Loss(), method="sampling")
    assert refusal.value.field == field


class Unknown(Traffic):
    mean_rate, peak_rate = property(lambda _: 1.0), property(lambda _: 9.0)


@pytest.mark.parametrize(
    "verb",
    [
        jq.estimate,
        functools.partial(jq.simulate, paths=8, horizon=9),
        functools.partial(jq.asymptotic, method="many_sources"),
    ],
)
def test_traffic_of_an_unknown_kind_is_not_dropped(verb):
    with pytest.raises(jq.InputError, match="Unknown"):
        verb(jq.FluidQueue(pareto_sources() + Unknown(), 5, 100), jq.Loss())
