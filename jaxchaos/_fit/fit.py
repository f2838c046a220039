"""`fit`: minimising any loss."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._search import optimisers
from .._search.curvature import MAX_PARAMETERS
from .._search.minimise import Optimum, minimise
from .._search.objective import Objective, as_loss, progress
from .._search.optimisers import Optimiser
from .._search.parameters import Bounds, Parameters, Vector
from .._solve.recall import Methods, recording, replaying
from .._support.checks import AccuracyWarning, warn, whole_number
from .._support.compilation import compiled
from .._support.progress import activity
from .._support.types import AnyArray, Params
from .result import NOT_CONVERGED, Fit, to_fit

# The most searches of one fit. More let the methods settle where the estimate keeps needing finer
# ones, and each compiles another derivative.
SEARCHES = 4
NOT_FINITE = "At the starting parameters, {} is not finite. Start elsewhere."
INACCURATE = "At the estimate, the loss is not accurate."


def fit(
    loss: Callable[[Params], PyTree],
    params: Params,
    *,
    bounds: Bounds = None,
    optimiser: Optimiser = None,
    fixed: Iterable[str] = (),
    max_steps: int = 1000,
) -> Fit:
    """Minimise a loss, such as one written with `solve`, in float64.

    A `solve` in it that names no method, or `Auto`, is refined at the start and again at the
    estimate, and if it needs more there the search goes on. Any `solve` that is not accurate at the
    estimate warns. A bare loss has no standard errors.

    Args:
        loss: A function of the parameters that returns one number. For a least-squares optimiser
            it returns the residuals, whose scatter then gives standard errors.
        params: The start: any PyTree, such as a dict or an Equinox module. Its floats are fitted.
        bounds: A dict from names to `(low, high)`, with None for an open end. A name is a key, or
            a path such as `"net.layers.0.bias"` or `"w[2]"`, and covers all that lies below it.
        optimiser: One of optax or optimistix. The default is BFGS, scaled by the Hessian.
        fixed: Names that keep their starting values.
        max_steps: The optimiser's budget.

    Raises:
        ValueError: For bad input, or a loss that is not finite at the start.

    Warns:
        AccuracyWarning: If a `solve` is not accurate, or the default optimiser did not converge.

    Example:
        >>> result = fit(lambda p: (jnp.exp(p["rate"]) - 2) ** 2, {"rate": 5.0})
        >>> print(f"{result.params['rate']:.4f}", result.converged)
        0.6931 True
    """
    if not callable(loss):
        raise ValueError(f"loss must be a function of the parameters, but got {loss!r:.200}.")
    parameters = Parameters(params, bounds, fixed)
    check_options(optimiser, max_steps)
    squares = optimisers.takes_residuals(optimiser)

    def values(tree: PyTree) -> Array:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(loss(tree))]
        if not leaves or any(map(jnp.iscomplexobj, leaves)):
            raise ValueError("The loss must return a real number.")
        value = jnp.concatenate([leaf.ravel() for leaf in leaves]).astype(float)
        if len(value) != 1 and not squares:
            raise ValueError(
                f"The loss must return one number, but returned {len(value)}. Sum them, or pass "
                "a least-squares optimiser, such as optimistix.LevenbergMarquardt(1e-8, 1e-8)."
            )
        return value if squares else value[0]

    with jax.enable_x64(True):
        optimum, count, notes = checked_search(values, parameters, optimiser, max_steps)
    errors = count > len(parameters.start)
    return with_warnings(to_fit(parameters, optimum, notes, errors), notes, optimum, optimiser)


def check_options(optimiser: Optimiser, max_steps: int) -> None:
    optimisers.check(optimiser)
    whole_number("max_steps", max_steps, 1)


def checked_search(
    values: Callable[[PyTree], Array], parameters: Parameters, optimiser: Optimiser, steps: int
) -> tuple[Optimum, int, list[str]]:
    """Search with the methods that plain solves find, until they serve at the estimate.

    A plain run of the loss records the method of each solve, and the compiled loss replays those.
    If a plain run at the estimate needs other methods, the search goes on with them. It returns the
    optimum, the number of residuals, and the warnings of accuracy at the estimate.
    """

    def plainly(vector: Vector, so_far: Methods) -> tuple[Methods, list[str]]:
        with recording(methods := Methods(), so_far):
            return methods, accuracy_warnings(lambda: values(parameters.template(vector)))

    def recalling(methods: Methods, tree: PyTree) -> Array:
        with replaying(methods):
            return values(tree)

    try:
        vector, tried = parameters.start, [plainly(parameters.start, [])[0]]
    except RuntimeError as error:
        raise ValueError(f"{NOT_FINITE.format('the loss')} {error}") from None
    while True:
        loss = functools.partial(recalling, tried[-1])
        optimum, count = search(loss, parameters, vector, optimiser, steps)
        vector = optimum.point.vector
        needed, notes = plainly(vector, tried[-1])
        if needed in tried:
            return optimum, count, notes
        if len(tried) == SEARCHES:
            return optimum, count, [*notes, f"{INACCURATE} Each search needed another method."]
        tried.append(needed)


def search(
    values: Callable[[PyTree], Array],
    parameters: Parameters,
    start: Vector,
    optimiser: Optimiser,
    steps: int,
) -> tuple[Optimum, int]:
    """Minimise a loss, or the squares of residuals. Return the optimum and their number."""

    def traced(vector: AnyArray) -> Array:
        return values(parameters.template(vector))

    def total(vector: Array) -> tuple[Array, Array]:
        value = traced(vector)
        return as_loss(value), value

    both = compiled(jax.value_and_grad(total, has_aux=True))

    def value_and_gradient(vector: Vector) -> tuple[Array, Array]:
        (value, _), gradient = both(vector)
        return value, gradient

    try:
        (_, first), _ = both(start)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "JAX cannot trace the loss. Use jnp in place of numpy, math and float(), and "
            "jnp.where in place of `if`."
        ) from error
    count = len(first) if first.ndim else 0
    with activity() as show:
        limits = parameters.start, parameters.low, parameters.high
        objective = Objective(value_and_gradient, traced, *limits, progress(show, "loss"), 0, count)
        point = objective(start)
        if point.loss == math.inf:
            cause = "its gradient" if np.isfinite(first).all() else "the loss"
            raise ValueError(NOT_FINITE.format(cause))
        if len(start) <= MAX_PARAMETERS:  # Only a search with a Hessian reads the jitter.
            objective = objective.with_jitter(point)
        return minimise(objective, point, optimiser, steps, parameters.template), count


def accuracy_warnings(call: Callable[[], object]) -> list[str]:
    """Return the accuracy warnings that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    messages = (str(w.message) for w in caught if issubclass(w.category, AccuracyWarning))
    return [f"{INACCURATE} {m}" for m in dict.fromkeys(messages)]


def with_warnings(result: Fit, doubts: list[str], optimum: Optimum, optimiser: Optimiser) -> Fit:
    """Warn of a wrong estimate. Networks and the caller's own optimisers may stop short."""
    stopped = not optimum.converged and optimiser is None and optimum.hessian is not None
    for message in [NOT_CONVERGED] * stopped + doubts:
        warn(message)
    return result
