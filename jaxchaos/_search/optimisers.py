"""Running the user's optimiser, of optimistix or optax, on an objective."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._support.types import AnyArray, Params
from .objective import Objective, Point, as_loss
from .parameters import Template, Vector

# One of optax or optimistix, which are imported only if they are used. None is the default.
Optimiser: TypeAlias = Any

# optax stops once its best loss has stood for so many steps. More outlast a longer plateau, and
# waste more steps at the optimum.
PATIENCE = 250


def check(optimiser: Optimiser) -> None:
    """Refuse what is no optimiser."""
    if optimiser is not None and not _from_optax(optimiser):
        import optimistix

        kinds = optimistix.AbstractMinimiser, optimistix.AbstractLeastSquaresSolver
        if not isinstance(optimiser, kinds):
            raise ValueError(
                "optimiser must be one of optax, such as optax.adam(1e-2), or of optimistix, such "
                f"as optimistix.BFGS(rtol=1e-8, atol=1e-8), but got {optimiser!r:.200}."
            )


def takes_residuals(optimiser: Optimiser) -> bool:
    """Return whether it is one of optimistix's least-squares solvers."""
    if optimiser is None or _from_optax(optimiser):
        return False
    import optimistix

    return isinstance(optimiser, optimistix.AbstractLeastSquaresSolver)


def run(
    optimiser: Optimiser, objective: Objective, point: Point, steps: int, tree: Template
) -> Point:
    """Return the best point that the caller's optimiser finds. `tree` builds the parameters."""
    if _from_optax(optimiser):
        return _optax(optimiser, objective, point, steps, tree)
    import optimistix

    # A start on a bound is moved inside, where the map into the bounds can leave it.
    size = np.where(point.vector == 0, 1, np.abs(point.vector))
    gap = 1e-3 * np.minimum(size, objective.high - objective.low)
    place = _into_bounds(
        objective, np.clip(point.vector, objective.low + gap, objective.high - gap)
    )
    scale = np.where(objective.bounded, 1, size)
    squares = takes_residuals(optimiser)

    def function(u: Array, _: None) -> Array:
        value = objective.trace(place(scale * u))
        value = value if squares else as_loss(value) / (objective.terms or abs(point.loss) or 1)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solve = optimistix.least_squares if squares else optimistix.minimise
    u = solve(function, optimiser, jnp.zeros(len(size)), max_steps=steps, throw=False).value
    return min(point, objective(np.asarray(place(scale * u))), key=lambda p: p.loss)


def _into_bounds(objective: Objective, origin: Vector) -> Callable[[AnyArray], Array]:
    """Return a map from all of ℝⁿ into the bounds, which takes 0 to `origin`.

    It is the exponential beside one bound, and the logistic function between two.
    """
    below, above = origin - objective.low, objective.high - origin
    lower, upper = np.isfinite(below), np.isfinite(above)
    below, above = np.where(lower, below, 1), np.where(upper, above, 1)
    width = np.maximum(below + above, np.finfo(float).tiny)

    def place(u: AnyArray) -> Array:
        grown = jnp.exp(jnp.clip(jnp.where(lower | upper, u, 0), -300, 300))
        both = width * below * grown / jnp.maximum(below * grown + above, 1e-300)
        from_low = np.where(lower, objective.low, 0) + jnp.where(upper, both, below * grown)
        from_high = np.where(upper, objective.high, 0) - above / grown
        return jnp.where(lower, from_low, jnp.where(upper, from_high, origin + u))

    return place


def _from_optax(optimiser: Optimiser) -> bool:
    return isinstance(optimiser, tuple) and hasattr(optimiser, "update")


def _optax(
    optimiser: Optimiser, objective: Objective, point: Point, steps: int, tree: Template
) -> Point:
    """Run optax on the caller's own tree, so that rates and masks mean what they do elsewhere.

    A step to where the loss is not finite is quartered until it is.
    """
    import optax

    optimiser, count = optax.with_extra_args_support(optimiser), objective.terms or 1

    def arrays(vector: AnyArray) -> Params:
        return eqx.filter(tree(vector), eqx.is_inexact_array)

    def flat(leaves: Params) -> Array:
        """Return a tree's free entries. `arrays` only places them, so its transpose picks them."""
        return jax.vjp(arrays, jnp.asarray(point.vector))[1](leaves)[0]

    @jax.jit
    def update(vector: Array, loss: Array, gradient: Array, state: PyTree) -> tuple[Array, PyTree]:
        params, gradient = jax.jvp(arrays, (vector,), (gradient / count,))
        extras: dict[str, object] = {"value": loss / count, "grad": gradient}
        extras["value_fn"] = lambda params: as_loss(objective.trace(flat(params))) / count
        change, state = optimiser.update(gradient, state, params, **extras)
        return flat(change), state

    state, best, idle = optimiser.init(arrays(point.vector)), point, 0
    for _ in range(steps):
        change, state = update(*point, state)
        trials = (objective(point.vector + np.asarray(change) / 4**i) for i in range(12))
        point = next((trial for trial in trials if trial.loss < math.inf), point)
        best, idle = (point, 0) if point.loss < best.loss else (best, idle + 1)
        if idle > PATIENCE:
            break
    return best
