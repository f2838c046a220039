"""The exact transitions of a model with an affine drift and additive noise.

Over a time h, dX = (A X + c) dt + σ dW takes x to a Gaussian with the mean x + F x + m and the
covariance Q, where

    F = exp(h A) − 1,    m = ∫ exp(s A) c ds,    Q = ∫ exp(s A) σσᵀ exp(s Aᵀ) ds

with s from 0 to h. Holding F in place of exp(h A) keeps the digits of a short step. They come from
scaling and squaring (Moler and Van Loan, "Nineteen dubious ways to compute the exponential of a
matrix, twenty-five years later", SIAM Review 45, 2003).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.types import State, Time
from .traced_model import TracedModel

# The series spans this many halvings of the step. Each more serves a model that is twice as stiff,
# and costs a few products.
DOUBLINGS = 20

Matrix = Float[Array, "d d"]


class Transition(NamedTuple):
    """The F, m and Q of a transition. Their rates A, c and σσᵀ have the same form."""

    change: Matrix
    shift: State
    covariance: Matrix

    def moved(self, mean: State, covariance: Matrix) -> tuple[State, Matrix]:
        """Return the mean and the covariance of a law after this transition."""
        flow = jnp.eye(len(mean), dtype=mean.dtype) + self.change
        spread = product(product(flow, covariance), flow.T) + self.covariance
        return mean + (product(self.change, mean) + self.shift), (spread + spread.T) / 2

    def then(self, later: "Transition") -> "Transition":
        """Return the transition that is this one followed by a later one."""
        change = self.change + later.change + product(later.change, self.change)
        return Transition(change, *later.moved(self.shift, self.covariance))


def rates_of(model: TracedModel, t: Time) -> Transition:
    """Read A, c and σσᵀ from the model at time t."""
    zero = jnp.zeros(model.structure.size, t.dtype)
    sigma, slopes = model.diffusion(t, zero), jax.jacfwd(model.drift, 1)(t, zero)
    return Transition(slopes, model.drift(t, zero), product(sigma, sigma.T))


def exponential(rates: Transition, dt: Time, doublings: int = DOUBLINGS) -> Transition:
    """Return the transition over `dt`, from Taylor's series over a tiny h and its doublings.

    Each term of F and m is the one before times h A / n. Since dQ/dh = A Q + Q Aᵀ + σσᵀ, each term
    of Q is that product plus its transpose. Stiffness does no harm as long as h A is small.
    """
    total = term = first = jax.tree.map(lambda a: a * (dt / 2.0**doublings), rates)
    for order in 2, 3, 4:
        change, shift, half = (product(first.change, a) / order for a in term)
        term = Transition(change, shift, half + half.T)
        total = jax.tree.map(jnp.add, total, term)
    return jax.lax.fori_loop(0, doublings, lambda _, a: a.then(a), total)


def product(a: Array, b: Array) -> Array:
    """Multiply a matrix by a matrix or a vector. XLA fuses a small product only as a sum."""
    if b.ndim == 1:
        return jnp.sum(a * b[None], axis=1)
    return a @ b if len(b) > 4 else jnp.sum(a[:, :, None] * b[None], axis=1)
