"""Running an optimiser of optimistix or optax on an objective."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.types import AnyArray
from .objective import Objective, Point, as_loss
from .parameters import Template, Vector

# One of optax or optimistix, which are imported only if they are used. None is the default.
Optimiser: TypeAlias = Any

_SCALAR = jax.ShapeDtypeStruct((), np.float64)
# optax stops once its best loss has stood for so many steps.
PATIENCE = 250


def quasi_newton(
    objective: Objective, point: Point, basis: Float[np.ndarray, "..."], enough: float, steps: int
) -> Point:
    """optimistix's BFGS along the columns of `basis`, or its L-BFGS on a vector of scales.

    The basis is where the Hessian is about the identity. The search ends once the gradient there
    promises less than `enough`.
    """
    place, slopes = objective.unbounded(point.vector)
    inside = np.where(slopes > 0, 1 / slopes, 0)
    dense = basis.ndim == 2
    # A trial that multiplies a parameter by more than e² is seldom worth its cost.
    bounded = np.isfinite(objective.low) | np.isfinite(objective.high)
    if dense:
        basis = inside[:, None] * basis
        first = np.abs(basis @ ((slopes * point.gradient) @ basis))
        basis = basis / math.sqrt(max(1, np.max(first[bounded], initial=0) / 2))
    else:
        basis = np.where(bounded, np.minimum(inside * basis, basis / np.abs(point.vector)), basis)

    def pull(at: Point) -> Vector:
        gradient = objective.unbounded(at.vector)[1] * at.gradient
        return gradient @ basis if dense else gradient * basis

    start, advance = _stepper(dense)
    y = np.zeros(basis.shape[-1])
    state, trial, best, idle = start(y), point, point, 0
    for _ in range(steps):
        y, state = advance(y, state, np.asarray(trial.loss - point.loss), pull(trial))
        u = np.asarray(state.y_eval)
        trial = objective(place(basis @ u if dense else basis * u))
        best, idle = (trial, 0) if trial.loss < best.loss else (best, idle + 1)
        if np.sum(pull(best) ** 2) / 2 <= enough or idle > (8 if dense else 40):
            break
    return best


@functools.cache
def _stepper(dense: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The solver, fed one value and gradient at a time, so that the loss is compiled only once."""
    import optimistix

    solver: Any = (optimistix.BFGS if dense else optimistix.LBFGS)(rtol=0, atol=0)

    def start(y: Array) -> Any:
        return solver.init(None, y, None, {}, _SCALAR, None, frozenset())

    def advance(y: Array, state: Any, loss: Array, gradient: Array) -> Any:
        def tangent(point: Array, _: None) -> tuple[Array, None]:
            return loss + jnp.sum(gradient * (point - state.y_eval)), None

        return solver.step(tangent, y, None, {}, state, frozenset())[:2]

    return eqx.filter_jit(start), eqx.filter_jit(advance)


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
    """Whether it is one of optimistix's least-squares solvers."""
    if optimiser is None or _from_optax(optimiser):
        return False
    import optimistix

    return isinstance(optimiser, optimistix.AbstractLeastSquaresSolver)


def run(
    optimiser: Optimiser, objective: Objective, point: Point, steps: int, tree: Template
) -> Point:
    """The best point that the caller's optimiser finds. `tree` builds the parameters."""
    if _from_optax(optimiser):
        return _optax(optimiser, objective, point, steps, tree)
    import optimistix

    # A start on a bound is moved inside, where the map into the bounds can leave it.
    size = np.where(point.vector == 0, 1, np.abs(point.vector))
    gap = 1e-3 * np.minimum(size, objective.high - objective.low)
    place, _ = objective.unbounded(
        np.clip(point.vector, objective.low + gap, objective.high - gap), jnp
    )
    scale = np.where(np.isfinite(objective.low) | np.isfinite(objective.high), 1, size)
    squares = takes_residuals(optimiser)

    def function(u: Array, _: None) -> Array:
        value = objective.traced(place(scale * u))
        value = value if squares else as_loss(value) / (objective.terms or abs(point.loss) or 1)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solve = optimistix.least_squares if squares else optimistix.minimise
    u = solve(function, optimiser, jnp.zeros(len(size)), max_steps=steps, throw=False).value
    return min(point, objective(np.asarray(place(scale * u))), key=lambda p: p.loss)


def _from_optax(optimiser: Optimiser) -> bool:
    return isinstance(optimiser, tuple) and hasattr(optimiser, "update")


def _optax(
    optimiser: Optimiser, objective: Objective, point: Point, steps: int, tree: Template
) -> Point:
    """Steps on the caller's own tree, so that rates and masks mean what they do elsewhere."""
    import optax

    optimiser, count = optax.with_extra_args_support(optimiser), objective.terms or 1

    def arrays(vector: AnyArray) -> Any:
        return eqx.filter(tree(vector), eqx.is_inexact_array)

    def flat(leaves: Any) -> Array:
        return jax.vjp(arrays, jnp.asarray(point.vector))[1](leaves)[0]

    @jax.jit
    def update(vector: Array, loss: Array, gradient: Array, state: Any) -> Any:
        params, gradient = jax.jvp(arrays, (vector,), (gradient / count,))
        extras: dict[str, Any] = {"value": loss / count, "grad": gradient}
        extras["value_fn"] = lambda params: as_loss(objective.traced(flat(params))) / count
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
