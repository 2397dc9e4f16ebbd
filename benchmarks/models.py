"""Models that several benchmarks use."""

import jaxq as jq

ONE = jq.Deterministic(value=1)
CYCLE = jq.MarkovFluid([[-1, 1, 0, 0], [0, -2, 2, 0], [0, 0, -3, 3], [1.5, 0, 0.5, -2]], [0, 5, 2, 1])
CELLS = jq.DBMAP(
    [
        [[0, 0.8, 0], [0, 0, 0.1], [0.5, 0, 0]],
        [[0, 0.15, 0], [0, 0, 0.1], [0.3, 0, 0.1]],
        [[0, 0, 0], [0, 0, 0], [0, 0, 0]],
        [[0.05, 0, 0], [0, 0.2, 0.6], [0, 0.1, 0]],
    ]
)


def pareto(alpha):
    return jq.Pareto(alpha=alpha, minimum=1)


def sources(count, rate, alpha, off_mean):
    return jq.OnOff(pareto(alpha), jq.Exponential(mean=off_mean), rate, count)


def mg1(work, load):
    return jq.LindleyQueue(work, jq.Exponential(mean=float(work.mean) / load))


def sparse(law, share):
    return jq.Mixture(weights=[1 - share, share], components=[jq.Deterministic(value=0), law])


CAPPED = jq.LindleyQueue(jq.Capped(base=sparse(jq.Zeta(alpha=2.8), 0.3), cap=300), ONE)
