"""Each law is right, or its estimate says that it is not."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxchaos as jc
from benchmarks.known_laws import CASES, errors
from benchmarks.references import MODELS, TIMES

# Models that differ only in their numbers share their compiled code.
QUICK = "early and late", "root, beyond Feller's condition", "a jump of the noise", "a short pulse"
SLOW = (
    "stiff",
    "lognormal, variance 2",
    "root, growing",
    "branching",
    "two edges",
    "Student's tails, power 10",
    "two wells",
    "a kink of the drift",
    "ruin",
    "pushed by a wall",
    "pressed against a wall",
)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_the_law_is_right_and_the_estimate_covers_it(name):
    case = CASES[name]
    sol = jc.solve(case.sde, case.x0, case.ts, method=jc.Spectral(16), max_error=1e-6)
    moments, density, cdf = errors(case, sol).T
    assert (moments < np.maximum(sol.error, 1e-11)).all()  # The known laws are no more exact.
    assert density.max() < 1e-5 and cdf.max() < 1e-6


def test_the_error_falls_fast_and_the_estimate_stays_close_to_it():
    model, found = MODELS["double_well"], []
    for elements in 4, 8:
        sol = jc.solve(model.sde, model.x0, TIMES, method=jc.Spectral(elements))
        found.append(model.error(sol)[-1])
        assert found[-1] < sol.error[-1] < 10 * found[-1]
    assert found[1] < found[0] / 100


def test_a_population_that_grows_by_thousands_keeps_its_chance_of_dying_out():
    """Feller's branching process, whose Laplace transform gives both."""
    sol = jc.solve(jc.SDE.from_formulas("x", "sqrt(x)"), 1.0, 10.0, method=jc.Spectral(16))
    assert abs(sol.variance[0] / (np.exp(10) * np.expm1(10)) - 1) < sol.error[0] < 1e-4
    assert sol.cdf(0.0)[0] == pytest.approx(np.exp(2 / np.expm1(-10)), abs=1e-6)


def test_a_law_that_weak_noise_tips_off_a_hill():
    """Noise matters only on top, where the law is Gaussian. The ODE then carries it."""
    sol = jc.solve(jc.SDE.from_formulas("x - x^3", "0.001"), 0.0, 8.0, method=jc.Spectral(32))
    y = 1e-3 * np.sqrt(np.expm1(16) / 2) * special.ndtri(levels := np.linspace(0.1, 0.9, 9))
    np.testing.assert_allclose(sol.cdf(y / np.sqrt(1 + y * y))[0], levels, atol=1e-4)


def bumps(x, depth, rise, place, width):
    """The potential of OU with a thin well at a place, and a steep rise there."""
    z = (x - place) / width
    return -x * x / 2 + depth * jnp.exp(-z * z / 2) + rise * jax.lax.erf(z)


BUMPY = jc.SDE(lambda t, x, a: jax.grad(bumps)(x, *a), lambda t, x, a: 2**0.5)


@pytest.mark.filterwarnings("ignore::jaxchaos.AccuracyWarning")
@pytest.mark.parametrize("depth, rise", [(8, 0), (-5, 0), (0, 0.1)])
def test_the_estimate_sees_what_lies_between_the_nodes_of_both_meshes(depth, rise):
    x = np.linspace(-9, 9, 400_001)
    for place, width in itertools.product([0.45, 0.9, 1.7], [0.02, 0.003, 0.0005]):
        args = np.array([depth, rise, place, width])
        sol = jc.solve(BUMPY, 0.0, 2000.0, args, method=jc.Spectral(4), throw=False)
        mean = np.average(x, weights=np.exp(bumps(x, *args)))
        assert not sol.error[0] < abs(sol.mean[0] - mean) / sol.std[0]


@pytest.mark.slow
def test_auto_takes_no_short_steps_over_a_well_that_defeats_the_mesh():
    with pytest.warns(jc.AccuracyWarning):
        sol = jc.solve(BUMPY, 0.0, 20.0, np.array([8, 0, 2, 0.0005]), method=jc.Auto())
    assert not sol.ok.any()


@pytest.mark.slow
def test_auto_finds_a_thin_well_that_short_steps_would_jump_over():
    sde = jc.SDE.from_formulas("-x - 8*(x - 3)/0.03^2*exp(-(x - 3)^2/(2*0.03^2))", "sqrt(2)")
    sol = jc.solve(sde, 0.0, 1e4, method=jc.Auto())
    x = np.linspace(-9, 9, 20_001)
    boltzmann = np.exp(-x * x / 2 + 8 * np.exp(-((x - 3) ** 2) / (2 * 0.03**2)))
    assert sol.mean[0] == pytest.approx(np.average(x, weights=boltzmann), abs=1e-2)


@pytest.mark.slow
def test_a_law_that_no_mesh_holds_is_not_ok_and_auto_takes_short_steps():
    case = CASES["weak noise, travelling"]
    with pytest.warns(jc.AccuracyWarning, match="Use more elements"):
        assert not jc.solve(case.sde, case.x0, case.ts, method=jc.Spectral()).ok.any()
    sol = jc.solve(case.sde, case.x0, case.ts, method=jc.Auto(), max_error=1e-4)
    assert isinstance(sol.method, jc.Restarted) and errors(case, sol)[0, 0] < 1e-4


@pytest.mark.filterwarnings("ignore::jaxchaos.AccuracyWarning")
def test_two_meshes_that_a_narrow_law_runs_into_do_not_pass_by_agreeing():
    sde = jc.SDE.from_formulas("k*x", "s")
    for k, s in itertools.product([0.5, -1.0], np.geomspace(1e-4, 0.1, 10)):
        sol = jc.solve(sde, 1.0, 1.0, {"k": k, "s": s}, method=jc.Spectral(), throw=False)
        assert not abs(sol.variance[0] / (s * s * np.expm1(2 * k) / (2 * k)) - 1) > sol.error[0]


def test_a_law_without_a_variance_is_not_ok():
    cauchy = jc.SDE.from_formulas("-x/(1 + x^2)", "1")
    with pytest.warns(jc.AccuracyWarning):
        assert not jc.solve(cauchy, 0.0, np.inf, method=jc.Spectral()).ok.any()


@pytest.mark.slow
def test_an_edge_holds_the_paths_that_reach_it():
    sol = jc.solve(CASES["branching"].sde, 1.0, [0, 3.0], method=jc.Spectral(16))
    np.testing.assert_allclose(sol.cdf([-1e-9, 0, 1])[0], [0, 0, 1])
    np.testing.assert_allclose(sol.cdf([-1e-9, 0])[1], [0, np.exp(-1 / 6)], atol=1e-8)
    np.testing.assert_array_equal(sol.quantile([0, 0.5, 1]), [[1, 1, 1], [0, 0, np.inf]])


@pytest.mark.slow
@pytest.mark.parametrize("inflow", [-0.5, 0.2, 0.45])
def test_a_wall_on_an_edge_absorbs_against_the_drift(inflow):
    """It is a squared Bessel process, whose time to reach 0 is an inverse gamma."""
    sde, ts = jc.SDE.from_formulas("c", "sqrt(x)", lower=jc.Absorbing(0.0)), np.array([0.3, 4])
    absorbed = jc.solve(sde, 0.3, ts, {"c": inflow}).absorbed[:, 0]
    np.testing.assert_allclose(absorbed, special.gammaincc(1 - 2 * inflow, 0.6 / ts), atol=2e-5)


def test_limits_and_bad_options():
    with pytest.raises(ValueError, match="limits are 128 elements"):
        jc.Spectral(129)
    with pytest.raises(ValueError, match="steps"):
        jc.Spectral(steps=0)
    with pytest.raises(ValueError, match="scalar state"):
        jc.solve(
            jc.SDE(lambda t, x, a: x, lambda t, x, a: x[:, None]),
            np.ones(2),
            1.0,
            method=jc.Spectral(),
        )
    with pytest.raises(ValueError, match="too large for memory"):
        jc.solve(CASES["stiff"].sde, 0.0, np.linspace(0, 1, 10**6), method=jc.Spectral(100))
