"""Seconds to ±5% for a case of each kind, once compiled, and the variance of one path in the deep tail."""

import statistics

from harness import Row
from models import CAPPED, mg1, pareto, sources

import jaxq as jq

PARETO, CROWD = sources(10, 2, 2.5, 10), sources(200, 1, 1.5, 12)
WEIBULL = jq.OnOff(jq.Weibull(shape=0.5, scale=1), jq.Exponential(mean=8), 1, 20)
CASES = {
    "Example 1 next to a critical rate": (jq.FluidQueue(sources(10, 2, 1.3, 1 / 0.012), 6.68, 1000), jq.Loss()),
    "200 sources": (jq.FluidQueue(CROWD, 55.3, 100), jq.Loss()),
    "Weibull periods": (jq.FluidQueue(WEIBULL, 7.5, 200), jq.Loss()),
    "Flows, infinite buffer": (jq.FluidQueue(jq.Flows(1, pareto(1.8), 1), 4.5), jq.Tail(40)),
    "M/G/1, Lomax(5)": (mg1(jq.Lomax(alpha=5, scale=4), 1 / 1.2), jq.Tail(10_000)),
    "Capped arrivals": (CAPPED, jq.Tail(750)),
    "Brownian tandem": (jq.TandemQueue(jq.Brownian(), [1.5, 1]), jq.Tail(8)),
}
DEEP = {
    "10 sources, Pareto(2.5), buffer 3,000": jq.FluidQueue(PARETO, 6.2, 3000),
    "200 sources, Pareto(1.5), buffer 1,000": jq.FluidQueue(CROWD, 55.3, 1000),
}


def rows():
    for name, question in CASES.items():
        runs = [jq.estimate(*question, seed=seed, method="sampling") for seed in range(3)]
        seconds = statistics.median(run.seconds for run in runs)
        yield Row(f"{name}, {runs[0].value:.0e}: seconds to ±5%", seconds, "a guide", 10, 10 / seconds)
    for name, link in DEEP.items():
        runs = [jq.estimate(link, jq.Loss(), seed=seed, method="sampling") for seed in range(20, 30)]
        worst = max(run.paths * (run.std_error / run.value) ** 2 for run in runs)
        yield Row(f"{name}, {runs[0].value:.0e}: variance over the squared answer", worst, "the aim", 50, 50 / worst, 1)
