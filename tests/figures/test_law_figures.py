"""The pictures of a solution."""

import numpy as np
import pytest
from matplotlib import pyplot

import jaxchaos as jc
from benchmarks.barriers import passage_density, passed
from benchmarks.closed_forms import GBM

TS = np.array([0.2, 0.5, 0.5001, 1.0])


@pytest.fixture(scope="module")
def gbm():
    method = jc.Chaos(jc.IndexSet.full(6, 4), jc.Legendre())
    return jc.solve(GBM, 1.0, TS, {"mu": 0.1, "sigma": 0.3}, method=method, max_error=None)


def test_pictures_show_the_solution(gbm):
    fan, density, variance = (
        draw(gbm).axes[0] for draw in (jc.plot.fan, jc.plot.density, jc.plot.variance)
    )
    np.testing.assert_allclose(fan.lines[-1].get_ydata(), np.exp(0.1 * TS), rtol=1e-6)
    x, y = density.lines[-1].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=3e-3)
    assert variance.patches[0].get_height() == pytest.approx(0.09 / np.expm1(0.09), rel=1e-4)
    pyplot.close("all")


def test_the_joint_regions_of_a_gaussian_are_its_ellipses():
    sde = jc.SDE.from_equations("dx = v*dt\ndv = dW")
    sol = jc.solve(sde, [0, 0], [0, 1], method=jc.Restarted(4))
    ax = jc.plot.joint(sol, components=(1, 0)).axes[0]
    inner = ax.collections[0].get_paths()[-1].vertices
    distances = np.einsum("pi,ij,pj->p", inner, np.linalg.inv([[1, 1 / 2], [1 / 2, 1 / 3]]), inner)
    np.testing.assert_allclose(np.exp(-distances / 2), 0.5, atol=0.04)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("v", "x")
    with pytest.raises(ValueError, match="no joint density at t = 0"):
        jc.plot.joint(sol, 0)
    pyplot.close("all")


def test_the_exit_times_are_drawn_for_each_absorbing_wall(gbm):
    sde, ts = jc.SDE.from_formulas("0.7", "1", upper=jc.Absorbing(1.0)), np.linspace(0.02, 3, 60)
    ax = jc.plot.exit_density(jc.solve(sde, 0.0, ts, method=jc.Restarted(4))).axes[0]
    (line,), exact = ax.lines, passage_density(ts, 1, 0.7)
    np.testing.assert_allclose(line.get_ydata(), exact, atol=1e-3 * exact.max())
    assert line.get_label() == f"upper wall: {passed(3, 1, 0.7):.1%}"
    with pytest.raises(ValueError, match="Nothing is absorbed"):
        jc.plot.exit_density(gbm)
    pyplot.close("all")
