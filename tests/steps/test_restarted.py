"""`Restarted`, against outside answers."""

import warnings

import jax
import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.references import MODELS


def test_restarts_converge_at_second_order():
    model = MODELS["logistic"]
    with warnings.catch_warnings(action="ignore", category=jc.AccuracyWarning):
        coarse, fine = (
            model.error(jc.solve(model.sde, 0.5, 1.0, method=jc.Restarted(n))) for n in (2, 8)
        )
    assert fine < coarse / 10


def test_noise_that_grows_faster_than_the_state():
    """The mean of a CKLS model is that of its linear drift."""
    sde = jc.SDE.from_formulas("2 - 0.25*x", "0.15*x^1.4")
    sol = jc.solve(sde, 9.0, 1.0, method=jc.Restarted(16), max_error=1e-3)
    assert sol.mean[0] == pytest.approx(8 + np.exp(-0.25), rel=1e-6)


def test_a_vector_gets_the_cells_that_were_asked_for():
    """101 is also a scalar's default for so many segments. Each cell has four nodes."""
    sde = jc.SDE.from_equations("dx = dW1\ndy = dW2")
    sol = jc.solve(sde, [0, 0], 1.0, method=jc.Restarted(32, cells=101), max_error=None)
    assert sol.stats["num_coefficients"] == 4 * 128


def test_without_jit():
    sde = jc.SDE.from_formulas("-x", "0.5")
    with jax.disable_jit():
        sol = jc.solve(sde, 1.0, 0.1, method=jc.Restarted(1, cells=3), max_error=None)
    assert sol.variance[0] == pytest.approx(-np.expm1(-0.2) / 8, rel=1e-5)


@pytest.mark.slow
def test_the_most_cells_that_a_scalar_may_have():
    sde = jc.SDE.from_formulas("-x", "1")
    sol = jc.solve(sde, 0.0, 1.0, method=jc.Restarted(8, cells=1999), max_error=None)
    assert sol.variance[0] == pytest.approx(-np.expm1(-2) / 2, rel=1e-5)
