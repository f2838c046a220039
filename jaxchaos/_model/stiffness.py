"""How fast a model relaxes, which limits the steps of an explicit method."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.compilation import compiled
from .._support.numerics import safe_divide
from .._support.types import AnyArray, State, Time
from .problem import InitialValueProblem
from .traced_model import TracedModel

# From this `stiffness` on, it is taken to be what limits one expansion. With a higher figure, more
# and larger expansions are tried before the methods for stiff models.
STIFF = 300
# A model that reads t is tried at so many times. More would see a shorter stiff spell.
TIMES = 9
# For more states than this, the Jacobian's diagonal stands in for its eigenvalues.
MAX_SIZE = 256
SQUARINGS = 10  # They give the spectral radius to about a percent.


def rate(problem: InitialValueProblem) -> Float[Array, ""]:
    """Return how fast the model turns, grows or relaxes at its start, at most over the horizon.

    That is the spectral radius of the Jacobian J. A GPU has no eigenvalues, so it is taken from
    Gelfand's formula, as the n-th root of the size of Jⁿ. Each power is divided by its size s_k
    before it is squared, so that the root is the product of the s_k^(2^−k).
    """
    slopes = jnp.nan_to_num(jacobians(problem, problem.x0), posinf=0, neginf=0)
    if len(problem.x0) > MAX_SIZE:
        return jnp.abs(jnp.diagonal(slopes, axis1=1, axis2=2)).max()

    def squared(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.abs(power).max(axis=(1, 2), keepdims=True)
        power = safe_divide(power, size)
        return power @ power, size[:, 0, 0]

    sizes = jax.lax.scan(squared, slopes, length=SQUARINGS)[1]
    return jnp.prod(sizes**0.5 ** np.arange(SQUARINGS, dtype=sizes.dtype)[:, None], axis=0).max()


def stiffness(problem: InitialValueProblem, x: Float[AnyArray, " d"]) -> float:
    """Return how many of the model's shortest relaxation times at `x` the horizon holds."""
    return max(float(-np.real(_eigenvalues(problem, x)).min()), 0) * float(problem.elapsed[-1])


def jacobian(model: TracedModel, t: Time, x: State) -> Float[Array, "d d"]:
    """Return the drift's transposed Jacobian, by differences, as it may have no derivative."""
    steps = jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.where(x == 0, 1, jnp.abs(x))
    drift = jax.vmap(model.drift, (None, 0))
    up, down = (drift(t, x[None] + side * jnp.diag(steps)) for side in (1, -1))
    return (up - down) / (2 * steps[:, None])


@compiled
def jacobians(problem: InitialValueProblem, x: State) -> Float[Array, "times d d"]:
    """Return the Jacobians at `x`, at some times across the horizon."""
    count = TIMES if problem.model.structure.reads_time else 1
    ts = problem.horizon * (jnp.arange(count, dtype=x.dtype) + 0.5) / count + problem.t0
    return jax.vmap(jacobian, (None, 0, None))(problem.model, ts, x)


def _eigenvalues(problem: InitialValueProblem, x: AnyArray) -> np.ndarray:
    """Return the eigenvalues of each Jacobian's finite part, or the diagonal of a large one."""
    slopes = np.nan_to_num(jacobians(problem, x), posinf=0, neginf=0)
    return np.diagonal(slopes, axis1=1, axis2=2) if len(x) > MAX_SIZE else np.linalg.eigvals(slopes)
