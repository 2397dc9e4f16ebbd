"""How good fitted models are.

`python benchmarks/fits.py [seeds]` counts how often 95% intervals hold the parameters of known models.
`python benchmarks/fits.py FILE SIZE_COLUMN BUFFER ...` sets a trace's model beside replay and a Poisson model.
"""

import collections
import sys

import numpy as np

import jaxq as jq

BINS, FIRST_SEED = 8000, 1000


def series(traffic, seed):
    """By the forward kernel, which shares no code with the fit's own paths."""
    path = jq.sample_path(jq.FluidQueue(traffic, 1, 0), horizon=BINS, seed=seed)
    total = np.append(0, np.cumsum(path.rate[:-1] * np.diff(path.time)))
    work = np.diff(np.interp(np.arange(BINS + 1), path.time, total)).clip(0)
    return jq.Trace(np.arange(BINS), work, np.ones(BINS))


def flows(seed):
    truth = {"traffic.arrival_rate": 0.5, "traffic.rate": 2, "traffic.duration.alpha": 1.6, "hurst": 0.7}
    return series(jq.Flows(0.5, jq.Pareto(alpha=1.6, minimum=2), 2), seed), truth | {"traffic.duration.minimum": 2}


def on_off(seed):
    truth = {"traffic.count": 4, "traffic.rate": 2, "traffic.on.alpha": 1.8, "traffic.off.mean": 6, "hurst": 0.6}
    return series(jq.OnOff(jq.Pareto(alpha=1.8, minimum=2), jq.Exponential(mean=6), 2, 4), seed), truth


def poisson(seed):
    rng = np.random.default_rng(seed)
    trace = jq.Trace(np.cumsum(rng.exponential(0.5, BINS)), rng.pareto(3, BINS))
    return trace, {"traffic.arrival_rate": 2, "shape": 1 / 3, "hurst": 0.5}


def spliced_samples(seed):
    rng = np.random.default_rng(seed)
    return np.append(rng.uniform(0, 10, 4000), 10 * (1 + rng.pareto(1.5, 1000))), {"exponent": 1.5}


def burr_samples(seed):
    """Their tail is a power only in the limit."""
    return np.random.default_rng(seed).pareto(1, 5000) ** 0.5, {"exponent": 2}


def coverage(seeds):
    everything = []
    print("| Model | Fits | Right family | Intervals that hold the truth |\n|---|---|---|---|")
    for case in (spliced_samples, burr_samples, poisson, flows, on_off):
        held, count = collections.defaultdict(list), seeds * (10 if "samples" in case.__name__ else 1)
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            data, truth = case(seed)
            found = jq.fit(data, seed=seed).parameters
            held["right"].append(set(truth) <= set(found))
            for name in truth.keys() & found.keys():
                held[name].append(found[name].low <= truth[name] <= found[name].high)
        right = sum(held.pop("right"))
        everything += [own for values in held.values() for own in values] * ("samples" not in case.__name__)
        cells = ", ".join(
            f"{name.removeprefix('traffic.')} {sum(own)}/{len(own)}" for name, own in sorted(held.items())
        )
        print(f"| {case.__name__.replace('_', ' ')} | {count} | {right} | {cells} |", flush=True)
    print(f"For traffic, {sum(everything)} of {len(everything)} intervals hold the truth: {np.mean(everything):.1%}")


def against_replay(file, size_column, *buffers):
    trace = jq.read_trace(file, size_column=size_column)
    print(found := jq.fit(trace))
    # Poisson arrivals need barely more than the mean rate, where a long replay is much quicker than `estimate`.
    rng, count = np.random.default_rng(0), 2_000_000
    gaps = rng.exponential(trace.duration / len(trace.sizes), count)
    arrivals = jq.Trace(np.cumsum(gaps), rng.choice(trace.sizes, count))
    print("| Buffer | Loss | Replay | Fitted model | Poisson model |\n|---|---|---|---|---|")
    for buffer in map(float, buffers):
        for loss in (1e-2, 1e-3):
            replay, *others = (
                jq.dimension(jq.FluidQueue(traffic, 1, buffer), jq.Loss(), loss, tolerance=0.04).queue.capacity
                for traffic in (trace, found.model, arrivals)
            )
            ratios = " | ".join(f"{other / replay:.2f}" for other in others)
            print(f"| {buffer:,.0f} | {loss:g} | {replay:,.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        against_replay(*sys.argv[1:])
    else:
        coverage(int(sys.argv[1]) if sys.argv[1:] else 10)
