"""Transition densities against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for
from scipy import integrate, special, stats

import jaxchaos as jc

CIR = jc.models.cir.sde
ARGS = {"kappa": 0.5, "theta": 0.06, "sigma": 0.15}


def law(x, dt, kappa, theta, sigma):
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x * np.exp(-kappa * dt) / scale, scale=scale)


def simulate(dt, args=ARGS, count=200, x0=None):
    rng, xs = np.random.default_rng(0), [x0 or args["theta"]]
    for _ in range(count):
        xs.append(law(xs[-1], dt, **args).rvs(random_state=rng))
    xs = np.array(xs)
    return dt * np.arange(count + 1), xs, np.log(law(xs[:-1], dt, **args).pdf(xs[1:]))


compiled = jax.jit(jc.log_likelihood, static_argnames="substeps")


@pytest.mark.parametrize("dt", [1 / 252, 1 / 52, 1 / 12])
def test_cir_under_jit_and_in_a_plain_call(dt):
    ts, xs, exact = simulate(dt)
    values = compiled(CIR, ts, xs, ARGS)
    assert np.abs(values - exact).mean() < 1e-4
    np.testing.assert_allclose(jc.log_likelihood(CIR, ts, xs, ARGS), values, atol=1e-10)


def test_a_missing_value_counts_0_and_lengthens_the_next_step():
    ts, xs, exact = simulate(1 / 52)
    xs[[5, 6, 200]], exact[[4, 5, 199]] = np.nan, 0
    exact[6] = law(xs[4], 3 / 52, **ARGS).logpdf(xs[7])
    for function in jc.log_likelihood, compiled:
        np.testing.assert_allclose(function(CIR, ts, xs, ARGS), exact, atol=1e-4)


@pytest.mark.parametrize("drift", ["k*(m - x)", "k*sin(m - x)"])
def test_float32_far_from_0(float32, drift):
    rng, decay, moves = np.random.default_rng(0), np.exp(-0.1), [0.0]
    spread = 1e-3 * np.sqrt((1 - decay**2) / 2)
    for _ in range(50):
        moves.append(rng.normal(decay * moves[-1], spread))
    moves, ts = np.array(moves), np.arange(51) / 10
    exact = stats.norm.logpdf(moves[1:], decay * moves[:-1], spread)
    sde = jc.SDE.from_formulas(drift, "0.001")

    def logs(k):
        return jc.log_likelihood(sde, ts, 1e4 + moves, {"k": k, "m": 1e4})

    for values in logs(1.0), jax.jit(logs)(1.0):
        assert values.dtype == jnp.float32
        np.testing.assert_allclose(values, exact, atol=1e-3)


@pytest.mark.parametrize(
    ("dt", "kappa", "sigma"),
    [(1.0, 3.0, 0.2), (1.0, 0.5, 0.35), (0.25, 2.0, 0.004), (40.0, 3.0, 0.2)],
    ids=["coarse", "beyond Feller", "weak noise", "independent"],
)
def test_200_long_steps_add_up_to_the_exact_total(dt, kappa, sigma):
    args = {"kappa": kappa, "theta": 0.04, "sigma": sigma}
    ts, xs, exact = simulate(dt, args, x0=0.1)
    for function in jc.log_likelihood, compiled:
        assert np.abs(function(CIR, ts, xs, args) - exact).sum() < 0.01


def test_one_substep_is_the_short_step_alone():
    ts, xs, exact = simulate(1.0, args := ARGS | {"kappa": 2.0})
    assert 1e-2 < np.abs(compiled(CIR, ts, xs, args, substeps=1) - exact).mean() < 1
    np.testing.assert_allclose(jc.log_likelihood(CIR, ts, xs, args, substeps=9), exact, atol=1e-3)


def test_a_long_step_in_a_double_well():
    """The value is from the generator on a fine grid."""
    well = jc.SDE.from_formulas("x - x^3", "0.7")
    assert jc.log_likelihood(well, [0, 2], [1, 0.8])[0] == pytest.approx(-0.203, abs=1e-3)


def test_a_step_that_no_way_resolves_is_nan():
    ts, xs, args = [0, 1e-3, 500], [0.06, 0.0601, 0.3], ARGS | {"sigma": 0.01}
    with pytest.warns(jc.AccuracyWarning, match=r"1 of 2 steps.*step to xs\[2\]"):
        values = jc.log_likelihood(CIR, ts, xs, args)
    assert values[0] == pytest.approx(law(0.06, 1e-3, **args).logpdf(0.0601), abs=1e-5)
    assert np.isnan(values[1])


def test_a_long_step_keeps_its_digits_far_out_in_a_tail():
    """The logarithm of Gompertz's state is Gaussian."""
    args, z = {"r": 1.0, "K": 1.0, "sigma": 0.1}, np.array([-15, 15, 0.5])
    std, logs = 0.1 * np.sqrt(-np.expm1(-2) / 2), [0.0]
    for move in z:
        logs.append((logs[-1] + 0.005) * np.exp(-1) - 0.005 + move * std)
    values = jc.log_likelihood(jc.models.gompertz.sde, np.arange(4.0), np.exp(logs), args)
    np.testing.assert_allclose(values, stats.norm.logpdf(z) - np.log(std) - logs[1:], rtol=1e-4)


@pytest.mark.slow
def test_long_steps_have_their_gradient_under_jit_and_without():
    ts, xs, _ = simulate(1.0, args := ARGS | {"kappa": 2.0}, count=40)

    def exact(name, change):
        return law(xs[:-1], 1.0, **args | {name: args[name] + change}).logpdf(xs[1:]).sum()

    slope = jax.grad(lambda args: jc.log_likelihood(CIR, ts, xs, args).sum())
    for slopes in slope(args), jax.jit(slope)(args):
        for name in args:
            expected = (exact(name, 1e-6) - exact(name, -1e-6)) / 2e-6
            assert slopes[name] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_season_over_long_steps_next_to_an_edge():
    """It is CIR on a clock that runs at the pace 1 + sin(2πt)/2."""
    args, ts = {"kappa": 1.0, "theta": 0.04, "sigma": 0.3}, 0.8 * np.arange(13)
    clock, rng, xs = (
        np.diff(ts - np.cos(2 * np.pi * ts) / (4 * np.pi)),
        np.random.default_rng(0),
        [0.04],
    )
    for dt in clock:
        xs.append(law(xs[-1], dt, **args).rvs(random_state=rng))
    xs = np.array(xs)
    sde = jc.SDE.from_formulas("(1 + sin(2*pi*t)/2)*(0.04 - x)", "s*sqrt((1 + sin(2*pi*t)/2)*x)")

    def exact(sigma):
        return law(xs[:-1], clock, **args | {"sigma": sigma}).logpdf(xs[1:])

    both = jax.jit(
        lambda s: jax.jvp(lambda s: jc.log_likelihood(sde, ts, xs, {"s": s}), (s,), (1.0,))
    )
    values, slopes = both(0.3)
    np.testing.assert_allclose(values, exact(0.3), atol=1e-3)
    np.testing.assert_allclose(slopes, (exact(0.3001) - exact(0.2999)) / 2e-4, atol=0.02)


@pytest.mark.parametrize("noise", [None, 0.05])
def test_a_forcing_of_many_periods_under_jit(noise):
    sde = jc.SDE(lambda t, x, k: jnp.sin(2 * np.pi * t) - k * x, lambda t, x, k: 0.1)
    mean = integrate.quad(lambda t: np.exp(t - 5) * np.sin(2 * np.pi * t), 0, 5)[0]
    exact = stats.norm.logpdf(-0.1, mean, np.sqrt(-0.005 * np.expm1(-10) + (noise or 0) ** 2))
    options = {"noise": noise, "x0": 0.0} if noise else {}
    value = jax.jit(lambda k: jc.log_likelihood(sde, [0, 5], [0, -0.1], k, **options))(1.0)
    assert value[0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("z", [-30, 30])
def test_a_move_of_thirty_standard_deviations_keeps_its_value_and_gradient(z):
    dt, sigma = 1 / 252, 0.3
    xs = np.array([100, 100 * np.exp(z * sigma * np.sqrt(dt))])

    def exact(sigma):
        return stats.lognorm.logpdf(
            xs[1], sigma * dt**0.5, scale=100 * np.exp(-(sigma**2) * dt / 2)
        )

    value, slope = outlier(sigma, np.array([0, dt]), xs)
    assert value == pytest.approx(exact(sigma), rel=1e-4)
    assert slope == pytest.approx((exact(sigma + 1e-6) - exact(sigma - 1e-6)) / 2e-6, rel=1e-3)


@jax.jit
@jax.value_and_grad
def outlier(sigma, ts, xs):
    return jc.log_likelihood(jc.models.gbm.sde, ts, xs, {"mu": 0.0, "sigma": sigma})[0]


def test_uneven_steps_with_coefficients_that_depend_on_time_and_two_noises():
    sde = jc.SDE(lambda t, x, a: jnp.sin(t) - x, lambda t, x, a: jnp.stack([0.3 + 0 * t, -0.2 * t]))
    ts, xs = np.array([1, 1.01, 1.1, 1.13, 1.3]), np.array([0.5, 0.55, 0.4, 0.42, 0.8])

    def exact(s, t, x, y):
        forced = integrate.quad(lambda u: np.exp(u - t) * np.sin(u), s, t)[0]
        variance = integrate.quad(lambda u: np.exp(2 * (u - t)) * (0.09 + 0.04 * u * u), s, t)[0]
        return stats.norm.logpdf(y, x * np.exp(s - t) + forced, np.sqrt(variance))

    expected = [exact(*step) for step in zip(ts, ts[1:], xs, xs[1:], strict=False)]
    np.testing.assert_allclose(compiled(sde, ts, xs), expected, atol=1e-4)


def test_float32_over_several_chunks(float32):
    ts, xs, exact = simulate(1 / 16, count=300)
    values = compiled(CIR, ts, xs, ARGS)
    assert values.dtype == jnp.float32
    assert np.abs(values - exact).mean() < 1e-4


def test_the_gradient_lowers_for_cuda_without_calls_to_the_host():
    ts, xs, _ = simulate(1 / 12, count=4)
    slope = jax.jit(jax.grad(lambda args: jc.log_likelihood(CIR, ts, xs, args).sum()))
    assert "custom_call" not in lowered_for("cuda", slope, ARGS)


def test_under_jit_only_the_steps_outside_the_domain_are_nan():
    ts, xs, _ = simulate(1 / 12)
    xs[7] = -0.01
    assert np.flatnonzero(np.isnan(compiled(CIR, ts, xs, ARGS))).tolist() == [6, 7]


@pytest.mark.parametrize(
    ("ts", "xs", "message"),
    [
        ([0, 1, 2], [0.1, 0.2], "one length"),
        ([0], [0.1], "at least 2"),
        ([0, 1, 1], [0.1, 0.2, 0.1], r"ts\[2\] = 1 follows 1"),
        ([0, 1, 2], [0.1, np.inf, 0.1], r"xs\[1\] is infinite"),
        ([0, 1, 2], np.ma.masked_equal([9, 0.1, 0.1], 9), r"xs\[0\] is missing"),
        ([0, 1, 2], np.ones((3, 2)), "shape of one observation"),
        (np.arange(2).astype("datetime64[D]"), [0.1, 0.2], "dates as years"),
        ([0, 1, 2], [0.1, 0.2, -0.1], r"xs\[2\] is -0.1.*not finite"),
        ([0, 1, 2], [0.1, 0.0, 0.1], r"xs\[1\] is 0.*diffusion is 0"),
    ],
)
def test_bad_series(ts, xs, message):
    with pytest.raises(ValueError, match=message):
        jc.log_likelihood(CIR, ts, xs, ARGS)


def test_a_series_cannot_cross_a_zero_of_the_noise():
    with pytest.raises(ValueError, match="vanishes on the way"):
        jc.log_likelihood(jc.models.gbm.sde, [0, 1], [1, -1], {"mu": 0, "sigma": 1})


@pytest.mark.parametrize(("dt", "limit"), [(1 / 12, 1.19e-5), (1 / 4, 2.56e-4), (1, 9.59e-3)])
def test_whole_steps_are_as_accurate_as_in_the_first_release(dt, limit):
    """The limits are its mean errors on these series."""
    ts, xs, exact = simulate(dt, count=600)
    assert np.abs(compiled(CIR, ts, xs, ARGS, substeps=1) - exact).mean() < limit


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_with_wild_parameters_a_term_is_right_or_nan():
    ts, xs, _ = simulate(1 / 12, count=20)
    finite = []
    for values in 10 ** np.random.default_rng(0).uniform([-2, -4, -2], [2, 0, 1], (100, 3)):
        found = compiled(CIR, ts, xs, args := dict(zip(ARGS, values, strict=True)))
        exact = law(xs[:-1], 1 / 12, **args).logpdf(xs[1:])
        finite.append(known := np.isfinite(found) & np.isfinite(exact))
        np.testing.assert_allclose(found[known], exact[known], atol=0.02, rtol=5e-3)
    assert np.mean(finite) > 0.7


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_nuts_finds_the_posterior_of_a_coarse_series():
    """The true posterior is that of the noncentral χ², summed over a grid of both logarithms."""
    numpyro = pytest.importorskip("numpyro")
    args, centres = {"kappa": 1.5, "theta": 0.04, "sigma": 0.2}, np.log([1.5, 0.2])
    ts, xs, _ = simulate(1.0, args, count=60)

    def model():
        logs = numpyro.sample("logs", numpyro.distributions.Normal(centres, 0.4).to_event(1))
        own = args | {"kappa": jnp.exp(logs[0]), "sigma": jnp.exp(logs[1])}
        numpyro.factor("series", jc.log_likelihood(CIR, ts, xs, own).sum())

    kernel = numpyro.infer.NUTS(model, dense_mass=True)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params={"logs": jnp.asarray(centres)})
    grid = np.stack(np.meshgrid(*[np.linspace(-1.6, 1.6, 81)] * 2), axis=-1).reshape(-1, 2)
    kappa, sigma = np.exp(centres + grid).T[..., None]
    logs = law(xs[:-1], 1.0, kappa, 0.04, sigma).logpdf(xs[1:]).sum(axis=1)
    weights = special.softmax(logs + stats.norm.logpdf(grid, 0, 0.4).sum(axis=1))
    std = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    draws = np.asarray(mcmc.get_samples()["logs"]) - centres
    # About 100 of the draws are independent, so these are three of their standard errors.
    assert (np.abs(draws.mean(axis=0) - weights @ grid) < 0.3 * std).all()
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.22)


@pytest.mark.slow
def test_paths_that_leave_the_tube_send_a_step_to_a_mesh():
    """CIR on a seasonal clock: once next to its edge, and once with noise that nearly pauses."""
    sde = jc.SDE.from_formulas(
        "(1 + A*sin(2*pi*t))*kappa*(theta - x)", "sigma*sqrt((1 + A*sin(2*pi*t))*x)"
    )
    for kappa, theta, sigma, swing, ts, xs in [
        (0.1021, 0.06825, 0.1461, 0.0423, [0.4541, 2.2281], [0.008127, 0.007095]),
        (0.1428, 0.0223, 0.02568, 0.9241, [0.1436, 2.152], [0.02057, 0.01917]),
    ]:
        args = {"kappa": kappa, "theta": theta, "sigma": sigma}
        clock = np.diff(ts - swing * np.cos(2 * np.pi * np.array(ts)) / (2 * np.pi))
        value = jc.log_likelihood(sde, ts, xs, args | {"A": swing})
        np.testing.assert_allclose(value, law(xs[0], clock, **args).logpdf(xs[1]), atol=2e-3)


def test_no_step_next_to_an_edge_passes_as_a_short_one_by_chance():
    """Along this line the three levels of a short step cross, while all are off by about 0.1."""
    args, dt = {"kappa": 1.0, "theta": 0.04, "sigma": 0.4}, 1 / 52
    xs = np.repeat((np.linspace(1.3, 1.7, 100) * 0.2) ** 2 * dt, 2) * np.tile([1, 1.01], 100)
    values = jc.log_likelihood(CIR, dt * np.arange(200), xs, args)
    np.testing.assert_allclose(values, law(xs[:-1], dt, **args).logpdf(xs[1:]), atol=2e-3)
