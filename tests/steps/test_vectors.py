"""Vector states by cells and by paths, against closed forms and long simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxchaos as jc
from benchmarks.references import error, heston_call

DUFFING = jc.SDE(
    lambda t, x, a: jnp.array([x[1], x[0] - x[0] ** 3 - x[1] / 2]),
    lambda t, x, a: jnp.array([[0], [0.5]]),
)
HESTON = jc.SDE(
    lambda t, x, a: jnp.array([-x[1] / 2, a[1] * (a[2] - x[1])]),
    lambda t, x, a: jnp.sqrt(x[1]) * jnp.array([[a[4], jnp.sqrt(1 - a[4] ** 2)], [a[3], 0]]),
)


@pytest.fixture(scope="module")
def settled():
    return jc.solve(DUFFING, [1, 0], [2, 20, 45], method=jc.Auto(), max_error=2e-3)


def test_auto_solves_an_oscillator_with_two_wells(optimised, settled):
    """The moments are from over ten million simulated paths, and good to 4e-4."""
    mean = [[0.91495057, -0.11677579], [0.061478236, -0.0092559337]]
    variance = [[0.1020544, 0.1515129], [0.8287657, 0.2499272]]
    assert error(settled.mean[:2], settled.variance[:2], mean, variance).max() < 2e-3
    assert settled.ok.all() and isinstance(settled.method, jc.Restarted)


@pytest.mark.slow
def test_auto_divides_the_time_before_an_early_output(optimised):
    """Kubo's oscillator, whose x starts with a variance of third order in t."""
    kubo = jc.SDE.from_equations("dx = -2*y*dt - y*dW/2\ndy = 2*x*dt + x*dW/2", stratonovich=True)
    ts = np.array([0.08, 4])
    sol = jc.solve(kubo, [1, 0], ts, method=jc.Auto(sample=False), max_error=1e-3)
    mean, square = np.exp((2j - 0.125) * ts).real, (1 + np.exp((4j - 0.5) * ts).real) / 2
    np.testing.assert_allclose(sol.variance[:, 0], square - mean**2, rtol=1e-3)
    assert sol.ok.all()


def test_the_marginals_and_samples_settle_at_boltzmanns_law(settled):
    x = np.linspace(-2.5, 2.5, 201)
    position = np.exp(2 * x**2 - x**4)
    exact = np.stack([position / np.trapezoid(position, x), stats.norm.pdf(x, 0, 0.5)], axis=1)
    np.testing.assert_allclose(settled.pdf(x)[2], exact, atol=5e-3)
    draws = np.asarray(settled.sample(jax.random.key(0), 20_000))
    assert stats.kstest(draws[2, :, 1], stats.norm(0, 0.5).cdf).pvalue > 1e-3
    correlation = float(settled.covariance[0, 0, 1] / settled.std[0].prod())
    assert np.corrcoef(draws[0].T)[0, 1] == pytest.approx(correlation, abs=4 / 20_000**0.5)


def test_short_steps_have_no_paths_and_name_the_methods_that_do(settled):
    with pytest.raises(ValueError, match=r"jc.Chaos\(\).*Auto\(restart=False\)"):
        settled.paths(np.zeros((4, 8)))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.Restarted(12), jc.Sampled(2**16, 64)], ids=repr)
def test_heston_calls_where_the_variance_reaches_zero(optimised, method):
    """Fang and Oosterlee's case, and one of Andersen's."""
    for t, *args in (1, 0.0175, 1.5768, 0.0398, 0.5751, -0.5711), (5, 0.09, 1, 0.09, 1, -0.3):
        sol = jc.solve(HESTON, [0, args[0]], t, np.array(args), method=method, max_error=0.1)
        call = sol.expect(lambda x: jnp.maximum(jnp.exp(x[0]) - 1, 0))[0]
        tolerance = 2e-3 if isinstance(method, jc.Restarted) else 2e-2
        assert call == pytest.approx(heston_call(1, 1, t, *args), rel=tolerance)
        assert np.isfinite(sol.expect(lambda x: jnp.sqrt(x[1])))


def test_the_fast_modes_of_sampled_paths_are_gaussian_and_their_noise_is_counted(optimised):
    """The state forgets in a fortieth of the horizon, so Sobol points carry little of it."""
    sde = jc.SDE(lambda t, x, a: -x, lambda t, x, a: 2**0.5 * jnp.eye(2))
    methods = [jc.Sampled(2**13, 400, seed=seed) for seed in range(12)]
    sols = [jc.solve(sde, [0, 0], 40, method=method, max_error=1) for method in methods]
    errors = np.array([error(s.mean[0], s.variance[0], 0, np.ones(2)).max() for s in sols])
    estimates = np.array([s.error[0] for s in sols])
    assert (errors < estimates).all() and errors.mean() > estimates.mean() / 5
    fourth = np.mean([s.moment(4) for s in sols])
    assert fourth == pytest.approx(3, abs=4 * (96 / (24 * 2**13)) ** 0.5)


def test_a_sampled_error_covers_noise_and_bias():
    sde = jc.SDE(lambda t, x, k: -k * x, lambda t, x, k: jnp.eye(10))
    for rate, least in (0.1, 0), (4.0, 0.1):
        sol = jc.solve(sde, np.ones(10), 1, rate, method=jc.Sampled(4096, 4), max_error=1)
        truth = error(
            sol.mean, sol.variance, np.exp(-rate), -np.expm1(-2 * rate) / (2 * rate)
        ).max()
        assert least < truth < sol.error[0] < 10 * truth


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.Restarted(8, cells=256), jc.Sampled(2**14, 8)], ids=repr)
def test_delta_and_gamma_of_an_exchange_option(method):
    """Margrabe's formula, at a volatility of 0.5 between the two."""
    sde = jc.SDE(lambda t, x, a: 0 * x, lambda t, x, a: jnp.diag(jnp.array([0.3, 0.4]) * x))

    def price(spot):
        sol = jc.solve(sde, jnp.array([spot, 1]), 0.25, method=method, max_error=None)
        return sol.expect(lambda x: jnp.maximum(x[0] - x[1], 0))[0]

    def slope(spot):
        return jax.jvp(price, (spot,), (1.0,))[1]

    delta, gamma = jax.jit(lambda spot: jax.jvp(slope, (spot,), (1.0,)))(1.0)
    assert delta == pytest.approx(stats.norm.cdf(0.125), rel=1e-2)
    assert gamma == pytest.approx(stats.norm.pdf(0.125) / 0.25, rel=3e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "x0", "t", "mean", "std"),
    [
        ((0.002, 0.4), (400, 8), 25, (83.85, 4.673), (30.69, 5.167)),
        ((0.003, 0.3), (250, 3), 30, (45.41, 2.605), (60.10, 3.654)),
    ],
)
def test_an_epidemic_that_can_die_out(optimised, rates, x0, t, mean, std):
    """The moments are from 400,000 Euler paths of 2,500 steps, cut off at 0, and good to 1 %."""
    sde = jc.SDE.from_equations(
        "dS = -b*S*I*dt - sqrt(b*S*I)*dW1\ndI = (b*S*I - g*I)*dt + sqrt(b*S*I)*dW1 - sqrt(g*I)*dW2"
    )
    sol = jc.solve(sde, x0, t, dict(zip("bg", rates, strict=True)), method=jc.Auto())
    assert sol.ok[0]
    np.testing.assert_allclose(sol.mean[0], mean, rtol=0.01)
    np.testing.assert_allclose(sol.std[0], std, rtol=0.01)
