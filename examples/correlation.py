"""How large a buffer must be before the correlation of Markov traffic stops mattering beside a heavy-tailed source.

Hwang and Sohraby (2003) prove that in the limit only the mean of a D-BMAP counts.
"""

import numpy as np
from curves import plot

import jaxq as jq

source = jq.OnOff(jq.Zeta(alpha=1.5), jq.Geometric(mean=12), rate=1)


def cells(stay):
    """Two phases, each kept for `stay` slots on average. The mean, 0.6 cells a slot, does not depend on that."""
    phases = np.array([[stay - 1, 1], [1, stay - 1]]) / stay
    batches = np.array([[1.0, 0.0, 0.0], [0.2, 0.4, 0.4]])
    return jq.DBMAP([batches[:, [count]] * phases for count in range(3)])


def loss(stay, buffer):
    return jq.estimate(jq.SlottedQueue(source + cells(stay), capacity=1, buffer=buffer), jq.Loss(), method="sampling")


buffers = np.array([3, 10, 30, 100, 300, 1000])
formula = [float(jq.asymptotic(jq.SlottedQueue(source + cells(2), 1, buffer), jq.Loss())) for buffer in buffers]
independent, correlated = ([loss(stay, buffer) for buffer in buffers] for stay in (2, 50))
print("buffer  independent slots  phases of 50 slots  (each over the formula)")
for buffer, limit, first, second in zip(buffers, formula, independent, correlated, strict=True):
    print(f"{buffer:6}  {first.value / limit:17.2f}  {second.value / limit:18.2f}")

figures = np.array([(answer.value, answer.low, answer.high) for answer in correlated]).T
title = "A heavy-tailed source beside phases of 50 slots"
plot("correlation", title, "buffer", "loss", estimate=(buffers, *figures), formula=(buffers, formula), log_x=True)
