"""How often 95% intervals hold the answer of `exact`: `python benchmarks/calibration.py [seeds] [word ...]`."""

import sys

import numpy as np

import jaxq as jq


def mg1(work, load):
    return jq.LindleyQueue(work, jq.Exponential(mean=float(work.mean) / load))


def one_source(alpha, off_mean, buffer=np.inf):
    source = jq.OnOff(jq.Lomax(alpha=alpha, scale=1), jq.Exponential(mean=off_mean), rate=3)
    return jq.FluidQueue(source, 1.5, buffer)


def sparse(law, share):
    return jq.Mixture(weights=[1 - share, share], components=[jq.Deterministic(value=0), law])


ONE = jq.Deterministic(value=1)
CAPPED = jq.LindleyQueue(jq.Capped(base=sparse(jq.Zeta(alpha=2.8), 0.3), cap=300), ONE)
COUNTS = jq.LindleyQueue(jq.DiscretePareto(alpha=1.2), jq.Deterministic(value=8))
CASES = [
    ("M/G/1, Lomax(1.05), level 1e20", mg1(jq.Lomax(alpha=1.05, scale=1), 0.5), jq.Tail(1e20), "auto"),
    ("M/G/1, Lomax(12), one term or many", mg1(jq.Lomax(alpha=12, scale=11), 0.9), jq.Tail(280), "auto"),
    ("M/G/1, Weibull(0.8)", mg1(jq.Weibull(shape=0.8, scale=1), 0.7), jq.Tail(150), "auto"),
    ("M/G/1, Weibull(0.5), load 0.98", mg1(jq.Weibull(shape=0.5, scale=1), 0.98), jq.Tail(6000), "auto"),
    ("M/G/1, Gamma(3), load 0.9", mg1(jq.Gamma(shape=3, scale=1), 0.9), jq.Tail(600), "auto"),
    ("M/D/1, load 0.2", mg1(ONE, 0.2), jq.Tail(12.5), "auto"),
    ("M/G/1, Lomax(1.3)", mg1(jq.Lomax(alpha=1.3, scale=1), 0.7), jq.Tail(300), "hazard_twist"),
    ("M/G/1, Lomax(12), one term or many", mg1(jq.Lomax(alpha=12, scale=11), 0.9), jq.Tail(280), "hazard_twist"),
    ("Lattice, power tail 1.2", COUNTS, jq.Tail(2000), "auto"),
    ("Lattice, capped, just past one cap", CAPPED, jq.Tail(310), "auto"),
    ("Lattice, capped, three arrivals", CAPPED, jq.Tail(750), "auto"),
    ("Lattice, capped, loss", jq.LindleyQueue(CAPPED.work, ONE, 500), jq.Loss(), "auto"),
    ("One source, Lomax(1.3)", one_source(1.3, 20), jq.Tail(100), "hazard_twist"),
    ("One source, Lomax(1.3), finite buffer", one_source(1.3, 20, 5000), jq.Tail(100), "auto"),
    ("One source, Lomax(4), loss", one_source(4, 1, 3000), jq.Loss(), "auto"),
]

if __name__ == "__main__":
    seeds, words = int(sys.argv[1]) if sys.argv[1:] else 40, sys.argv[2:]
    print("| Case | Method | Exact | Covered | Mean error | Worst, in half-widths |\n|---|---|---|---|---|---|")
    for name, queue, measure, method in CASES:
        if words and not any(word in name for word in words):
            continue
        truth = jq.exact(queue, measure).value
        runs = [jq.estimate(queue, measure, method=method, seed=seed) for seed in range(seeds)]
        errors = np.array([(run.value - truth) / ((run.high - run.low) / 2) for run in runs])
        bias = np.mean([run.value for run in runs]) / truth - 1
        unreliable = sum(not run.reliable for run in runs)
        covered = f"{np.sum(np.abs(errors) <= 1)} of {seeds}" + f", {unreliable} not reliable" * bool(unreliable)
        figures = f"{truth:.1e} | {covered} | {bias:+.1%} | {np.abs(errors).max():.1f}"
        print(f"| {name} | {runs[0].method.replace('_', ' ')} | {figures} |", flush=True)
