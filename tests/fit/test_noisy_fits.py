"""Fits through noise, profile intervals, and what the residuals say."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxchaos as jc

OU = jc.SDE.from_formulas("-kappa*x", "sigma")
START = {"kappa": 3.0, "s": 0.1, "sigma": 0.5}
RNG = np.random.default_rng(0)
TS, XS = np.arange(1001) / 10, [0.0]
for _ in TS[1:]:
    XS.append(RNG.normal(np.exp(-0.1) * XS[-1], np.sqrt(-np.expm1(-0.2) / 2)))
NOISY = RNG.normal(XS, 0.3)
GAPS = np.where((RNG.random(1001) < 0.2) & (TS > 0), np.nan, NOISY)[:400]


def noise(t, x, args):
    return args["s"]


def kalman(ys, kappa, s, sigma):
    """The law of each later value, and the state's filtered means and deviations."""
    decay, mean, variance = np.exp(-kappa / 10), ys[0], s * s
    ahead, states = [], [(mean, variance)]
    for y in ys[1:]:
        mean, variance = decay * mean, decay**2 * variance + sigma**2 * (1 - decay**2) / (2 * kappa)
        ahead.append((mean, np.sqrt(variance + s * s)))
        gain = 0 if np.isnan(y) else variance / (variance + s * s)
        mean, variance = mean + gain * np.nan_to_num(y - mean), (1 - gain) * variance
        states.append((mean, variance))
    means, variances = np.transpose(states)
    return stats.norm(*np.transpose(ahead)), means, np.sqrt(variances)


def least(parts, values=lambda p: p, start=(1, 0.3, 1)):
    def loss(p):
        return -sum(np.nansum(kalman(ys, *values(p))[0].logpdf(ys[1:])) for ys in parts)

    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-6})


@pytest.fixture(scope="module")
def fit():
    return jc.fit_series(OU, TS[:400], GAPS, START, noise=noise)


def test_every_result_is_that_of_kalmans_filter(fit):
    best = least([GAPS])
    np.testing.assert_allclose([*fit.params.values()], best.x, rtol=1e-4)
    assert fit.converged and not fit.notes
    assert fit.bic == pytest.approx(2 * best.fun + 3 * np.log(np.isfinite(GAPS[1:]).sum()))
    law, mean, std = kalman(GAPS, *best.x)
    np.testing.assert_allclose(fit.residuals, law.cdf(GAPS[1:]), atol=1e-4)
    np.testing.assert_allclose([fit.filtered.mean, fit.filtered.std], [mean, std], atol=1e-4)
    np.testing.assert_allclose(fit._estimate.bands(0.9).ends[:, 0].T, law.interval(0.9), atol=1e-4)
    np.testing.assert_allclose(fit.filtered.last.covariance, std[-1] ** 2, rtol=1e-3)
    curves = [line.get_ydata() for ax in jc.plot.fit(fit).axes for line in ax.lines]
    assert any(np.array_equal(curve, fit.filtered.mean) for curve in curves)


def test_the_ends_of_a_profile_interval_are_where_the_best_fit_has_lost_enough(fit):
    for kappa in fit.intervals(0.9, profile=True)["kappa"]:
        held = least([GAPS], lambda p, kappa=float(kappa): (kappa, *p), (0.3, 1))
        assert 2 * (held.fun - fit.loss) == pytest.approx(stats.chi2(1).ppf(0.9), abs=0.01)


def test_profile_intervals_on_a_bound_and_where_the_data_say_nothing():
    sde, moves = jc.SDE.from_formulas("mu", "sigma"), np.diff(XS[:30])
    start, bounds = {"mu": 2.0, "sigma": 1.0, "unused": 1.0}, {"mu": (1, None)}
    fit = jc.fit_series(sde, TS[:30], XS[:30], start, bounds=bounds)
    ends = fit.intervals(0.95, profile=True)
    squares = [np.mean((moves - mu / 10) ** 2) for mu in np.array(ends["mu"])]
    assert ends["mu"][0] == 1 and ends["unused"] == (-np.inf, np.inf)
    assert 29 * np.log(squares[1] / squares[0]) == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.01)
    with pytest.raises(ValueError, match="Only fit_series"):
        jc.fit(lambda p: p**2, 1.0).intervals(profile=True)


@pytest.mark.slow
def test_several_series_through_the_cells(optimised):
    sde, parts = jc.SDE.from_formulas("0*x^3 - kappa*x", "sigma"), [GAPS[:200], NOISY[500:650]]
    fit, best = jc.fit_series(sde, [TS[:200], TS[:150]], parts, START, noise=noise), least(parts)
    np.testing.assert_allclose([*fit.params.values()], best.x, rtol=2e-3)
    laws, means, stds = zip(*(kalman(ys, *best.x) for ys in parts), strict=True)
    np.testing.assert_allclose(fit.filtered.mean, np.concatenate(means), atol=2e-3)
    np.testing.assert_allclose(fit.filtered.std, np.concatenate(stds), atol=2e-3)
    ends = np.hstack([law.interval(0.9) for law in laws])
    np.testing.assert_allclose(fit._estimate.bands(0.9).ends[:, 0].T, ends, atol=3e-3)
    ahead = jc.solve(sde, fit.filtered.last, 0.5, fit.params)
    assert ahead.mean[0] == pytest.approx(means[1][-1] * np.exp(-best.x[0] / 2), abs=2e-3)


def test_an_exact_series_is_its_own_filtered_state_but_for_its_gaps():
    xs = np.where(np.isnan(GAPS), np.nan, XS[:400])
    fit = jc.fit_series(OU, TS[:400], xs, {"kappa": 1.0, "sigma": 1.0})
    law, mean, std = kalman(xs, float(fit.params["kappa"]), 0, float(fit.params["sigma"]))
    np.testing.assert_allclose([fit.filtered.mean, fit.filtered.std], [mean, std], atol=1e-7)
    np.testing.assert_allclose(fit.residuals, law.cdf(xs[1:]), atol=1e-7)


@pytest.mark.parametrize(
    ("xs", "words"),
    [
        (NOISY, ["correlated (-0.", "noise=", "--noise"]),
        (np.convolve(XS, np.ones(3) / 3, "same"), ["correlated (0.", "hidden state"]),
        (np.cumsum(RNG.standard_t(3, 1001)), ["heavy tails", "jumps"]),
        (np.cumsum(RNG.normal(0, np.exp(np.sin(TS / 3)))), ["heavy tails", "volatility"]),
    ],
    ids=["noise", "smoothed", "jumps", "volatility"],
)
def test_a_note_names_the_cause_of_a_misfit(xs, words):
    notes = jc.fit_series(OU, TS, xs, {"kappa": 1.0, "sigma": 1.0}).notes
    assert any(all(word in note for word in words) for note in notes), notes


def test_a_diffusion_that_is_held_at_a_wrong_value_gets_a_note():
    fit = jc.fit_series(OU, TS, XS, {"kappa": 1.0, "sigma": 0.5}, fixed=["sigma"])
    assert any("times as large" in note for note in fit.notes)


@pytest.mark.slow
def test_a_neural_diffusion_that_overfits_eulers_likelihood(optimised):
    def sigma(x):
        return 0.3 + 0.4 / (1 + 4 * x * x)

    x, xs = 0.0, [0.0]
    for row in np.random.default_rng(1).normal(size=(2000, 20)).tolist():
        for z in row:
            x += -x / 400 + sigma(x) * z / 20
        xs.append(x)
    net = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(1))
    sde = jc.SDE(lambda t, x, net: -x, lambda t, x, net: net(x))
    fit = jc.fit_series(sde, np.arange(2001) / 20, np.array(xs), net)
    points = np.quantile(xs, np.linspace(0.05, 0.95, 19))
    # Three standard errors of an estimate from a fifth of the data.
    np.testing.assert_allclose(jax.vmap(fit.params)(points), sigma(points), rtol=3 / np.sqrt(800))
    assert "stopped" in fit.notes[0]


@pytest.mark.slow
def test_a_long_series_is_searched_on_a_sample_and_ends_at_the_optimum_of_all(optimised):
    moves = np.random.default_rng(0).normal(0, 0.3 / 12**0.5, 30_000)
    moves -= moves.mean()
    xs, start = np.exp(np.append(0, np.cumsum(moves))), {"mu": 0.0, "sigma": 1.0}
    fit = jc.fit_series(jc.models.gbm.sde, np.arange(30_001) / 12, xs, start)
    sigma = np.std(moves) * 12**0.5
    for name, value in {"mu": sigma**2 / 2, "sigma": sigma}.items():
        assert abs(fit.params[name] - value) < fit.standard_errors[name] / 50
    assert fit.standard_errors["sigma"] == pytest.approx(sigma / np.sqrt(60_000), rel=1e-2)


def test_a_standard_deviation_has_no_sign():
    start = {"kappa": 3.0, "s": -0.1, "sigma": -0.5}
    fit, exact = jc.fit_series(OU, TS, NOISY, start, noise=noise), least([NOISY])
    np.testing.assert_allclose(jax.tree.leaves(fit.params), exact.x, rtol=1e-3)
    # A larger σ goes with a faster reversion, and with less noise.
    assert fit.covariance[0, 2] > 0 > fit.covariance[1, 2]
    for name, (low, high) in fit.intervals(profile=True).items():
        assert 0 < low < fit.params[name] < high


@pytest.mark.parametrize("profile", [False, True])
def test_the_interval_of_a_noise_that_may_be_absent_begins_at_0(profile):
    ys = np.random.default_rng(1).normal(XS[:200], 0.03)
    fit = jc.fit_series(OU, TS[:200], ys, START, noise=noise)
    low, high = fit.intervals(profile=profile)["s"]
    assert low == 0 <= fit.params["s"] < high


def test_a_parameter_whose_sign_matters_keeps_it():
    sde = jc.SDE.from_formulas("-kappa*x", "exp(level)")
    fit = jc.fit_series(sde, TS, np.array(XS) / 10, {"kappa": 3.0, "level": 0.0})
    assert fit.params["level"] == pytest.approx(np.log(0.1), abs=0.05)
