"""Example 10.3.5 of Jelenković (2000): the loss of a finite buffer is that of one large arrival."""

import numpy as np
from curves import plot

import jaxq as jq

work = jq.Mixture(weights=[0.5, 0.5], components=[jq.Deterministic(value=0), jq.Zeta(alpha=3)])
buffers = np.array([10, 30, 100, 300, 700])
queues = [jq.LindleyQueue(work, jq.Deterministic(value=2), buffer) for buffer in buffers]

exact = [jq.exact(queue, jq.LossRate()).value for queue in queues]
formula = [jq.asymptotic(queue, jq.LossRate()) for queue in queues]
estimates = [jq.estimate(queue, jq.LossRate(), method="sampling") for queue in queues]
print(f"Buffer 700: exact {exact[-1]:.4g}, asymptotic {formula[-1]:.4g}, estimate {estimates[-1]}")

plot(
    "finite_buffer",
    "Loss rate of a finite buffer",
    "buffer",
    "work lost per step",
    exact=(buffers, exact),
    formula=(buffers, formula),
    estimate=(buffers, *np.array([(each.value, each.low, each.high) for each in estimates]).T),
    log_x=True,
)
