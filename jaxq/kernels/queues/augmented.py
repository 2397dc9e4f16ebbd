"""What a question may add to a walk: Brownian noise, a link upstream, and a horizon. Each cuts its steps short.

Noise is exact at the end of each step, and the highest and lowest points in between are drawn from the bridge. So
steps cause no bias, as long as one cannot span the whole gap between the barriers.

Behind a faster link, the backlog passes u if S(t) less the highest point so far of input minus that link's capacity
does (Dębicki, Mandjes and van Uitert, 2006, Theorem 2.3). That takes at least t_u = u / the gap in capacity, and
after t_u the highest point no longer matters.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxq.kernels.twist import Proposal
from jaxq.kernels.walk import Bridge, Draw, Move, Start, Walk, where

# At the horizon S falls by this, to below every floor.
KILLING_JUMP = 1e300


class Noise(NamedTuple):
    """A step ends at least every `tick`. `is_loss` is 1 if paths are to begin as excursions from the floor."""

    variance: Any
    tick: Any
    is_loss: Any


class Upstream(NamedTuple):
    gap: Any
    until: Any


class _State(NamedTuple):
    """`noise` is its total over the time `noisy`. `drawdown` is how far the upstream walk is below its peak."""

    inner: Any
    now: Array
    ticks: Array
    drift: Array
    noise: Array
    noisy: Array
    drawdown: Array


class AugmentedWalk(Walk):
    """With noise there is one more parameter, its drift, and two more statistics: the noise, and its time."""

    inner: Walk
    noise: Noise | None
    upstream: Upstream | None
    horizon: Any

    @property
    def rows(self) -> int:
        return self.inner.rows

    @property
    def clocks(self) -> int:
        return self.inner.clocks

    @property
    def is_small(self) -> bool:
        return self.inner.is_small

    @property
    def draws_to_start(self) -> int:
        return 1 + self.inner.draws_to_start

    @property
    def draws_per_step(self) -> int:
        return self.inner.draws_per_step + (4 if self.noise else 0)

    def start(self, exponentials: Array, proposal: Proposal | None) -> Start:
        start = self.inner.start(exponentials[1:], proposal)
        zeros = jnp.zeros_like(start.height)
        drift = proposal.shifted(0, self.inner.param_count).params(1)[0] if proposal and self.noise else zeros
        state = _State(start.state, zeros, zeros, drift, zeros, zeros, zeros)
        if not self.noise:
            return start._replace(state=state)
        # Noise loses work at σ²/2 times the excursion measure of the paths that succeed. Without drift, an excursion's
        # height after a time is Rayleigh. The drift is a weight, so that time is kept short.
        (event, slope), (variance, tick, is_loss) = self.inner.ahead(start.state), self.noise
        time = jnp.maximum(jnp.minimum(jnp.minimum(event, tick), variance / slope**2), 1e-12 * tick)
        rise = jnp.sqrt(2 * variance * time * exponentials[0].astype(float))
        weight = jnp.sqrt(variance / (2 * jnp.pi * time)) * jnp.exp(slope * (rise - slope * time / 2) / variance)
        begins = (start.calm > 0) & (is_loss > 0)
        return start._replace(
            state=state._replace(now=jnp.where(begins, time, 0.0)),
            height=start.height + jnp.where(begins, rise, 0.0),
            overflow=start.overflow + jnp.where(begins, start.calm * weight, 0.0),
        )

    def ahead(self, state: _State) -> tuple[Array, Array]:
        """Where S is not straight, the slope is 0 and the whole change comes with the step."""
        time, slope = self.inner.ahead(state.inner)
        if self.noise:
            time, slope = jnp.minimum(time, (state.ticks + 1) * self.noise.tick), jnp.zeros_like(slope)
        if self.upstream:
            is_early = state.now < self.upstream.until
            time = jnp.where(is_early, jnp.minimum(time, self.upstream.until), time)
            slope = jnp.where(is_early, 0.0, slope)
        return time if self.horizon is None else jnp.minimum(time, self.horizon), slope

    def variates(self, state: _State, exponentials: list[Array], proposal: Proposal | None) -> Any:
        inner = self.inner.variates(state.inner, exponentials[: self.inner.draws_per_step], proposal)
        if not self.noise:
            return inner, None
        radius, angle, up, down = exponentials[-4:]
        return inner, (jnp.sqrt(radius) * _sine(jnp.pi * (jnp.exp(-angle) - 0.5)), up, down)

    def step(self, state: _State, variates: Any, proposal: Proposal | None, go: Array) -> Move:
        (time, _), (event, slope) = self.ahead(state), self.inner.ahead(state.inner)
        move = self.inner.step(state.inner, variates[0], proposal, go & (event <= time))
        duration, after = jnp.maximum(time - state.now, 0.0), state._replace(now=time, inner=None)
        jump = jnp.zeros_like(time) if move.jump is None else move.jump
        bridge = Bridge(slope * duration, *[jnp.zeros_like(time)] * 3)
        if self.noise:
            normal, up, down = (own.astype(float) for own in variates[1])
            spread, is_tick = 2 * self.noise.variance * duration, time == (state.ticks + 1) * self.noise.tick
            noise = jnp.sqrt(spread) * normal + state.drift * duration
            bridge = Bridge(bridge.rise + noise, spread * up, spread * down, is_tick * self.noise.tick)
            after = after._replace(
                ticks=state.ticks + is_tick.astype(float), noise=state.noise + noise, noisy=state.noisy + duration
            )
        if self.upstream:
            is_early, gained = state.now < self.upstream.until, self.upstream.gap * duration
            shaped = bridge._replace(rise=bridge.rise - gained)
            drawdown = jnp.maximum(jnp.maximum(state.drawdown, shaped.highest) - shaped.rise - jump, 0.0)
            jump = jnp.where(is_early, gained - (drawdown - state.drawdown), jump)
            bridge, after = where(is_early, Bridge(*[0.0] * 4), bridge), after._replace(drawdown=drawdown)
        if self.horizon is not None:
            jump = jnp.where(time >= self.horizon, -KILLING_JUMP, jump)
        after = where(go, after, state._replace(inner=None))._replace(inner=move.state)
        return Move(after, move.draws, jump, bridge if self.noise else None)

    @property
    def switch_height(self) -> Any:
        return self.inner.switch_height

    def switched(self, state: _State, time: Array) -> _State:
        return state._replace(inner=self.inner.switched(state.inner, jnp.maximum(time, state.now)))

    def seen_until(self, state: _State, time: Array) -> Array:
        return self.inner.seen_until(state.inner, jnp.maximum(time, state.now))

    def running(self, state: _State, is_first: Array, age: Array) -> Draw:
        return self.inner.running(state.inner, is_first, age)

    def other_stats(self, state: _State, memo: Any, time: Array) -> Array:
        other_stats = self.inner.other_stats(state.inner, memo, time)
        return jnp.vstack([other_stats, state.noise, state.noisy]) if self.noise else other_stats

    def last_jump(self, state: _State, level: Array) -> tuple[Draw, Array] | None:
        return self.inner.last_jump(state.inner, level)

    def is_overfull(self, state: _State) -> Any:
        return self.inner.is_overfull(state.inner)

    def enlarged(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.enlarged())


def _sine(x: Array) -> Array:
    """For |x| ≤ π/2, to the precision of float32. Unlike XLA's own, it vectorises."""
    series = jnp.ones_like(x)
    for order in range(13, 1, -2):
        series = 1 - series * x * x * (1 / (order * (order - 1)))
    return x * series


def augmented(walk: Walk, noise: Noise | None = None, upstream: Upstream | None = None, horizon: Any = None) -> Walk:
    return AugmentedWalk(walk, noise, upstream, horizon) if noise or upstream or horizon is not None else walk
