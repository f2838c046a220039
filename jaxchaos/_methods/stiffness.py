"""How fast a model relaxes, which limits the steps of an explicit method."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import compiled
from .._model.problem import Problem

STIFF = 300  # The `stiffness` from which it is what limits one expansion.
TIMES = 9
MAX_SIZE = 256  # Of a Jacobian whose eigenvalues are computed.


def decay_rate(problem: Problem) -> Float[Array, ""]:
    """|∂b/∂x| of a scalar model at its start, at its largest over the horizon."""
    return jnp.abs(_jacobians(problem, jnp.asarray(problem.x0))).max()


def rate(problem: Problem) -> float:
    """`decay_rate` of a concrete problem, or 0 where it is not finite."""
    jacobians = _compiled_jacobians(problem, problem.x0)
    return float(np.abs(np.nan_to_num(jacobians, posinf=0, neginf=0)).max())


def stiffness(problem: Problem, x: Float[Array | np.ndarray, " d"]) -> float:
    """How many of its shortest relaxation times at `x` the horizon holds."""
    jacobians = np.nan_to_num(_compiled_jacobians(problem, x), posinf=0, neginf=0)
    if len(x) > MAX_SIZE:
        fastest = -np.diagonal(jacobians, axis1=1, axis2=2).min()
    else:
        fastest = -np.linalg.eigvals(jacobians).real.min()
    return max(float(fastest), 0) * float(problem.elapsed[-1])


def _jacobians(problem: Problem, x: Float[Array, " d"]) -> Float[Array, "times d d"]:
    """By differences, as a model need not have a derivative."""
    problem, x = jax.lax.stop_gradient((problem, x))
    count = TIMES if problem.model.equations.reads_time else 1
    ts = problem.horizon * (jnp.arange(count, dtype=x.dtype) + 0.5) / count + problem.t0
    steps = jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.where(x == 0, 1, jnp.abs(x))
    drift = jax.vmap(jax.vmap(problem.model.drift, (None, 0)), (0, None))
    up, down = (drift(ts, x[None] + side * jnp.diag(steps)) for side in (1, -1))
    return (up - down) / (2 * steps[None, :, None])


_compiled_jacobians = compiled(_jacobians)
