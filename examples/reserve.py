"""How much reserve keeps an insurer's probability of ruin below 1e-6?

Claims arrive at random, average 1 and have a power tail. Premiums are 20% above the expected claims, so the premium
earned between two claims is exponential with mean 1.2. Ruin from a reserve x is the event Q > x.
"""

import numpy as np
from curves import plot

import jaxq as jq

insurer = jq.LindleyQueue(work=jq.Lomax(alpha=5, scale=4), drain=jq.Exponential(mean=1.2))
design = jq.dimension(insurer, jq.Tail(0), 1e-6, vary="level")
print(f"A reserve of {design.measure.level:.0f} mean claims gives a probability of ruin of {design.estimate}")

reserves = np.geomspace(10, 10_000, 40)
answer = jq.estimate(insurer, jq.Tail(reserves[::3]), method="sampling")
plot(
    "reserve",
    "An insurer's reserve",
    "reserve, in mean claims",
    "probability of ruin",
    exact=(reserves, jq.exact(insurer, jq.Tail(reserves)).value),
    formula=(reserves, jq.asymptotic(insurer, jq.Tail(reserves))),
    estimate=(reserves[::3], answer.value, answer.low, answer.high),
    target=(design.measure.level, 1e-6),
    log_x=True,
)
