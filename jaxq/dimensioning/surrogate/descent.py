"""Minimises the cost on the formulas alone, with optax, from several starts at once.

Only the free variables descend. The dependent variables are solved for their targets at every step, so each point is
feasible.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.dimensioning.problem.axis import UNLIMITED
from jaxq.dimensioning.problem.constraints import DesignProblem
from jaxq.dimensioning.problem.costs import Cost
from jaxq.dimensioning.problem.ranges import bracket_of
from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.dimensioning.surrogate.coordinates import ends_of, starting_points, value_at
from jaxq.dimensioning.surrogate.roots import traced_solution
from jaxq.numerics.compiling import compiled

_CLOSE = 1e-3
# What a dependent variable's log beyond its limit adds to the log of the cost.
PENALTY = 3.0


class Minimum(NamedTuple):
    """`merit` is the log of the cost, with a penalty for any limit that is passed."""

    merit: float
    coordinates: tuple[float, ...]
    values: dict[Variable, float]


class _Shape(NamedTuple):
    """What the compiled step depends on, other than numbers."""

    variables: tuple[Variable, ...]
    priced: tuple[Variable, ...]
    surrogates: tuple[str, ...]


def formula_minima(problem: DesignProblem, cost: Cost, surrogates: tuple[str, ...]) -> list[Minimum]:
    """The best point that each start reached, from the cheapest up."""
    shape = _Shape(problem.variables, cost.variables, surrogates)
    limits = np.array([problem.limits.get(variable, UNLIMITED) for variable in problem.variables])
    lowest, highest = np.array([ends_of(problem, variable) for variable in problem.free]).T
    # The many-sources formula is dear, but has no critical rates and so no local minima between them.
    points, steps = (
        (starting_points(problem)[1::3], 9) if "many_sources" in surrogates else (starting_points(problem), 20)
    )
    state, roots = _optimiser().init(points), np.full((len(points), len(surrogates)), np.nan)
    best = [Minimum(np.inf, (), {})] * len(points)
    for stride in np.geomspace(1.0, 0.08, steps):
        found = _sizes_and_slopes(problem.setup, problem.targets, limits, points, roots, shape=shape)
        (slopes, root_slopes), (logs, roots) = jax.device_get(found)
        gradients = np.zeros_like(points)
        for start, (*values, excess) in enumerate(np.exp(logs).tolist()):
            merit = np.log(cost.at(values) + 1e-300) + PENALTY * np.log(excess)
            if merit < best[start].merit:
                sizes = dict(zip(cost.variables, values, strict=True))
                best[start] = Minimum(float(merit), tuple(points[start].tolist()), sizes)
            gradients[start] = np.append(cost.shares(values), PENALTY) @ np.nan_to_num(slopes[start])
        direction, state = _direction(gradients, state)
        moved = np.clip(points - stride * np.asarray(direction), lowest, highest)
        points, roots = moved, roots + np.einsum("stf,sf->st", np.nan_to_num(root_slopes), moved - points)
    return sorted(best, key=lambda minimum: minimum.merit)


def _optimiser() -> Any:
    """Its memory is short, so that the steep slopes of the first steps do not stall the later ones."""
    import optax

    return optax.scale_by_adam(b1=0.3, b2=0.7)


@compiled
def _direction(gradients: Array, state: Any) -> Any:
    return _optimiser().update(gradients, state)


@functools.partial(compiled, static=["shape"])
def _sizes_and_slopes(setup: Setup, targets: Any, limits: Array, points: Array, roots: Array, shape: _Shape) -> Any:
    """For each start: the logs of the priced sizes and the excess over the limits, then the `roots`. Slopes first."""
    ends = {variable: (own[0], own[1]) for variable, own in zip(shape.variables, limits, strict=True)}
    problem = DesignProblem(setup, targets, shape.variables, ends)

    def sizes(point: Array, roots: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        now, excess, free = setup, jnp.zeros(()), problem.free
        for variable in problem.variables:
            least, most = ends[variable]
            value = value_at(problem, now, variable, point[free.index(variable)]) if variable in free else least
            for which in problem.held_by(variable):
                axis = dataclasses.replace(
                    problem.axis(now, which, variable), limits=UNLIMITED, surrogate=shape.surrogates[which]
                )
                roots = roots.at[which].set(traced_solution(axis, bracket_of(axis), roots[which], _CLOSE))
                value = jnp.maximum(value, jnp.exp(roots[which]))
            now = now.changed(variable, jnp.minimum(value, most))
            excess += jnp.log(value / now.value(variable))
        logs = jnp.append(jnp.log(jnp.stack([now.value(variable) for variable in shape.priced])), excess)
        return (logs, roots), (logs, roots)

    return jax.vmap(jax.jacfwd(sizes, has_aux=True))(points, roots)
