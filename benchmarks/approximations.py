"""The bias of the approximate estimators as `estimate` sets them for ±5%, measured with many more paths."""

import argparse
import math

import jax
from models import pareto

import jaxq as jq
from jaxq.estimation.driver import Driver
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.methods.stopping import StoppingRule
from jaxq.estimation.run import Run


def exponential(mean):
    return jq.Exponential(mean=mean)


FLOWS, SOURCES = jq.Flows(150, exponential(1), 1), jq.OnOff(exponential(1), exponential(2), 1, 400)
HEAVY = jq.OnOff(pareto(1.5), jq.Weibull(shape=0.6, scale=10), 1, 300)
MICE = jq.Flows(400, jq.LogNormal(mu=-2, sigma=1), 1) + jq.Flows(1, pareto(1.4), 6)
GRID = {
    "Flows, loss": (jq.FluidQueue(FLOWS, 200.5, 15), jq.Loss()),
    "Flows, full": (jq.FluidQueue(FLOWS, 200, 15), jq.Full()),
    "Flows, long climb": (jq.FluidQueue(FLOWS, 170.5, 150), jq.Loss()),
    "Flows, long climb, full": (jq.FluidQueue(FLOWS, 170.5, 150), jq.Full()),
    "Flows, no buffer": (jq.FluidQueue(FLOWS, 220.5, 0), jq.Loss()),
    "Flows, overloaded": (jq.FluidQueue(FLOWS, 145.5, 3), jq.Loss()),
    "Sources, tail": (jq.FluidQueue(SOURCES, 170.5), jq.Tail(20)),
    "Sources, busy": (jq.FluidQueue(SOURCES, 170.5), jq.Tail(0)),
    "Sources, near the top": (jq.FluidQueue(SOURCES, 170.5, 22), jq.Tail(20)),
    "Pareto flows": (jq.FluidQueue(jq.Flows(20, pareto(1.3), 1), 125.5, 20), jq.Loss()),
    "Fixed flows": (jq.FluidQueue(jq.Flows(100, jq.Deterministic(value=1), 1), 135.5, 10), jq.Loss()),
    "Pareto and Weibull periods": (jq.FluidQueue(HEAVY, 80.5, 20), jq.Loss()),
    "Pareto flows, long climb": (jq.FluidQueue(jq.Flows(20, pareto(1.5), 1), 80.5, 400), jq.Loss()),
    "A few elephants": (jq.FluidQueue(FLOWS + jq.Flows(0.03, pareto(1.4), 40), 320.5, 40), jq.Loss()),
    "Flows beside packets": (jq.FluidQueue(FLOWS + jq.CompoundPoisson(3000, exponential(0.001)), 195.5, 15), jq.Loss()),
    "Mice and elephants": (jq.FluidQueue(MICE, 180.5, 20), jq.Loss()),
}


PACKETS = jq.Mixture(weights=[0.5, 0.5], components=[jq.Deterministic(value=60), jq.Deterministic(value=1500)])
TIMEOUTS, SIZES = jq.Capped(base=jq.Pareto(alpha=1.3, minimum=3 / 13), cap=300), jq.Lomax(alpha=2.5, scale=1.5)
BESIDE = jq.CompoundPoisson(2000, exponential(0.001)) + jq.OnOff(pareto(1.5), exponential(30), 1, 5)
NOISE = {
    "Packets at 99.9%": (jq.FluidQueue(jq.CompoundPoisson(0.999 / 780, PACKETS), 1, 3e6), jq.Loss()),
    "Lomax packets at 99%, loss": (jq.FluidQueue(jq.CompoundPoisson(0.99, SIZES), 1, 5000), jq.Loss()),
    "Lomax jobs at 95%": (jq.LindleyQueue(SIZES, exponential(1 / 0.95)), jq.Tail(5000)),
    "Timeouts at 90%": (jq.LindleyQueue(TIMEOUTS, exponential(0.99)), jq.Tail(5000)),
    "Log-normal jobs at 98%": (jq.LindleyQueue(jq.LogNormal(mu=-1.125, sigma=1.5), exponential(1.02)), jq.Tail(3000)),
    "Log-normal jobs at 99%": (jq.LindleyQueue(jq.LogNormal(mu=-0.5, sigma=1), exponential(1.01)), jq.Tail(2000)),
    "M/M/1 at 99.9%": (jq.LindleyQueue(exponential(0.999), exponential(1)), jq.Tail(5000)),
    "Packets beside bursts": (jq.FluidQueue(BESIDE, 3.5, 4), jq.Loss()),
}


def truth_of(queue, measure, error):
    try:
        return jq.exact(queue, measure)
    except jq.InputError:
        return jq.estimate(queue, measure, method="hazard_twist", rel_error=2 * error, max_seconds=math.inf)


def line(name, queue, measure, method, error):
    truth, run = truth_of(queue, measure, error), Run((1,), math.inf)
    with jax.enable_x64(True):
        (driver := Driver(method))(queue, measure, StoppingRule(0.05, 0.95), run)
        plan, moments = driver.plan, driver.plan.accumulator()
        while moments.total.relative_error > error:
            for (hits,) in sample(plan.problem, plan.problem.all_barriers, plan.proposal, 16, run):
                moments = moments.add(hits)
    noise = math.hypot(moments.relative_error, truth.std_error / truth.value)
    figures = f"{moments.total.mean / truth.value - 1:+.1%} ± {noise:.1%} | {plan.task.rule.bias:.1%}"
    return f"| {name} | `{method}` | {truth.value:.0e} | `{truth.method}` | {figures} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the cases that have one of these in their name or method")
    parser.add_argument("--error", type=float, default=0.005, help="the relative standard error of each run")
    options = parser.parse_args()
    print("| Case | Method | Answer | From | Bias, with its standard error | Allowed for |\n" + "|---" * 6 + "|")
    for method, cases in (("time_grid", GRID), ("jump_diffusion", NOISE)):
        for name, question in cases.items():
            if not options.words or any(word in f"{name} {method}" for word in options.words):
                print(line(name, *question, method, options.error), flush=True)
