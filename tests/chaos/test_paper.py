"""The paper's method, its closed forms and its bound."""

import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.closed_forms import GBM, PAPER_ARGS, gbm_coefficients, gbm_variance, integrals
from benchmarks.published import TABLE

TS = np.linspace(0, 1, 8)


def paper(indices, basis):
    return {"method": jc.Chaos(indices, basis, tail=False), "max_error": None}


@pytest.mark.parametrize(
    ("row", "basis"),
    list(
        zip(
            [0, 7, 13, 20, 26, 33, 38, 41, 30],
            ["KarhunenLoeve", "Trigonometric", "Haar"] * 3,
            strict=True,
        )
    ),
)
def test_table_1_and_geometric_coefficients(row, basis):
    row = TABLE[row]
    sol = jc.solve(GBM, 1.0, TS, PAPER_ARGS, **paper(row.indices, getattr(jc, basis)()))
    exact = gbm_coefficients(row.indices.indices, basis, TS)
    np.testing.assert_allclose(sol.coefficients, exact, atol=1e-5)
    np.testing.assert_allclose(sol.variance[-1], np.sum(exact[-1, 1:] ** 2), rtol=1e-5)
    if basis != "Trigonometric":  # The column of that name was computed in the other basis.
        printed = row.printed[0 if basis == "KarhunenLoeve" else 2]
        assert gbm_variance(1.0) - sol.variance[-1] == pytest.approx(printed, abs=0.011)


def test_brownian_motion_with_drift_on_another_interval():
    sde = jc.SDE(lambda t, x, a: 0.7, lambda t, x, a: 2)
    sol = jc.solve(sde, 1, 2 + 3 * TS, t0=2, **paper(jc.IndexSet.full(2, 5), jc.Cosine()))
    exact = np.zeros((len(TS), 21))
    exact[:, 0], exact[:, 1:6] = 1 + 0.7 * 3 * TS, 2 * 3**0.5 * integrals("Cosine", TS, 5)
    np.testing.assert_allclose(sol.coefficients, exact, atol=1e-5)


def test_bound_has_the_papers_terms():
    by_order, by_modes = jc.error_bound(jc.IndexSet.full(3, 9), jc.Trigonometric())
    assert by_order == 1 / 24
    # At t = 1 every dropped E_l is 0, and the pair of frequency j has ∫E² = 1 / (πj)².
    assert by_modes == pytest.approx(1 / 6 - sum(1 / (np.pi * j) ** 2 for j in range(1, 5)))
