"""How much downstream buffer a slower first link saves, for an overflow probability of 1e-9.

Above the critical rate the first link is nearly transparent. Below it, it shapes the traffic.
"""

import numpy as np
from curves import plot
from scipy import optimize

import jaxq as jq

TARGET = 1e-9
jobs = jq.CompoundPoisson(arrival_rate=0.5, size=jq.Exponential(mean=1))


def buffer(queue):
    def miss(level):
        return np.log(jq.exact(queue, jq.Tail(level)).value / TARGET)

    # The bound e^(−θx) gives a level that is surely enough.
    enough = -np.log(TARGET) / (float(jq.regime(queue).decay_rate) if isinstance(queue, jq.TandemQueue) else 0.5)
    return optimize.brentq(miss, enough / 3, enough, rtol=1e-3)


first = np.array([1.1, 1.25, 1.5, 1.75, 2, 2.5, 3, 4])
needed = np.array([buffer(jq.TandemQueue(jobs, [capacity, 1])) for capacity in first])
unshaped, critical = buffer(jq.FluidQueue(jobs, 1)), float(jq.regime(jq.TandemQueue(jobs, [2, 1])).critical_rate)
print(f"The critical rate is {critical:.3g}. With no first link the buffer is {unshaped:.1f}.")
for capacity, level in zip(first, needed, strict=True):
    print(f"first link {capacity:4}: buffer {level:4.1f}, which saves {1 - level / unshaped:.0%}")

design = jq.dimension(jq.TandemQueue(jobs, [2, 1]), jq.Tail(20), TARGET, vary="capacity_1", tolerance=0.03)
print(f"The fastest first link for a buffer of 20, by simulation: {design.queue.capacities[0]:.3f}")
plot(
    "shaping",
    "The buffer that the second link needs",
    "capacity of the first link",
    "buffer for 1e-9",
    exact=(first, needed),
    target=(design.queue.capacities[0], 20),
    mark=(critical, "critical rate"),
    log_y=False,
)
