"""Noisy, partly seen and vector series, against joint Gaussians and densities on a grid."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for
from scipy import integrate, linalg, stats

import jaxchaos as jc
from jaxchaos._likelihood.filters.cell_filter import nonlinear_components
from jaxchaos._likelihood.observed import Observation
from jaxchaos._likelihood.series import one_series

HIDDEN = Path(__file__).parents[3] / "shared" / "reference" / "hidden.json"
SPRING = jc.SDE.from_equations("dx = v*dt\ndv = (-k*x - 0.5*v)*dt + 0.6*dW")
# The same, in a form that takes the cells.
BENT = jc.SDE.from_equations("dx = v*dt\ndv = (-k*x - 0.5*v + zero*x^3)*dt + 0.6*dW")
ARGS = {"k": 2.0, "zero": 0.0}
TS = np.cumsum(np.random.default_rng(0).choice([0.2, 0.4, 1.5], 24))
MEAN, STD = np.array([1.0, 0.0]), np.array([0.3, 0.5])
START = jc.Start.normal(MEAN, std=STD)
CIR, CIR_ARGS = jc.models.cir.sde, {"kappa": 1.2, "theta": 2.5, "sigma": 0.8}
TOLERANCE = 0.1  # Of the total, as the manual states it.


def first(t, x, args):
    return x[0]


def spring(rows, noise, k=2.0, mean=MEAN, std=STD):
    """The mean and the covariance of all measurements together."""
    a = np.array([[0, 1], [-k, -0.5]])
    rest = linalg.solve_continuous_lyapunov(a, -np.diag([0, 0.36]))
    flows = [linalg.expm(a * (t - TS[0])) for t in TS]
    own = [rest + flow @ (np.diag(std**2) - rest) @ flow.T for flow in flows]

    def block(i, j):
        return block(j, i).T if i < j else rows @ linalg.expm(a * (TS[i] - TS[j])) @ own[j] @ rows.T

    blocks = np.block([[block(i, j) for j in range(len(TS))] for i in range(len(TS))])
    noises = np.diag(np.resize(noise, len(blocks)) ** 2)
    return np.ravel([rows @ flow @ mean for flow in flows]), blocks + noises


def drawn(mean, covariance):
    """With some values missing."""
    ys = mean + np.linalg.cholesky(covariance) @ np.random.default_rng(1).normal(size=len(mean))
    ys[[4, 5, 11]] = np.nan
    return ys.reshape(len(TS), -1)


def exact(ys, mean, covariance):
    seen, logs = ~np.isnan(ys.ravel()), np.zeros(ys.size)
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    logs[seen] = stats.norm.logpdf(np.linalg.solve(root, (ys.ravel() - mean)[seen]))
    logs[seen] -= np.log(np.diag(root))
    return logs.reshape(ys.shape).sum(axis=1)[1:]


@pytest.mark.parametrize(("sde", "tolerance"), [(SPRING, 1e-9), (BENT, 1e-2)], ids=["", "cells"])
@pytest.mark.parametrize("noise", [0.2, 0.0])
def test_a_position_at_uneven_times_with_gaps(sde, tolerance, noise):
    law = spring(np.array([[1.0, 0]]), noise)
    ys = drawn(*law)
    logs = jc.log_likelihood(sde, TS, ys[:, 0], ARGS, observe=first, noise=noise, x0=START)
    np.testing.assert_allclose(logs, exact(ys, *law), atol=tolerance)


@pytest.mark.parametrize(("sde", "tolerance"), [(SPRING, 1e-9), (BENT, 1e-2)], ids=["", "cells"])
def test_a_whole_state_starts_from_its_first_value_with_all_inputs_traced(sde, tolerance):
    noise = np.array([0.1, 0.0])
    ys = drawn(*spring(np.eye(2), noise))
    law = spring(np.eye(2), noise, mean=ys[0], std=noise)
    logs = jax.jit(lambda *a: jc.log_likelihood(sde, *a, noise=noise))(TS, ys, ARGS)
    expected = exact(np.vstack([[np.nan, np.nan], ys[1:]]), *law)
    np.testing.assert_allclose(logs, expected, atol=tolerance)


@pytest.mark.parametrize(
    ("sde", "tolerance"), [(SPRING, 1e-6), pytest.param(BENT, 1e-2, marks=pytest.mark.slow)]
)
def test_the_gradient_in_the_model_the_noise_and_the_start(sde, tolerance):
    rows, point = np.array([[1.0, 0]]), np.array([2.0, 0.2, 0.5])
    ys = drawn(*spring(rows, 0.2))

    def ours(p):
        options = {
            "noise": lambda t, x, a: a["s"],
            "x0": lambda a: jc.Start.normal(MEAN, std=a["w"]),
        }
        args = ARGS | {"k": p[0], "s": p[1], "w": p[2]}
        return jc.log_likelihood(sde, TS, ys, args, observe=first, **options).sum()

    def theirs(p):
        return exact(ys, *spring(rows, p[1], p[0], std=np.full(2, p[2]))).sum()

    slopes = [(theirs(point + h) - theirs(point - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(ours)(point), slopes, rtol=tolerance, atol=tolerance)


def test_an_affine_model_that_is_stiff_and_depends_on_time():
    sde = jc.SDE.from_formulas("30*(sin(t) - x)", "1 + t")
    ts, ys = np.array([0, 0.7]), np.array([np.nan, 0.4])
    mean = integrate.quad(lambda u: 30 * np.exp(30 * (u - 0.7)) * np.sin(u), 0, 0.7)[0]
    variance = integrate.quad(lambda u: np.exp(60 * (u - 0.7)) * (1 + u) ** 2, 0, 0.7)[0]
    logs = jc.log_likelihood(sde, ts, ys, noise=0.1, x0=0.0)
    assert logs[0] == pytest.approx(
        stats.norm.logpdf(0.4, mean, (variance + 0.01) ** 0.5), abs=1e-3
    )


def cir_case(observe, noise, starts=(2.0,), count=40):
    """A series, and its log-densities by the exact transition on a grid."""
    rng, grid, decay = np.random.default_rng(0), np.linspace(0.01, 9, 900), np.exp(-0.3)
    scale = 0.64 * (1 - decay) / 4.8

    def law(x):
        return stats.ncx2(18.75, np.asarray(x)[..., None] * decay / scale, scale=scale)

    moves, p = 0.01 * law(grid).pdf(grid), 0.01 * law(starts).pdf(grid).mean(axis=0)
    x, ys, logs = starts[0], [np.nan], []
    for _ in range(count):
        x = np.ravel(law(x).rvs(random_state=rng))[0]
        ys.append(rng.normal(observe(x), noise(x)))
        p = p * stats.norm.pdf(ys[-1], observe(grid), noise(grid))
        logs.append(np.log(p.sum()))
        p = p / p.sum() @ moves
    return np.arange(count + 1) / 4, np.array(ys), np.array(logs)


def test_a_nonlinear_measurement_whose_noise_depends_on_the_state_from_two_points():
    ts, ys, expected = cir_case(np.log, lambda x: 0.05 + 0.1 * x, (1.0, 4.0))
    seen = {"observe": lambda t, x, a: jnp.log(x), "noise": lambda t, x, a: 0.05 + 0.1 * x}
    logs = jc.log_likelihood(CIR, ts, ys, CIR_ARGS, x0=jc.Start.points([1.0, 4.0]), **seen)
    assert max(abs(np.sum(logs - expected)), np.linalg.norm(logs - expected)) < TOLERANCE


def test_float32_under_vmap_and_lowered_for_cuda(float32):
    ts, ys, expected = cir_case(lambda x: x, lambda x: 0.2)
    ours = jax.jit(jax.vmap(lambda ys: jc.log_likelihood(CIR, ts, ys, CIR_ARGS, noise=0.2, x0=2.0)))
    both = np.stack([ys, np.where(ts > 5, np.nan, ys)])
    assert "custom_call" not in lowered_for("cuda", ours, both)
    assert (logs := ours(both)).dtype == jnp.float32
    np.testing.assert_allclose(logs, [expected, expected * (ts[1:] <= 5)], atol=0.02)


def test_long_intervals_are_refined_under_jit():
    """A term that is 0 hides that the model is linear. Each interval holds 12 relaxation times."""
    sde = jc.SDE(lambda t, x, k: 0 * x**3 - k * x, lambda t, x, k: 1.0)
    ys = np.random.default_rng(0).normal(0, 0.25, 20)
    logs = jax.jit(lambda k: jc.log_likelihood(sde, np.arange(20), ys, k, noise=0.1, x0=0.0))(12.0)
    exact = stats.norm.logpdf(ys[1:], 0, np.sqrt(1 / 24 + 0.01))
    assert abs(logs.sum() - exact.sum()) < 0.1


def test_float32_far_from_0(float32):
    law = spring(np.array([[1.0, 0]]), 0.2)
    ys, start = drawn(*law), jc.Start.normal([1e4 + 1 / 1024, 0], std=STD / 1024)
    sde = jc.SDE.from_equations("dx = v*dt\ndv = (k*(10000 - x) - 0.5*v)*dt + 0.6/1024*dW")
    seen = {"observe": first, "noise": 0.2 / 1024, "x0": start}
    logs = jax.jit(lambda k: jc.log_likelihood(sde, TS, 1e4 + ys / 1024, {"k": k}, **seen))(2.0)
    expected = exact(ys, *law) + np.log(1024) * ~np.isnan(ys[1:, 0])
    np.testing.assert_allclose(logs, expected, atol=1e-3)


@pytest.mark.slow
def test_a_value_that_no_filter_reaches_warns(optimised):
    with pytest.warns(jc.AccuracyWarning, match=r"most of all at xs\[2\]"):
        jc.log_likelihood(CIR, [0, 0.25, 0.5], [2.0, 2.2, 40.0], CIR_ARGS, noise=0.1)


@pytest.mark.slow
@pytest.mark.skipif(not HIDDEN.exists(), reason="needs the reference series")
@pytest.mark.parametrize("name", ["cir", "duffing", "volatility"])
def test_the_reference_series_and_smoothness(optimised, name):
    case = json.loads(HIDDEN.read_text())[name]
    lines = [
        f"d{state} = ({drift})*dt" + "".join(f" + g*({s})*dW{n}" for n, s in enumerate(row))
        for state, drift, row in zip(case["states"], case["drift"], case["diffusion"], strict=True)
    ]
    sde, ys = jc.SDE.from_equations("\n".join(lines)), np.append(np.nan, case["ys"])
    ts, scales = case["dt"] * np.arange(len(ys)), np.linspace(0.98, 1.02, 9)
    seen = {"observe": first, "noise": case["noise"], "x0": np.array(case["x0"])}
    totals = [float(jc.log_likelihood(sde, ts, ys, {"g": g}, **seen).sum()) for g in scales]
    assert totals[4] == pytest.approx(case["log_likelihood"], abs=0.2)
    assert np.std(totals - np.polynomial.Polynomial.fit(scales, totals, 3)(scales)) < 1e-4


@pytest.mark.parametrize(
    ("name", "expected"),
    [("duffing", (0,)), ("van_der_pol", (0,)), ("lorenz", (0,)), ("lotka_volterra", (0, 1))],
)
def test_cells_lie_along_the_components_that_make_a_model_nonlinear(name, expected):
    named = jc.models.get(name)
    given, series = Observation(first, 0.1, np.array(named.x0)), one_series(TS, TS)
    assert (
        nonlinear_components(given.model(named.sde, named.args, series, []).structure) == expected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "2 states.*with observe.*as x0"),
        ({"observe": first}, "as x0"),
        ({"x0": MEAN}, r"state has shape \(2,\).*1 number"),
        ({"x0": MEAN, "observe": "x"}, "observe must be a function"),
        ({"x0": MEAN, "observe": lambda x: x[0]}, r"Calling observe\(t, x, args\)"),
        ({"x0": MEAN, "observe": first, "noise": -1}, "not negative"),
        ({"x0": MEAN, "observe": first, "noise": [1, 2]}, "one for each"),
        ({"x0": lambda a: a["lost"], "observe": first}, r"Calling x0\(args\)"),
        ({"x0": MEAN, "observe": first}, r"xs\[0\] is 0.5 and has no noise, but x0 makes it 1"),
        ({"x0": START, "observe": lambda t, x, a: 0 * x[0] + 0.5}, r"xs\[1\] has no density"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        jc.log_likelihood(SPRING, [0, 1, 2], [0.5, 0.2, 0.1], ARGS, **options)


def test_mistakes_with_a_nonlinear_model():
    ts, ys = [0, 1], [0.5, 0.2]
    with pytest.raises(ValueError, match="Only an affine observe"):
        jc.log_likelihood(CIR, ts, ys, CIR_ARGS, observe=lambda t, x, a: x * x)
    with pytest.raises(ValueError, match="Start inside"):
        jc.log_likelihood(CIR, ts, ys, CIR_ARGS, noise=0.1, x0=-1.0)
    with pytest.raises(ValueError, match=r"xs\[1\] has no density"):
        jc.log_likelihood(jc.SDE.from_formulas("-x^3", "0"), ts, ys, noise=np.zeros(1))
    wide = jc.SDE(lambda t, x, a: -(x**3), lambda t, x, a: jnp.eye(9))
    with pytest.raises(ValueError, match="at most 8 states"):
        jc.log_likelihood(wide, ts, ys, observe=first, x0=np.full(9, 0.5))
