"""The search, on losses whose optimum is known."""

import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from scipy.optimize import nnls

import jaxchaos as jc


def valley(p):
    return 100 * (p["y"] - p["x"] ** 2) ** 2 + (1 - p["x"]) ** 2


START = {"x": -1.2, "y": 1}


@pytest.mark.parametrize(("scale", "constant"), [(1, 0), (1e-12, 0), (1e12, 0), (1, -1e5)])
def test_the_size_of_the_loss_does_not_matter(scale, constant):
    fit = jc.fit(lambda p: scale * valley(p) + constant, START)
    assert fit.converged
    np.testing.assert_allclose([*fit.params.values()], 1, atol=1e-4)
    assert np.isnan([*fit.standard_errors.values()]).all()


def test_the_sizes_of_the_parameters_do_not_matter():
    fit = jc.fit(lambda p: (p[0] / 1e8 - 1) ** 2 + (p[1] * 1e8 - 1) ** 2, np.zeros(2))
    np.testing.assert_allclose(fit.params, [1e8, 1e-8], rtol=1e-6)


def test_a_saddle_is_left_and_a_failed_trial_is_survived():
    fit = jc.fit(lambda p: (p[0] ** 2 - 1) ** 2 + p[1] - 3 * jnp.log(p[1]), np.array([0, 100.0]))
    np.testing.assert_allclose(np.abs(fit.params), [1, 3], rtol=1e-5)


@pytest.mark.parametrize(
    "loss", [lambda p: p, lambda p: jnp.exp(-p), lambda p: jnp.where(p > 2, jnp.nan, (p - 3) ** 2)]
)
def test_without_an_optimum_it_does_not_converge(loss):
    with pytest.warns(jc.AccuracyWarning, match="did not reach an optimum"):
        assert not jc.fit(loss, 1.0).converged


@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optimistix.BFGS(1e-10, 1e-10)])
def test_other_optimisers_keep_to_the_bounds(optimiser):
    fit = jc.fit(valley, START, bounds={"x": (None, 0.5)}, optimiser=optimiser, max_steps=3000)
    np.testing.assert_allclose([*fit.params.values()], [0.5, 0.25], atol=1e-4)


def test_an_optimiser_that_stops_short_has_not_converged():
    assert not jc.fit(valley, START, optimiser=optax.sgd(1e-9), max_steps=5).converged


def test_many_parameters():
    target = np.arange(50.0)
    fit = jc.fit(lambda w: jnp.sum((1 + target) * (w - target) ** 2), np.zeros(50))
    np.testing.assert_allclose(fit.params, target, atol=1e-4)


@pytest.mark.parametrize(
    ("size", "start", "bounds"),
    [(1, 0, (-1e8, 1e8)), (1, 0, (0, None)), (1, 1e-8, (0, None)), (1e-8, 3e-9, (0, None))],
)
def test_many_parameters_however_near_or_far_their_bounds_are(size, start, bounds):
    target = np.linspace(1, 2, 33)
    fit = jc.fit(
        lambda w: jnp.sum((w / size - target) ** 2), np.full(33, 1.0 * start), bounds=bounds
    )
    assert fit.converged
    np.testing.assert_allclose(fit.params, size * target, rtol=1e-6)


def test_an_optimum_on_several_bounds_against_non_negative_least_squares():
    rng = np.random.default_rng(2)
    for _ in range(8):
        design, data = rng.normal(size=(12, 5)), rng.normal(size=12)
        start = rng.choice([0, 1e-6, 0.3], 5)
        fit = jc.fit(lambda w, a=design, y=data: jnp.sum((a @ w - y) ** 2), start, bounds=(0, None))
        np.testing.assert_allclose(fit.params, nnls(design, data)[0], rtol=1e-4, atol=0)


def test_a_loss_that_jitters_converges_to_within_its_jitter():
    def loss(p):
        jitter = 1e-5 * jnp.sin(jnp.floor(1e9 * (p["a"] + 2 * p["b"])) ** 2)
        return (
            (jnp.exp(p["a"]) - 2 + jitter) ** 2
            + (p["b"] - p["a"] - jitter) ** 2
            + (0.01 + jitter) ** 2
        )

    result = jc.fit(loss, {"a": 1.0, "b": 2.0})
    assert result.converged
    np.testing.assert_allclose(list(result.params.values()), np.log(2), atol=2e-3)
