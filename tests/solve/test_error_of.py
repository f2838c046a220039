"""The error of any statistic, and refining for it."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxchaos as jc
from benchmarks.closed_forms import GBM

ARGS = {"mu": 0.05, "sigma": 0.8}
LAW = stats.lognorm(0.8 * 2**0.5, scale=np.exp(-0.54))
STATISTICS = {
    "low quantile": (lambda sol: sol.quantile(1e-4), LAW.ppf(1e-4)),
    "upper tail": (lambda sol: sol.expect(lambda x: x > LAW.isf(1e-6)), 1e-6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STATISTICS)
def test_auto_refines_until_a_tail_is_right(optimised, name):
    statistic, exact = STATISTICS[name]
    sol = jc.solve(GBM, 1.0, 2.0, ARGS, method=jc.Auto(statistic=statistic), max_error=1e-3)
    missed, estimate = abs(statistic(sol)[0] - exact), sol.error_of(statistic)[0]
    assert missed < 2e-3 * exact and missed / 2 < estimate <= 1e-3 * statistic(sol)[0]


@pytest.mark.parametrize(
    "method",
    [
        jc.Restarted(8),
        jc.Chaos(jc.IndexSet.full(3, 1)),
        pytest.param(jc.Sampled(2**12, 8), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_the_estimate_has_the_statistics_shape_and_covers_its_error(method):
    def statistic(sol):
        return {"third": sol.moment(3), "spread": (sol.std, sol.variance)}

    sol = jc.solve(GBM, 1.0, [0.5, 1], {"mu": 0.0, "sigma": 0.4}, method=method, max_error=None)
    variance = np.expm1([0.08, 0.16])
    exact = {"third": np.exp([0.24, 0.48]), "spread": (variance**0.5, variance)}
    each = map(jax.tree.leaves, (statistic(sol), exact, sol.error_of(statistic)))
    for found, right, estimate in zip(*each, strict=True):
        assert (abs(found - right) / 2 < estimate).all() and (estimate < 0.05 * right).all()


def test_bad_statistics_are_refused():
    sol = jc.solve(GBM, 1.0, 0.1, ARGS, method=jc.Chaos(jc.IndexSet.full(3, 1)), max_error=None)
    with pytest.raises(ValueError, match="function of a solution"):
        jc.Auto(statistic=0.99)
    with pytest.raises(ValueError, match="must return numbers"):
        sol.error_of(lambda sol: sol.quantile)
