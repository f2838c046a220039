"""What a fit minimises, as the optimisers see it."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._support.types import AnyArray
from .parameters import Vector

# The relative step at which jitter is measured. A longer one crosses more of the jumps, and lets
# more of the loss's own curvature pass for jitter.
PROBE = 1e-5
# A loss that jumps by less than this share of itself counts as smooth. A higher share makes more
# searches chase noise, and a lower one gives more of them wide differences and an early end.
SMOOTH = 1e-7


class Point(NamedTuple):
    """The loss and its gradient. Where either failed, the loss is infinite."""

    vector: Vector
    loss: float
    gradient: Vector


class Plane(NamedTuple):
    """A small part of a loss that is dear to compute, to first order."""

    around: Vector
    value: float
    slopes: Vector

    def at(self, vector: AnyArray) -> AnyArray:
        return self.value + (vector - self.around) @ self.slopes


@dataclasses.dataclass(frozen=True)
class Objective:
    """A loss of the free parameters, within their bounds."""

    value_and_gradient: Callable[[Vector], tuple[ArrayLike, ArrayLike]]
    # The same for JAX to trace: the loss, or residuals of which it is half the sum of squares.
    # Only a caller's own optimiser needs it.
    traced: Callable[[Float[Array, " free"]], Array] | None
    start: Vector
    low: Vector
    high: Vector
    show: Callable[[float], None]
    # How many terms a negative log-likelihood has, or how many residuals a sum of squares.
    terms: int = 0
    residuals: int = 0
    # Grids that touch the edge of the domain leave tiny kinks in a likelihood.
    kinked: bool = False
    # A vector's cells make the residuals jump by about this much as the parameters move.
    jitter: float = 0.0
    # Each gradient takes so long that a search may not crawl along a valley.
    dear: bool = False
    # The data pin few of the parameters, as of a network, so a Hessian would be of no use.
    flexible: bool = False

    def __call__(self, vector: Vector) -> Point:
        vector = np.clip(vector, self.low, self.high)
        if np.isfinite(vector).all():
            loss, gradient = (np.asarray(a, float) for a in self.value_and_gradient(vector))
            if np.isfinite(loss) and np.isfinite(gradient).all():
                self.show(float(loss))
                return Point(vector, float(loss), gradient)
        return Point(vector, math.inf, np.zeros_like(vector))

    def trace(self, vector: Float[Array, " free"]) -> Array:
        assert self.traced is not None
        return self.traced(vector)

    def unit(self, loss: float) -> float:
        """Return the change of the loss that matters: twice its rise over one standard error.

        That is 1 for a negative log-likelihood. For half a sum of n squares with p parameters, it
        is the residuals' variance s² = 2 loss / (n − p).
        """
        if self.terms:
            return 1.0
        return 2 * abs(loss) / max(self.residuals - len(self.start), 1)

    def noise(self, loss: float) -> float:
        """Return the change of the loss that its jitter hides.

        If the residuals r jump by δ, the loss |r|²/2 changes by r·δ + |δ|²/2. For independent jumps
        of size `jitter`, the first term has the standard deviation jitter · |r|, and |r| = √(2
        loss). The second term is what remains at a perfect fit, and 10 jitter² is a heuristic
        allowance for it.
        """
        return self.jitter * (math.sqrt(2 * abs(loss)) + 10 * self.jitter)

    def with_jitter(self, point: Point) -> "Objective":
        """Return the objective with the jitter that is measured next to a point.

        The loss is taken at five close points on a line. Their fourth difference, with the weights
        1, −4, 6, −4, 1, removes any cubic, and multiplies the variance of independent noise by 1 +
        16 + 36 + 16 + 1 = 70 (Moré and Wild, "Estimating computational noise", SIAM Journal on
        Scientific Computing, 2011). Dividing the loss's noise by |r| = √(2 loss) gives that of a
        residual, as in `noise`. Noise that is tiny beside the loss, or beside its change over those
        points, is ignored.
        """
        step = PROBE * point.vector * np.where(self.room(point.vector * (1 + PROBE)) > 0, 1, -1)
        ahead = (np.clip(point.vector + k * step, self.low, self.high) for k in range(1, 6))
        losses = np.array([self.value_and_gradient(vector)[0] for vector in ahead], float)
        if not np.isfinite(losses).all() or point.loss == 0:
            return self
        noise, rise = abs(np.diff(losses, 4)[0]) / 70**0.5, np.ptp(losses)
        if noise <= max(SMOOTH * abs(point.loss), 1e-3 * rise):
            return self
        return dataclasses.replace(self, jitter=noise / math.sqrt(2 * abs(point.loss)))

    @property
    def bounded(self) -> Bool[np.ndarray, " free"]:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def room(self, vector: Vector) -> Vector:
        """Return each entry's distance to its nearer bound."""
        return np.minimum(vector - self.low, self.high - vector)

    def plus(self, plane: Plane | None) -> "Objective":
        """Return the objective with a plane added to its loss."""
        if plane is None:
            return self

        def value_and_gradient(vector: Vector) -> tuple[ArrayLike, ArrayLike]:
            loss, gradient = self.value_and_gradient(vector)
            return loss + plane.at(vector), gradient + plane.slopes

        def traced(vector: Array) -> Array:
            return self.trace(vector) + plane.at(vector)

        return dataclasses.replace(self, value_and_gradient=value_and_gradient, traced=traced)

    def holding(self, which: Bool[np.ndarray, " free"], vector: Vector) -> "Objective":
        """Return the objective with some entries held at their values in `vector`."""
        low, high = np.where(which, vector, self.low), np.where(which, vector, self.high)
        return dataclasses.replace(self, low=low, high=high)


def as_loss(value: Array) -> Float[Array, ""]:
    """Return the loss, from what `Objective.traced` returns."""
    return jnp.sum(value * value) / 2 if value.ndim else value


def progress(show: Callable[[str], None], name: str, sign: int = 1) -> Callable[[float], None]:
    """Return a function that shows each loss that was evaluated, with the best so far."""
    count, best = 0, math.inf

    def note(loss: float) -> None:
        nonlocal count, best
        count, best = count + 1, min(best, loss)
        show(f"Fitting: evaluation {count:,}, best {name} {sign * best:.8g}")

    return note
