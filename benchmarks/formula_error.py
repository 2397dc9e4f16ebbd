"""Prints the table of formula errors in docs/formulas.md."""

import warnings

import jaxq as jq


def sources(count, on, off_mean, rate):
    return jq.OnOff(on, jq.Exponential(mean=off_mean), rate, count)


EXAMPLE_1 = sources(10, jq.Pareto(alpha=1.3, minimum=1), 1 / 0.012, 2)
CASES = [
    ("10 × Pareto(1.3), rate 2, off 83.3", EXAMPLE_1, 5, 1000),
    ("the same", EXAMPLE_1, 6.68, 1000),
    ("10 × Pareto(2.5), rate 2, off 10", sources(10, jq.Pareto(alpha=2.5, minimum=1), 10, 2), 6.2, 20),
    ("200 × Pareto(1.5), rate 1, off 12", sources(200, jq.Pareto(alpha=1.5, minimum=1), 12, 1), 55.3, 100),
    ("20 × Weibull(0.5), rate 1, off 8", sources(20, jq.Weibull(shape=0.5, scale=1), 8, 1), 7.5, 50),
]

METHODS = ("large_buffer", "smooth", "many_sources")

if __name__ == "__main__":
    warnings.simplefilter("ignore", jq.AssumptionWarning)
    print("| Sources | Capacity | Buffer |", *(f'`"{name}"` |' for name in METHODS), "True |\n" + "|---" * 7 + "|")
    for name, traffic, capacity, buffer in CASES:
        link = jq.FluidQueue(traffic, capacity, buffer)
        values = [jq.asymptotic(link, jq.Loss(), method=method) for method in METHODS]
        values.append(jq.estimate(link, jq.Loss(), rel_error=0.02).value)
        print(f"| {name} | {capacity} | {buffer} |", " | ".join(f"{value:.1e}" for value in values), "|")
