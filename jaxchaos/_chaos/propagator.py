"""The paper's propagator: the ODE that the chaos coefficients of X obey.

Multiply the SDE by Ψ^α and take the mean. Integration by parts turns E[Ψ^α ∫σ dW] into ∫ E[σ D_s
Ψ^α] ds, and the Malliavin derivative is D_s Ψ^α = Σ_j √α_j e_j(s) Ψ^α⁻(j). Here the parent α⁻(j) is
α with its j-th entry lowered by one. So

    x′_α = b_α + Σ_j √α_j e_j σ_{α⁻(j)},

where b_α and σ_α are the coefficients of b(t, X) and σ(t, X). In the fraction u of the horizon, the
first term gains the factor dt/du and the second its root. The sum over parents is compiled into
gather arrays.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._expansion import multi_indices as mi
from .._expansion.basis import AbstractBasis, tail_variance
from .._expansion.hermite import rows
from .._expansion.index_set import IndexSet
from .._model.clock import Clock
from .._model.traced_model import Name, Structure, TracedModel
from .._support.numerics import einsum, on_device, safe_sqrt
from .._support.types import AnyArray, State, Time
from .projections import AbstractProjection, Coefficients, Function


class Parents(eqx.Module):
    """The sum over parents, with a slot for each j with α_j > 0. Spare slots have weight 0."""

    weight: tuple[Float[AnyArray, " alpha"], ...]  # √α_j
    mode: tuple[Int[AnyArray, " alpha"], ...]
    source: tuple[Int[AnyArray, " alpha"], ...]  # row of α⁻(j) * noises + noise

    def __call__(self, e: Float[Array, " modes"], sigma: Float[Array, "alpha d m"]) -> Coefficients:
        """Return Σ_j √α_j e_j σ_{α⁻(j)} for every α."""
        columns = sigma.swapaxes(1, 2).reshape(-1, sigma.shape[1])
        e = _materialise(e)
        # Written out, the sum is one fused loop; as a reduction it is ten times slower on a CPU.
        terms = (
            (weight * rows(e, mode))[:, None] * rows(columns, source)
            for weight, mode, source in zip(self.weight, self.mode, self.source, strict=True)
        )
        return jnp.asarray(functools.reduce(jnp.add, terms))


class DenseParents(eqx.Module):
    """The sum over parents with half the gathers, for sets where most parents have most children.

    Since α_j = α! / α⁻(j)!, the sum is √α! Σ_j e_j σ_{α⁻(j)} / √α⁻(j)!. Its terms need no weights,
    and all are entries of one outer product of e with the scaled σ.
    """

    scale: Float[AnyArray, " alpha"]  # √α!
    unscale: Float[AnyArray, " parents"]  # 1 / √α! of the first rows, which hold all parents
    source: tuple[Int[AnyArray, " alpha"], ...]  # Spare slots point at a row of zeros.

    def __call__(self, e: Float[Array, " modes"], sigma: Float[Array, "alpha d m"]) -> Coefficients:
        scaled = (sigma[: len(self.unscale)] * self.unscale[:, None, None]).swapaxes(1, 2)
        # With a second, empty column it stays a matrix product, which is not fused into the gather.
        left = jnp.pad(e[:, None], ((0, 1), (0, 1)))
        outer = einsum("jc,camd->jamd", left, jnp.stack([scaled, scaled]))
        outer = outer.reshape(-1, sigma.shape[1])
        total = functools.reduce(jnp.add, (rows(outer, source) for source in self.source))
        return jnp.multiply(total, self.scale[:, None])


@functools.lru_cache(maxsize=32)
def parents(indices: IndexSet, dtype: np.dtype, scalar: bool) -> Parents | DenseParents:
    """Build an index set's gather arrays.

    The dense form is taken if the set is large and the outer product has no more entries than there
    are slots. A vector state gathers whole rows, which is quick as it is.
    """
    column, power, parent = indices._parents()
    mode, noise = np.divmod(column, indices.noises)
    source, count = parent * indices.noises + noise, int(parent.max()) + 1
    width = count * indices.noises
    if scalar and indices.order <= 12 and 1000 < indices.modes * width <= power.size:
        scale = np.sqrt(mi.repeats(indices._factors).prod(axis=1, dtype=float))
        source = np.where(power > 0, mode, indices.modes) * width + source
        return on_device(DenseParents(scale, 1 / scale[:count], tuple(source.T)), dtype)
    return on_device(Parents(*(tuple(a.T) for a in (np.sqrt(power), mode, source))), dtype)


def _materialise(e: Float[Array, " modes"]) -> Float[Array, " padded"]:
    """Stop XLA from fusing the basis into the gather, where it would run once for every entry.

    A matrix product is a barrier that survives optimisation and `vmap`, and costs no branch.
    """
    block = min(len(e), 32)
    blocks = jnp.pad(e, (0, -len(e) % block)).reshape(-1, block)
    return einsum("bj,jk->bk", blocks, np.eye(block, dtype=e.dtype)).reshape(-1)


class Propagator(eqx.Module):
    """x′_α = b_α + Σ_j √α_j e_j σ_{α⁻(j)}, in the fraction u of the horizon."""

    parents: Parents | DenseParents
    project_drift: AbstractProjection
    project_diffusion: AbstractProjection
    basis: AbstractBasis
    used: Float[Array, "modes noises"]  # 1 where the index set holds the Gaussian, else 0
    tail: bool = eqx.field(static=True)

    def __init__(
        self,
        indices: IndexSet,
        basis: AbstractBasis,
        projections: Sequence[AbstractProjection],
        tail: bool,
        structure: Structure,
    ):
        self.parents = parents(indices, structure.dtype, structure.size == 1)
        self.used = on_device(indices._used, structure.dtype)
        self.project_drift, self.project_diffusion = projections
        self.basis, self.tail = basis, tail

    @property
    def pointwise(self) -> bool:
        """Whether the model is evaluated at points, whose rounding can hide small noise."""
        return not (self.project_drift.exact and self.project_diffusion.exact)

    def __call__(self, u: Time, x: Coefficients, args: tuple[TracedModel, Clock]) -> Coefficients:
        _, rate = args[1].at(u)
        b, sigma = self.drift(u, x, args), self.diffusion(u, x, args)
        return rate * b + safe_sqrt(rate) * self.parents(
            self.basis.values(u, len(self.used)), sigma
        )

    def at_mean(self, u: Time, x: State, args: tuple[TracedModel, Clock]) -> State:
        """Return the slope of a path that the last mode drives: cheap, and as hard as the whole."""
        (model, clock), wave = args, self.basis.values(u, len(self.used))[-1]
        t, rate = clock.at(u)
        return rate * model.drift(t, x) + safe_sqrt(rate) * wave * model.diffusion(t, x).sum(axis=1)

    def drift(self, u: Time, x: Coefficients, args: tuple[TracedModel, Clock]) -> Coefficients:
        """Return the coefficients b_α of the drift."""
        return self.project_drift(self._coefficient("drift", u, *args), x)

    def diffusion(
        self, u: Time, x: Coefficients, args: tuple[TracedModel, Clock]
    ) -> Float[Array, "alpha d m"]:
        """Return the coefficients σ_α of the diffusion."""
        return self.project_diffusion(self._coefficient("diffusion", u, *args), x)

    def tail_variance(self, u: Time, rate: Time) -> Float[Array, " noises"]:
        """Return the variance v(t) of each W that the dropped modes carry."""
        return rate * tail_variance(self.basis, u, self.used)

    def _coefficient(self, name: Name, u: Time, model: TracedModel, clock: Clock) -> Function:
        """Return b or σ as a function of x, averaged over the dropped modes if there is a tail."""
        t, rate = clock.at(u)
        return model.coefficient(name, t, self.tail_variance(u, rate) if self.tail else None)
