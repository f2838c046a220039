"""What one expansion knows beyond the law at each time."""

import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.closed_forms import GBM

TS = np.array([0.2, 0.5, 0.5001, 1.0])


@pytest.fixture(scope="module")
def gbm():
    method = jc.Chaos(jc.IndexSet.full(6, 4), jc.Legendre())
    return jc.solve(GBM, 1.0, TS, {"mu": 0.1, "sigma": 0.3}, method=method, max_error=None)


@pytest.fixture(scope="module")
def ou():
    return jc.solve(jc.SDE.from_formulas("-2*x", "0.5"), 1.0, TS, max_error=None)


def test_malliavin_derivatives(gbm, ou):
    after = (TS >= 0.5)[:, None]
    np.testing.assert_allclose(gbm.malliavin(0.5), 0.3 * gbm.coefficients * after, atol=1e-6)
    exact = 0.5 * np.exp(-2 * (TS[:, None] - 0.5)) * after * (np.arange(33) == 0)
    np.testing.assert_allclose(ou.malliavin(0.5), exact, atol=1e-6)
    assert not ou.malliavin(1.5).any()


def test_autocovariance(ou):
    s, t = np.meshgrid(TS, TS)
    exact = (np.exp(-2 * np.abs(s - t)) - np.exp(-2 * (s + t))) / 16
    np.testing.assert_allclose(ou.autocovariance(), exact, atol=3e-5)
    np.testing.assert_allclose(np.diag(ou.autocovariance()), ou.variance, rtol=1e-12)


def test_breakdowns(gbm):
    by_order = np.exp(0.2) * 0.09 ** np.arange(1, 7) / np.cumprod(np.arange(1, 7))
    np.testing.assert_allclose(gbm.variance_by_order[-1], by_order, atol=1e-7)
    np.testing.assert_allclose(gbm.variance_by_mode[-1], [by_order.sum(), 0, 0, 0], atol=1e-7)
    total = np.sum(gbm.coefficients[:, 1:] ** 2, axis=1)
    np.testing.assert_allclose(gbm.variance_by_mode.sum(axis=1), total, rtol=1e-12)


def test_paths_need_one_expansion_and_its_gaussians(gbm):
    with pytest.raises(ValueError, match="last axis of 4"):
        gbm.paths(np.zeros(3))
    restarted = jc.solve(
        GBM, 1.0, [0, 0.5, 1], {"mu": 0.1, "sigma": 0.3}, method=jc.Restarted(2), max_error=None
    )
    with pytest.raises(ValueError, match="restart=False"):
        restarted.paths(np.zeros(2))
