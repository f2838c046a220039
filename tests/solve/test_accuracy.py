"""The error estimate, and `Auto`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchaos as jc
from benchmarks.closed_forms import GBM, PAPER_ARGS, gbm_variance
from benchmarks.references import MODELS, TIMES, error

# All seven reference models as one, so that a truncation is compiled once.
FAMILY = jc.SDE(
    lambda t, x, a: a[0] + a[1] * x + a[2] * x**2 + a[3] * x**3 + a[4] * jnp.sin(x),
    lambda t, x, a: (
        a[5] + a[6] * x + a[7] * jnp.sqrt(1 + x * x) + a[8] * jnp.sqrt(jnp.where(a[8] > 0, x, 1))
    ),
)
MEMBERS = {
    "double_well": [0, 1, 0, -1, 0, 0.5, 0, 0, 0],
    "logistic": [0, 1, -1, 0, 0, 0, 0.3, 0, 0],
    "sine": [0, 0, 0, 0, -1, 0.7, 0, 0, 0],
    "hyperbolic": [0, -1, 0, 0, 0, 0, 0, 0.5, 0],
    "cir": [0.08, -2, 0, 0, 0, 0, 0, 0, 0.3],
    "ginzburg_landau": [0, 0.625, 0, -1, 0, 0, 0.5, 0, 0],
    "symmetric_well": [0, 1, 0, -1, 0, 1, 0, 0, 0],
}


@pytest.mark.parametrize(
    "method",
    [
        jc.Chaos(jc.IndexSet.full(2, 2)),
        jc.Chaos(jc.IndexSet.full(4, 4), jc.Haar()),
        jc.Chaos(jc.IndexSet.full(4, 4), tail=False),
        jc.Chaos(jc.IndexSet.weighted(7, 8), jc.Legendre()),
        jc.Restarted(2),
        jc.Restarted(16),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::jaxchaos.AccuracyWarning")
def test_the_estimate_is_neither_too_low_nor_idle(method):
    ratios = []
    for name, model in MODELS.items():
        for ts in [0.3, 0.3], [0.3, 1.0], [1.0, 10.0]:
            sol = jc.solve(
                FAMILY, model.x0, ts, np.array(MEMBERS[name], float), method=method, throw=False
            )
            truth = model.error(sol)
            for max_error in 1e-2, 1e-3, 1e-4:
                assert not ((sol.error <= max_error) & ~(truth <= max_error)).any()
            # Below 1e-6 the references have no digits to spare, and above 0.05 the solve has none.
            ratios.extend((sol.error / truth)[(truth > 1e-6) & (truth < 0.05)])
    # A search aims at 0.8 times `max_error`, so this is what its result needs to be within that.
    assert min(ratios) > 0.8 and np.median(ratios) < 10


@pytest.mark.parametrize("name", ["logistic", "sine", "hyperbolic"])
def test_defaults_raise_no_false_alarm(name):
    sol = jc.solve(FAMILY, MODELS[name].x0, np.linspace(0, 1, 101), np.array(MEMBERS[name], float))
    assert sol.ok.all() and sol.error[0] == 0


def test_an_affine_models_estimate_is_its_error():
    ts = np.linspace(0, 1, 101)
    sol = jc.solve(GBM, 1.0, ts, PAPER_ARGS)
    truth = error(sol.mean[1:], sol.variance[1:], np.exp(ts[1:]), gbm_variance(ts[1:]))
    np.testing.assert_allclose(sol.error[1:], truth, atol=3e-6)
    assert sol.ok.all() and np.isnan(jc.solve(GBM, 1.0, ts, PAPER_ARGS, max_error=None).error).all()


def test_one_expansion_warns_on_a_long_horizon():
    with pytest.warns(jc.AccuracyWarning, match="at t = 10.*Restarted") as caught:
        sol = jc.solve(MODELS["double_well"].sde, 0.3, 10.0, method=jc.Chaos())
    assert not sol.ok.any() and caught[0].filename == __file__


def test_a_coarse_heston_warns():
    def diffusion(t, x, a):
        return jnp.sqrt(x[1]) * jnp.array([[x[0], 0], [-0.5, 0.75**0.5]])

    heston = jc.SDE(lambda t, x, a: jnp.array([-0.01 * x[0], 4 * (0.25 - x[1])]), diffusion)
    with pytest.warns(jc.AccuracyWarning):
        jc.solve(heston, [100, 0.04], 1.0, method=jc.Chaos(jc.IndexSet.full(3, 3, noises=2)))


def test_rounding_that_hides_the_noise_is_told(float32):
    sde = jc.SDE(lambda t, x, a: 1e4 * jnp.sin(1 - x / 1e4), lambda t, x, a: 1e-4)
    with pytest.warns(jc.AccuracyWarning, match="float64"):
        jc.solve(sde, 1e4, 1.0, method=jc.Restarted(4))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_auto_reaches_what_is_asked(optimised, name):
    model, args = MODELS[name], np.array(MEMBERS[name], float)
    sol = jc.solve(FAMILY, model.x0, TIMES, args, method=jc.Auto(), max_error=1e-4)
    assert sol.ok.all() and (model.error(sol) < 1e-4).all()
    np.testing.assert_allclose(sol.moment(4), model.fourth, rtol=2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_auto_takes_few_elements_that_still_serve(name):
    model, args, i = MODELS[name], np.array(MEMBERS[name], float), TIMES.index(1.0)
    sol = jc.solve(FAMILY, model.x0, 1.0, args, method=jc.Auto(), max_error=1e-3)
    assert error(sol.mean[0], sol.variance[0], model.mean[i], model.variance[i]) < 1e-3
    assert sol.method.elements <= 6


def test_autos_method_repeats_it_under_jit():
    model = MODELS["logistic"]
    sol = jc.solve(model.sde, 0.5, 1.0, method=jc.Auto(), max_error=1e-5)
    again = jax.jit(lambda x0: jc.solve(model.sde, x0, 1.0, method=sol.method).variance)(0.5)
    np.testing.assert_allclose(again, sol.variance, rtol=1e-11)


def test_auto_refines_one_expansion():
    ts = np.array([0.1, 1.0])
    sol = jc.solve(GBM, 1.0, ts, PAPER_ARGS, method=jc.Auto(restart=False), max_error=1e-4)
    assert isinstance(sol.method, jc.Chaos)
    assert (error(sol.mean, sol.variance, np.exp(ts), gbm_variance(ts)) < 1e-4).all()


def test_auto_stops_at_its_budget_with_its_best(monkeypatch):
    monkeypatch.setattr("jaxchaos._spectral.spectral.MAX_ELEMENTS", 8)
    model = MODELS["logistic"]
    with pytest.warns(jc.AccuracyWarning, match="budget"):
        sol = jc.solve(model.sde, 0.5, 1.0, method=jc.Auto(), max_error=1e-11)
    assert not sol.ok.any() and model.error(sol) < 1e-5


def test_auto_says_what_it_tries_when_slow(monkeypatch, capsys):
    monkeypatch.setattr("jaxchaos._support.progress.QUIET_SECONDS", 0)
    jc.solve(MODELS["logistic"].sde, 0.5, 1.0, method=jc.Auto())
    printed = capsys.readouterr()
    assert "Spectral(elements=4)" in printed.err and not printed.out


def test_seasons_and_pulses_are_not_stepped_over():
    sde = jc.SDE.from_formulas("-0.1*x + a*cos(2*pi*t) + b*exp(-((t - 4.1)/0.05)^2)", "0.1")
    season = 0.1 * -np.expm1(-1.6) / (0.01 + 4 * np.pi**2)
    pulse = 0.05 * np.pi**0.5 * np.exp(-0.1 * 11.9 + 0.0025**2)
    for args, mean in ({"a": 1, "b": 0}, season), ({"a": 0, "b": 5}, 5 * pulse):
        for method in None, jc.Auto():
            sol = jc.solve(sde, 0.0, 16.0, args, method=method)
            assert abs(sol.mean[0] - mean) < 1e-2 * sol.std[0]
