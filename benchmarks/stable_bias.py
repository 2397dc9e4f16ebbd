"""Measures the bias of replacing small stable jumps by noise, at a cutoff far coarser than `estimate` would use."""

from unittest import mock

import jaxq as jq
from jaxq.estimation import driver as estimator
from jaxq.estimation.sources.jump_diffusion import BOUNDARY_BIAS

SHARE = 1 / 8
QUESTIONS = {
    "loss rate, buffer 5": lambda alpha: (jq.FluidQueue(jq.Stable(alpha, 1), 1, 5), jq.LossRate()),
    "tail at 1, buffer 5, little drift": lambda alpha: (jq.FluidQueue(jq.Stable(alpha, 1), 0.05, 5), jq.Tail(1)),
    "tail at 5, buffer 50": lambda alpha: (jq.FluidQueue(jq.Stable(alpha, 1), 2, 50), jq.Tail(5)),
    "tail at 0.5, jumps down only": lambda alpha: (jq.FluidQueue(jq.Stable(alpha, -1), 2), jq.Tail(0.5)),
}


def cutoff(queue, barriers, *_):
    return SHARE * min(barriers.level, barriers.depth or barriers.level)


if __name__ == "__main__":
    print(f"Cutoff: {SHARE} of the distance to a boundary. The bias allowed for is {BOUNDARY_BIAS * SHARE:.1%}.\n")
    print("| Question | alpha | Error | Standard error |\n|---|---|---|---|")
    with mock.patch.multiple(estimator, _STABLE_BIAS=1e-9, stable_cutoff=cutoff):
        for name, question in QUESTIONS.items():
            for alpha in (1.3, 1.5, 1.9):
                truth, found = (
                    jq.exact(*question(alpha)).value,
                    jq.estimate(*question(alpha), rel_error=0.01, method="sampling"),
                )
                print(
                    f"| {name} | {alpha} | {found.value / truth - 1:+.1%} | {found.std_error / truth:.1%} |", flush=True
                )
