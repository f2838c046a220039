"""The paper's propagator: the ODE that the chaos coefficients of X obey."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._model.model import Model, Time
from ._numerics import einsum, on_device, root
from ._projection.base import AbstractProjection, Coefficients
from ._truncation.basis import AbstractBasis, leftover
from ._truncation.hermite import rows
from ._truncation.index_set import IndexSet


class Parents(eqx.Module):
    """For each α, a slot for each j with α_j > 0. Spare slots have weight 0."""

    weight: tuple[Float[Array | np.ndarray, " alpha"], ...]  # √α_j
    mode: tuple[Int[Array | np.ndarray, " alpha"], ...]
    source: tuple[Int[Array | np.ndarray, " alpha"], ...]  # row of α⁻(j) * noises + noise

    def __call__(self, e: Float[Array, " modes"], sigma: Float[Array, "alpha d m"]) -> Coefficients:
        """Σ_j √α_j e_j σ_{α⁻(j)} for every α."""
        columns = sigma.swapaxes(1, 2).reshape(-1, sigma.shape[1])
        e = _materialise(e)
        # Written out, the sum is one fused loop; as a reduction it is ten times slower on a CPU.
        terms = (
            (weight * rows(e, mode))[:, None] * rows(columns, source)
            for weight, mode, source in zip(self.weight, self.mode, self.source, strict=True)
        )
        return functools.reduce(jnp.add, terms)


@functools.lru_cache(maxsize=32)
def _compile(indices: IndexSet, dtype: Any) -> tuple[Parents, Array]:
    """An index set's gather arrays, and which Gaussians it uses."""
    column, power, parent = indices._parents()
    mode, noise = np.divmod(column, indices.noises)
    tables = np.sqrt(power), mode, parent * indices.noises + noise
    return on_device((Parents(*(tuple(table.T) for table in tables)), indices._used), dtype)


class Propagator(eqx.Module):
    """x′_α = b_α + Σ_j √α_j e_j σ_{α⁻(j)}, in the fraction u of the horizon."""

    parents: Parents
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
        dtype: Any,
    ):
        self.parents, self.used = _compile(indices, dtype)
        self.project_drift, self.project_diffusion = projections
        self.basis, self.tail = basis, tail

    @property
    def blurred(self) -> bool:
        """Whether the model is evaluated at rounded points, which blurs small noise."""
        return not (self.project_drift.exact and self.project_diffusion.exact)

    def __call__(self, u: Time, x: Coefficients, args: tuple[Model, Time, Time]) -> Coefficients:
        model, t0, horizon = args
        b = self.project_drift(model.coefficient("drift", *self._moment(u, t0, horizon)), x)
        noise = self.parents(self.basis.values(u, len(self.used)), self.diffusion(u, x, args))
        return horizon * b + root(horizon) * noise

    def diffusion(
        self, u: Time, x: Coefficients, args: tuple[Model, Time, Time]
    ) -> Float[Array, "alpha d m"]:
        """σ_α."""
        model, t0, horizon = args
        sigma = model.coefficient("diffusion", *self._moment(u, t0, horizon))
        return self.project_diffusion(sigma, x)

    def leftover(self, u: Time, horizon: Time) -> Float[Array, " noises"]:
        """The variance v(t) of each W that the dropped modes carry."""
        return horizon * leftover(self.basis, u, self.used)

    def _moment(self, u: Time, t0: Time, horizon: Time) -> tuple[Time, Array | None]:
        return t0 + u * horizon, self.leftover(u, horizon) if self.tail else None


def _materialise(e: Float[Array, " modes"]) -> Float[Array, " modes"]:
    """Stop XLA from fusing the basis into the gather, where it would run once for every entry.

    A matrix product is a barrier that survives optimisation and `vmap`, and costs no branch.
    """
    block = min(len(e), 32)
    blocks = jnp.pad(e, (0, -len(e) % block)).reshape(-1, block)
    return einsum("bj,jk->bk", blocks, np.eye(block, dtype=e.dtype)).reshape(-1)
