"""How capacity trades against buffer, for ten sources with heavy-tailed on periods."""

import jaxq as jq

sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
curve = jq.frontier(jq.FluidQueue(sources, capacity=5), jq.Loss(), 1e-9, at=[0.1, 1, 10, 100, 1000, 10_000])
for buffer, capacity in zip(curve.at, curve.sizes, strict=True):
    print(f"A buffer of {buffer:g} needs a capacity of {capacity:.3g}")

jq.plot(curve).figure.savefig("frontier.png", dpi=120)
print("Wrote frontier.png")
