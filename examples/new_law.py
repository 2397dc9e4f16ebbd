"""A law that jaxq does not have: the Burr law of type XII, which insurers fit to claims and operators to file sizes.

P(X > x) = (1 + (x / scale)²)^−3/2 is one member with closed forms: a body that rises from 0, and a power tail.
"""

import jax.numpy as jnp

import jaxq as jq


class Burr(jq.Distribution):
    scale: float

    @property
    def mean(self):
        return self.scale

    def log_tail(self, x):
        return -3 * jnp.log(jnp.hypot(1, x / self.scale))

    def log_excess_tail(self, x):
        # 1 − z / √(1 + z²), in a form that does not cancel far out.
        z = x / self.scale
        return -jnp.log(jnp.hypot(1, z)) - jnp.arcsinh(z)

    def tail_kind(self):
        return jq.TailKind.POWER

    def tail_exponent(self):
        return 3.0


if __name__ == "__main__":
    files = jq.CompoundPoisson(arrival_rate=0.5, size=Burr(scale=1))
    link = jq.FluidQueue(files + jq.Constant(0.2), capacity=1, buffer=200)
    print("Estimated loss:", jq.estimate(link, jq.Loss(), method="sampling"))
    print("Exact loss:    ", jq.exact(link, jq.Loss()))
    print(jq.dimension(link, jq.Loss(), 1e-7, vary="buffer"))
