"""The table of named models."""

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.references import error
from jaxchaos import models

TS = np.arange(2001) / 100
XS = 0.4 + 0.02 * np.cumsum(np.random.default_rng(0).normal(0, 0.1, len(TS)))

X0 = 0.5
KAPPA, THETA, SIGMA, MU = 1.3, 0.6, 0.4, 0.2
REVERTING = {"kappa": KAPPA, "theta": THETA, "sigma": SIGMA}
GROWING = {"r": KAPPA, "K": THETA, "sigma": SIGMA}
AFFINE = {"a": KAPPA * THETA, "b": -KAPPA, "sigma": SIGMA}
NO_DRIFT = dict.fromkeys(["am1", "a0", "a1", "a2"], 0.0) | {"sigma": SIGMA}
RATIO = 2 * KAPPA / SIGMA**2


def brownian(t, x):
    return stats.norm.pdf(x, X0 + MU * t, SIGMA * t**0.5)


def gbm(t, x):
    return stats.lognorm.pdf(x, SIGMA * t**0.5, scale=X0 * np.exp((MU - SIGMA**2 / 2) * t))


def ou(t, x, x0=X0, theta=THETA):
    mean = theta + (x0 - theta) * np.exp(-KAPPA * t)
    return stats.norm.pdf(x, mean, np.sqrt(-np.expm1(-2 * KAPPA * t) / RATIO))


def cir(t, x, x0=X0, kappa=KAPPA, inflow=KAPPA * THETA, sigma=SIGMA):
    """Cox, Ingersoll and Ross (1985): a non-central χ²."""
    scale = sigma**2 * -np.expm1(-kappa * t) / (4 * kappa)
    return stats.ncx2.pdf(x, 4 * inflow / sigma**2, x0 * np.exp(-kappa * t) / scale, scale=scale)


def cev(t, x):
    """Emanuel and MacBeth (1982): for γ = 5/4, 1/√X is a square-root process."""
    return cir(t, x**-0.5, X0**-0.5, MU / 2, 3 / 8 * SIGMA**2, SIGMA / 2) * x**-1.5 / 2


def three_halves(t, x):
    """Ahn and Gao (1999): 1/X is a square-root process."""
    return cir(t, 1 / x, 1 / X0, KAPPA * THETA, KAPPA + SIGMA**2) / x**2


def gompertz(t, x):
    return ou(t, np.log(x), np.log(X0), np.log(THETA) - 1 / RATIO) / x


def bessel(t, x):
    """The distance from the origin of a Brownian motion in three dimensions."""
    return 2 * x * stats.ncx2.pdf(x**2, 3, X0**2 / (SIGMA**2 * t), scale=SIGMA**2 * t)


def boltzmann(t, x):
    """For the potential x⁴/2 − x²/2 at the temperature σ²/2."""
    return np.exp((x**2 - x**4) / SIGMA**2)


def stationary(law):
    return lambda t, x: law.pdf(x)


DENSITIES = [
    ("brownian", {"mu": MU, "sigma": SIGMA}, brownian),
    ("gbm", {"mu": MU, "sigma": SIGMA}, gbm),
    ("ou", REVERTING, ou),
    ("cir", REVERTING, cir),
    ("cev", {"mu": MU, "sigma": SIGMA, "gamma": 1.25}, cev),
    ("ckls", AFFINE | {"gamma": 0.0}, ou),
    ("ckls", AFFINE | {"gamma": 0.5}, cir),
    ("three_halves", REVERTING, three_halves),
    ("igbm", REVERTING, stationary(stats.invgamma(1 + RATIO, scale=RATIO * THETA))),
    ("hyperbolic", {"kappa": KAPPA, "sigma": SIGMA}, stationary(stats.genhyperbolic(1, RATIO, 0))),
    ("jacobi", REVERTING, stationary(stats.beta(RATIO * THETA, RATIO * (1 - THETA)))),
    ("logistic", GROWING, stationary(stats.gamma(RATIO - 1, scale=THETA / RATIO))),
    ("gompertz", GROWING, gompertz),
    ("double_well", {"a": 1, "b": 2, "sigma": SIGMA}, boltzmann),
    ("ait_sahalia", NO_DRIFT | {"a0": KAPPA * THETA, "a1": -KAPPA, "gamma": 0.5}, cir),
    ("ait_sahalia", NO_DRIFT | {"a1": KAPPA * THETA, "a2": -KAPPA, "gamma": 1.5}, three_halves),
    ("ait_sahalia", NO_DRIFT | {"am1": SIGMA**2, "gamma": 0.0}, bessel),
]


def test_every_model_has_a_known_density():
    assert {name for name, _, _ in DENSITIES} == set(models.names())


@pytest.mark.parametrize(("name", "args", "density"), DENSITIES)
def test_a_known_density_solves_the_fokker_planck_equation(name, args, density):
    sde, t, h = models.get(name).sde, 0.8, 1e-4
    x = np.linspace(0.3, 0.8, 11) + h * np.array([[-1], [0], [1]])
    drift, sigma = jax.jit(lambda x: (sde.drift(t, x, args), sde.diffusion(t, x, args)))(x)
    carried, spread = np.asarray(drift) * density(t, x), np.asarray(sigma) ** 2 * density(t, x)
    advection = (carried[2] - carried[0]) / (2 * h)
    diffusion = (spread[2] - 2 * spread[1] + spread[0]) / (2 * h**2)
    change = (density(t + h, x[1]) - density(t - h, x[1])) / (2 * h)
    # Central differences are off by h² times the square of the density's logarithmic slope.
    np.testing.assert_allclose(change, diffusion - advection, atol=1e-5 * np.abs(diffusion).max())


# A stationary law does not tell the speed of a model. The time at which the path without noise
# passes x does; it is given up to a constant.
@pytest.mark.parametrize(
    ("name", "args", "passage"),
    [
        ("igbm", REVERTING, lambda x: -np.log(THETA - x) / KAPPA),
        ("jacobi", REVERTING, lambda x: -np.log(THETA - x) / KAPPA),
        ("logistic", GROWING, lambda x: np.log(x / (THETA - x)) / KAPPA),
        ("hyperbolic", {"kappa": KAPPA}, lambda x: (np.arcsinh(1 / x) - np.hypot(1, x)) / KAPPA),
        ("double_well", {"a": 1, "b": 2}, lambda x: np.log(x / np.sqrt(1 - 2 * x**2))),
    ],
)
def test_the_drift_has_the_speed_of_the_path_without_noise(name, args, passage):
    x, h = np.linspace(0.2, 0.5, 4), 1e-6
    drift = models.get(name).sde.drift(0, x, args | {"sigma": SIGMA})
    np.testing.assert_allclose(drift, 2 * h / (passage(x + h) - passage(x - h)), rtol=1e-7)


@pytest.mark.parametrize("name", models.names())
def test_a_guess_is_within_the_bounds_and_has_the_noise_of_the_data(name):
    model = getattr(models, name)
    guess = model.guess(TS, XS)
    assert all(low < guess[key] < high for key, (low, high) in model.bounds.items())
    sde = model.sde
    drift, sigma = jax.jit(lambda x: (sde.drift(0, x, guess), sde.diffusion(0, x, guess)))(XS[:-1])
    assert np.mean(np.diff(XS) ** 2 / 0.01 / sigma**2) == pytest.approx(1)
    assert np.all(np.abs(drift) * 0.01 < sigma * 0.1)


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("CIR", "cir"),
        ("Vašíček", "ou"),
        ("Ornstein–Uhlenbeck", "ou"),
        ("3/2", "three_halves"),
        ("Aït-Sahalia", "ait_sahalia"),
    ],
)
def test_names_as_people_type_them(typed, name):
    assert models.get(typed).name == name


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="gbm, ou, cir"):
        models.get("sabr")
    assert not hasattr(models, "sabr")


# The moments are from over ten million simulated paths. Heston's are of ln(S/100).
@pytest.mark.parametrize(
    ("name", "t", "mean", "variance"),
    [
        ("duffing", 2, [0.91495, -0.11678], [0.10205, 0.15151]),
        ("van_der_pol", 2, [-1.05729, -1.40538], [0.56021, 0.45416]),
        ("fitzhugh_nagumo", 5, [-0.15958, -0.28406], [1.143, 0.028841]),
        ("lotka_volterra", 1.5, [0.91268, 1.48643], [0.014288, 0.030319]),
        ("sir", 3, [934.836, 46.261], [174.34, 138.71]),
        ("seir", 5, [0.968115, 0.01356, 0.010919, 0.6], [1.777e-5, 7.672e-6, 1.358e-6, 0.0182]),
        ("heston", 1, [-0.020018, 0.04], [0.042484, 8.8358e-4]),
        ("lorenz", 0.3, [-2.10316, -3.72297, 11.7067], [0.85897, 2.51982, 0.28748]),
    ],
)
def test_a_textbook_case_simulates_to_its_known_moments(name, t, mean, variance):
    """By Euler's steps. With 4,096 paths a variance scatters by up to 4 %."""
    model, h, rng = models.get(name), t / 500, np.random.default_rng(0)
    both = jax.vmap(
        lambda x: (model.sde.drift(0, x, model.args), model.sde.diffusion(0, x, model.args))
    )
    both, x = jax.jit(both), np.tile(model.x0, (4096, 1))
    for _ in range(500):
        drift, sigma = map(np.asarray, both(x))
        noise = np.einsum("pdm,pm->pd", sigma, rng.normal(size=(len(x), sigma.shape[2])))
        x = x + drift * h + noise * h**0.5
        x = np.abs(x) if name == "heston" else x
    if name == "heston":
        x[:, 0] = np.log(x[:, 0] / 100)
    assert error(x.mean(axis=0), x.var(axis=0), mean, variance).max() < 0.12


def test_data_outside_the_domain_is_named():
    with pytest.raises(ValueError, match=r"xs\[1\]\[2\] is 1.5.*between 0 and 1"):
        models.jacobi.guess([0, 1, 2], [[0.1, 0.2, 0.3], [0.1, 0.2, 1.5]])
