"""Every exported kind, through every verb, is served or is refused with the name of what works.

A verb counts as serving once it reaches compiled code. Other tests check the numbers.
"""

import inspect
import itertools
import math
import re

import pytest
from helpers import CELLS, CYCLE, JOBS, pareto_flows, pareto_sources

import jaxq as jq
from jaxq.dimensioning import by_formula
from jaxq.dimensioning.surrogate import roots
from jaxq.estimation.pools import runner, spec
from jaxq.kernels import loop
from jaxq.kernels.pools import forward as pool_forward
from jaxq.kernels.queues import forward, lindley
from jaxq.model import Measure, Queue, Traffic
from jaxq.sensitivities import formula


class Cycle(jq.SemiMarkov):
    def phases(self):
        return [(3, jq.Pareto(alpha=1.5, minimum=1)), (1, jq.Exponential(mean=2)), (0, jq.Exponential(mean=20))]


ONE = jq.Exponential(mean=1)
LAWS = [
    *(jq.Pareto(alpha=1.5, minimum=1), jq.Lomax(alpha=2, scale=1), jq.Weibull(shape=0.5, scale=1), ONE),
    *(jq.LogNormal(mu=0, sigma=1), jq.Gamma(shape=2, scale=1), jq.Deterministic(value=1), jq.Geometric(mean=2)),
    *(jq.Zeta(alpha=2), jq.DiscretePareto(alpha=2), jq.Empirical(values=[1, 2]), jq.Scaled(base=ONE, factor=2)),
    *(jq.GeneralizedPareto(shape=0.3, scale=1), jq.Capped(base=ONE, cap=3), jq.Mixture(weights=[1], components=[ONE])),
]
TRAFFIC = [pareto_sources(), pareto_flows(), CYCLE, CELLS, JOBS, jq.Brownian(0.5), jq.Stable(1.5, 1, 0.1, 0.5), Cycle()]
TRAFFIC += [jq.Constant(1), jq.Trace([0, 1, 2], [1, 2, 1], [1, 1, 1])]
MEASURES = [jq.Loss(), jq.LossRate(), jq.Full(1), jq.Tail(20), jq.Delay(5), jq.Tail(20, at=10)]
MEASURES += [jq.Wait(5), jq.Response(20)]
QUEUES = {
    jq.FluidQueue: lambda traffic, rate, buffer: jq.FluidQueue(traffic, rate, buffer),
    jq.SlottedQueue: lambda traffic, rate, buffer: jq.SlottedQueue(traffic, rate, buffer),
    jq.TandemQueue: lambda traffic, rate, _: jq.TandemQueue(traffic, [2 * rate, rate]),
    jq.LindleyQueue: lambda law, rate, buffer: jq.LindleyQueue(law, jq.Exponential(mean=rate), buffer),
    jq.ServerPool: lambda law, rate, buffer: jq.ServerPool(2 / rate, law, 2, buffer),
}
VARIANTS = {
    "outages": lambda traffic, rate, buffer: jq.FluidQueue(
        traffic, jq.MarkovFluid(CYCLE.generator, [rate, 0, rate, 3 * rate]), buffer
    ),
    "whole drops": lambda traffic, rate, buffer: jq.FluidQueue(traffic, rate, buffer, "whole"),
    "a log": lambda log, rate, buffer: jq.ServerPool(log, None, 2, buffer, speed=rate),
}
VERBS = {
    "estimate": jq.estimate,
    "simulate": lambda queue, measure: jq.simulate(queue, measure, paths=64, horizon=10),
    "sample_path": lambda queue, _: jq.sample_path(queue, horizon=10),
    "exact": jq.exact,
    "asymptotic": jq.asymptotic,
    "bounds": jq.bounds,
    "decay_exponent": lambda queue, _: jq.decay_exponent(queue),
    "regime": lambda queue, _: jq.regime(queue),
    "dimension": lambda *question: jq.dimension(*question, 0.1, extrapolate=False),
    "dimension_by_formula": lambda *question: jq.dimension_by_formula(*question, 0.1),
    "frontier": lambda *question: jq.frontier(*question, 0.1, at=[5]),
    "sensitivity": jq.sensitivity,
    "estimator": jq.estimator,
}
WHAT_WORKS = re.compile(
    "|".join(
        [*VERBS, *(name for name in jq.__all__ if name[0].isupper()), "Ask about", "Leave it", 'Use against="level"']
    )
)


class Served(Exception):
    """The verb took the question, and went as far as its compiled code."""


def serve(*_, **__):
    raise Served


def exported(base):
    return {own for name in jq.__all__ if inspect.isclass(own := getattr(jq, name)) and issubclass(own, base)}


def test_the_lists_here_have_every_exported_kind():
    assert exported(jq.Distribution) - set(map(type, LAWS)) == {jq.Distribution}
    assert exported(Traffic) - set(map(type, TRAFFIC)) == {jq.SemiMarkov}
    assert (exported(Measure), exported(Queue)) == (set(map(type, MEASURES)), set(QUEUES))


@pytest.fixture
def up_to_the_kernels(monkeypatch):
    entries = [(loop, "start"), (forward, "start"), (lindley, "advance"), (lindley, "logged"), (roots, "log_formula")]
    entries += [(spec, "longest_stretch"), (runner, "fates_of"), (pool_forward, "advance")]
    for module, name in [*entries, (by_formula, "_solved"), (formula, "_value_and_gradient")]:
        monkeypatch.setattr(module, name, serve)


def cases():
    for kind in QUEUES:
        for part in {jq.LindleyQueue: LAWS, jq.ServerPool: LAWS[2:4]}.get(kind, TRAFFIC):
            is_quick = kind is jq.FluidQueue and part._kind in (jq.OnOff, jq.Constant, jq.Trace, jq.Brownian)
            marks = [pytest.mark.slow] * (not is_quick)
            yield pytest.param(kind, part, marks=marks, id=f"{kind.__name__} {type(part).__name__}")
    log = jq.Trace([0, 1, 2], [1, 2, 1])
    for name, part in (("outages", TRAFFIC[0]), ("whole drops", JOBS), ("whole drops", log), ("a log", log)):
        yield pytest.param(name, part, marks=pytest.mark.slow, id=f"{name} {type(part).__name__}")


@pytest.mark.filterwarnings("ignore::jaxq.AssumptionWarning")
@pytest.mark.parametrize(("kind", "part"), list(cases()))
def test_each_verb_serves_it_or_names_what_works(kind, part, up_to_the_kernels):
    rate, served = 1.5 * float(part.mean if isinstance(part, jq.Distribution) else part.mean_rate), set()
    for measure, (name, verb) in itertools.product(MEASURES, VERBS.items()):
        try:
            verb((QUEUES | VARIANTS)[kind](part, rate, math.inf if measure._is_strict else 20), measure)
        except Served:
            pass
        except jq.InputError as error:
            if not WHAT_WORKS.search(error.remedy):
                pytest.fail(f"{name} of {measure} names nothing that works: {error}")
            continue
        served.add(name)
    assert not served or {"estimate", "dimension", "frontier"} <= served


class Unknown(Queue):
    capacity, buffer, mean_rate = property(lambda _: 2.0), property(lambda _: 9.0), property(lambda _: 1.0)
    _resized, _stays_empty = (lambda self, *_: self), (lambda _: False)


@pytest.mark.parametrize("name", ["estimate", "simulate", "exact", "asymptotic", "bounds", "dimension"])
def test_a_queue_that_no_layer_registers_is_refused(name):
    with pytest.raises(jq.InputError, match="Unknown"):
        VERBS[name](Unknown(), jq.Loss())
