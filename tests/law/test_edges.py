"""The law next to an edge of its domain: right, or a warning."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxchaos as jc
from benchmarks.closed_forms import GBM

CIR = jc.SDE.from_formulas("kappa*(theta - x)", "sigma*sqrt(x)")
LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.9, 0.99])
KEY = jax.random.key(0)


def cir(kappa, theta, sigma, x0, t, **options):
    args = {"kappa": kappa, "theta": theta, "sigma": sigma}
    return jc.solve(CIR, x0, t, args, **options)


def exact(kappa, theta, sigma, x0):
    scale = sigma**2 * -np.expm1(-kappa) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * np.exp(-kappa) / scale, scale=scale)


@pytest.mark.parametrize(
    "case", [(7.326, 0.5, 4, 0.5), (7.326, 0.5, 14, 0.5), (1.5, 0.04, 0.57, 0.02)]
)
@pytest.mark.slow
def test_cir_beyond_fellers_condition(case):
    sol, law = cir(*case, 1.0, method=jc.Auto(), max_error=1e-3), exact(*case)
    np.testing.assert_allclose(law.cdf(sol.quantile(LEVELS)[0]), LEVELS, atol=2e-3)
    np.testing.assert_allclose(sol.cdf(law.ppf(LEVELS))[0], LEVELS, atol=2e-3)
    np.testing.assert_allclose(sol.pdf(law.ppf(LEVELS))[0], law.pdf(law.ppf(LEVELS)), rtol=0.02)
    assert sol.cdf(0.0) == 0 and sol.sample(KEY, 1000).min() >= 0


def test_mass_that_sticks_at_an_edge_is_an_atom():
    sol = cir(0.0, 0.0, 1.0, 1.0, 2.0, method=jc.Auto())
    np.testing.assert_allclose(sol.cdf([-1e-9, 0])[0], [0, np.exp(-1)], atol=2e-3)
    assert (np.asarray(sol.quantile([0, 0.1, 0.36, 0.38])[0]) > 0).tolist() == [0, 0, 0, 1]
    assert float(sol.expect(lambda x: x <= 0)[0]) == pytest.approx(np.exp(-1), abs=2e-3)


@pytest.mark.slow
def test_an_edge_on_which_the_drift_is_only_a_limit():
    """The drift is x log x, and the logarithm of the state is Gaussian."""
    x0, sde = np.linspace(0.05, 1.2, 100), jc.SDE.from_formulas("-x*log(x)", "0.5*x")
    mean, variance = (np.log(x0) + 0.125) * np.exp(-0.2) - 0.125, -0.125 * np.expm1(-0.4)
    sol = jc.solve(sde, jc.Start.points(x0), 0.2, method=jc.Spectral(12))
    assert sol.mean[0] == pytest.approx(np.exp(mean + variance / 2).mean(), rel=1e-6)


def test_two_edges_away_from_round_numbers():
    """Jacobi's diffusion settles at a beta law."""
    sde = jc.SDE.from_formulas("0.4*(2.5 - x)", "sqrt((x - 2.1)*(3.1 - x))")
    sol, law = jc.solve(sde, 2.5, 25.0, method=jc.Spectral()), stats.beta(0.32, 0.48, 2.1)
    np.testing.assert_allclose(law.cdf(sol.quantile(LEVELS)[0]), LEVELS, atol=5e-3)


def test_an_expansion_keeps_to_the_domain_and_warns():
    method = jc.Chaos(jc.IndexSet.full(1, 1))  # A Gaussian.
    sol = jc.solve(GBM, 1.0, 1.0, {"mu": 0.0, "sigma": 0.7}, method=method, max_error=None)
    with pytest.warns(jc.AccuracyWarning) as caught:
        assert sol.quantile(1e-3) == 0 and sol.sample(KEY, 1000).min() == 0 and sol.cdf(-0.01) == 0
    assert any("next to an edge" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_vectors_unresolved_edge_warns_only_where_it_is_read():
    heston = jc.SDE.from_equations(
        "dy = -v/2*dt + sqrt(v)*dW1\ndv = (0.04 - v)*dt + 0.6*sqrt(v)*dW2"
    )
    sol = jc.solve(heston, [0, 0.04], 1.0, method=jc.Sampled(2**12, 16), max_error=None)
    with pytest.warns(jc.AccuracyWarning, match="next to an edge.*concerns v"):
        assert sol.quantile(0.05)[0, 1] >= 0
    assert 0 < sol.cdf(-0.2)[0, 0] < 0.5


def test_stratonovichs_correction_holds_on_an_edge():
    """In Itô's form the drift is 1 − x, which pushes paths off the edge that they reach."""
    sde, ts = jc.SDE.from_formulas("-x", "s*sqrt(x)", stratonovich=True), np.array([1, np.inf])

    sol = jc.solve(sde, 0.5, ts, {"s": 2.0}, method=jc.Spectral())
    np.testing.assert_allclose(sol.mean, 1 - np.exp(-ts) / 2, rtol=1e-4)
