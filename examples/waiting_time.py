"""How often may jobs arrive if only one in a thousand is to wait more than 100 seconds?

Service times have a power tail and a mean of 1 s. Arrivals are more regular than Poisson, so no exact answer exists.
"""

import numpy as np
from curves import plot

import jaxq as jq

server = jq.LindleyQueue(work=jq.Lomax(alpha=2.5, scale=1.5), drain=jq.Gamma(shape=2, scale=0.8))
design = jq.dimension(server, jq.Tail(100), 1e-3, tolerance=0.05)
print(
    f"One job every {design.queue.capacity:.2f} s, a utilisation of {design.queue.utilisation:.0%}: {design.estimate}"
)

waits = np.geomspace(3, 300, 5)
answer = jq.estimate(design.queue, jq.Tail(waits), method="sampling")
plot(
    "waiting_time",
    "A waiting-time objective",
    "wait x in seconds",
    "P(wait > x)",
    formula=(waits, jq.asymptotic(design.queue, jq.Tail(waits))),
    estimate=(waits, answer.value, answer.low, answer.high),
    target=(100, 1e-3),
    log_x=True,
)
