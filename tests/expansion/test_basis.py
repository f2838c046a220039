"""The bases of time, ours and a user's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.closed_forms import GBM, PAPER_ARGS, gbm_variance


def paper(indices, basis):
    return {"method": jc.Chaos(indices, basis, tail=False), "max_error": None}


class Steps(jc.AbstractBasis):
    def values(self, u, modes):
        return modes**0.5 * (jnp.minimum(jnp.floor(u * modes), modes - 1) == jnp.arange(modes))

    def jumps(self, modes):
        return np.arange(1, modes) / modes


@pytest.mark.parametrize(
    "basis",
    [jc.Trigonometric(), jc.Haar(), jc.KarhunenLoeve(), jc.Cosine(), jc.Legendre(), Steps()],
    ids=repr,
)
def test_bases_are_orthonormal_with_their_integrals(basis):
    u = (np.arange(48_000) + 0.5) / 48_000
    values = np.asarray(jax.jit(jax.vmap(lambda s: basis.values(s, 6)))(u))
    np.testing.assert_allclose(values.T @ values / len(u), np.eye(6), atol=1e-6)
    summed = values[:14_400].sum(axis=0) / len(u)
    np.testing.assert_allclose(
        jax.jit(lambda s: basis.integrals(s, 6))(jnp.asarray(0.3)), summed, atol=1e-8
    )


def test_a_users_basis_solves_and_a_wrong_one_is_refused():
    sol = jc.solve(GBM, 1.0, [1 / 3, 1], PAPER_ARGS, **paper(jc.IndexSet.full(9, 3), Steps()))
    np.testing.assert_allclose(sol.variance, gbm_variance(np.array([1 / 3, 1])), rtol=1e-5)

    class Powers(jc.AbstractBasis):
        def values(self, u, modes):
            return u ** jnp.arange(modes)

    with pytest.raises(ValueError, match="not orthonormal"):
        jc.Chaos(jc.IndexSet.full(2, 3), Powers())
