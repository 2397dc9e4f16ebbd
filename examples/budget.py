"""Shares one budget of capacity between three links so that the least work is lost, with optax on the estimates."""

import jax
import jax.numpy as jnp
import optax

import jaxq as jq

BUDGET, BUFFER = 24.0, 6.0
TRAFFIC = [
    jq.OnOff(jq.Exponential(mean=on), jq.Exponential(mean=off), rate=1, count=16)
    for on, off in ((1, 3), (2, 6), (0.5, 1))
]
even = [jq.FluidQueue(traffic, BUDGET / 3, BUFFER) for traffic in TRAFFIC]
estimators = [jq.estimator(link, jq.LossRate(), paths=8192) for link in even]


def links(logits):
    return [
        jq.FluidQueue(own, BUDGET * share, BUFFER) for own, share in zip(TRAFFIC, jax.nn.softmax(logits), strict=True)
    ]


def log_loss(logits, key):
    return jax.nn.logsumexp(
        jnp.array([f(link, key, log=True) for f, link in zip(estimators, links(logits), strict=True)])
    )


optimiser = optax.adam(optax.cosine_decay_schedule(0.02, 30), b1=0.5)


@jax.jit
def step(logits, state, key):
    value, gradient = jax.value_and_grad(log_loss)(logits, key)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(logits, updates), state, value


logits = jnp.zeros(3)
state = optimiser.init(logits)
for key in jax.random.split(jax.random.key(0), 30):
    logits, state, value = step(logits, state, key)

before, after = (sum(jq.exact(link, jq.LossRate()).value for link in own) for own in (even, links(logits)))
print("Capacities:", ", ".join(f"{link.capacity:.2f}" for link in links(logits)))
print(f"Work lost: {jnp.exp(value):.2e} by the estimates, {after:.2e} exactly, and {before:.2e} with even shares")
