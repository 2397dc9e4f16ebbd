"""How capacity trades against buffer, for ten sources with heavy-tailed on periods."""

import matplotlib.pyplot as plt

import jaxq as jq

sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
curve = jq.frontier(jq.FluidQueue(sources, capacity=5), jq.Loss(), 1e-9, at=[0.1, 1, 10, 100, 1000, 10_000])
for buffer, capacity in zip(curve.at, curve.sizes, strict=True):
    print(f"A buffer of {buffer:g} needs a capacity of {capacity:.3g}")

figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
axes.semilogx(curve.at, curve.sizes, "o-", label="checked designs")
axes.axhline(curve.peak_rate, linestyle="--", color="0.5", label="peak rate")
axes.axhline(curve.mean_rate, linestyle=":", color="0.5", label="mean rate")
axes.set(title="The capacity for a loss of 1e-9", xlabel="buffer", ylabel="capacity")
axes.legend()
figure.savefig("frontier.png", dpi=120)
print("Wrote frontier.png")
