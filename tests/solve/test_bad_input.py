"""Each mistake names its cause and its cure."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxchaos as jc

OU = jc.SDE.from_formulas("-k*x", "1")
K = {"k": 1.0}
TINY = jc.Chaos(jc.IndexSet.full(1, 2))


def vector(diffusion):
    return jc.solve(jc.SDE(lambda t, x, a: -x, lambda t, x, a: diffusion), [1.0, 2.0], 1.0)


def through_many_cells(t):
    sde = jc.SDE(lambda t, x, a: -x, lambda t, x, a: jnp.ones((2, 1)))
    return jc.solve(sde, [1, 2], t, method=jc.Restarted(10**5, cells=2**14)).mean.sum()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: vector(jnp.ones(2)), r"\[:, None\].*jnp\.diag"),
        (lambda: vector(jnp.ones((3, 1))), r"needs \(2, m\)"),
        (
            lambda: jc.solve(jc.SDE(lambda t, x, a: jnp.ones(2), OU.diffusion), 1, 1),
            "drift has shape",
        ),
        (lambda: jc.solve(jc.SDE(lambda t, x, a: np.sin(x), OU.diffusion), 1, 1), "Use jnp"),
        (lambda: jc.solve(jc.SDE(lambda x: x, OU.diffusion), 1, 1), "three arguments"),
        (lambda: jc.SDE("x", "1"), "from_formulas"),
        (lambda: jc.solve(OU, np.ones((2, 2)), 1, K), "solve_batch"),
        (lambda: jc.solve(OU, {"x": 1.0, "v": 0.0}, 1, K), "one flat vector.*ravel_pytree"),
        (lambda: jc.solve(OU, (np.ones(2), 1.0), 1, K), "one flat vector"),
        (lambda: jc.solve(OU, scipy.stats.norm(), 1, K), "Start.normal.*Start.points"),
        (lambda: jc.solve(OU, np.nan, 1, K), "x0 must be finite"),
        (lambda: jc.solve(OU, 1, [1, 0.5], K), "Sort them"),
        (lambda: jc.solve(OU, 1, 1, K, t0=2), "before t0"),
        (lambda: jc.solve(OU, 1, 1, {"k": np.nan}), r"args\['k'\] holds NaN"),
        (lambda: jc.solve(OU, 1, 1, {"K": 1}), "Unknown name 'k'"),
        (lambda: jc.solve(OU, 1, 1, K, max_error=-1), "above 0"),
        (lambda: jc.solve(OU, 1, 1, K, method=jc.Auto), "method must be"),
        (lambda: jc.solve(OU, 1, 1, K, method=jc.Auto(), max_error=None), "Give a number"),
        (lambda: jc.solve(OU, 1, 1, K, method=jc.Chaos(jc.IndexSet.full(1, 1, 2))), "noises=1"),
        (
            lambda: jc.solve(OU, 1, np.arange(10**5), K, method=jc.Chaos(jc.IndexSet.full(4, 20))),
            "10,626 coeff",
        ),
        (
            lambda: jc.solve(
                jc.SDE.from_formulas("sin(x)", "1"), 1, 1, method=jc.Chaos(jc.IndexSet.full(4, 20))
            ),
            "too large",
        ),
        (
            lambda: jc.solve(
                jc.SDE(OU.drift, lambda t, x, a: jnp.eye(9)), [1] * 9, 1, K, method=jc.Restarted(4)
            ),
            "up to 8 states.*Sampled",
        ),
        (lambda: jax.eval_shape(jax.grad(through_many_cells), 1.0), "derivative .* too large"),
        (lambda: jc.Sampled(2**30, 10), "too large"),
        (lambda: jc.Sampled(1024, 0), "at least 1"),
        (lambda: jc.solve(OU, 1, np.arange(10**5), K, method=jc.Sampled(2**20, 4)), "fewer times"),
        (
            lambda: jc.solve(
                jc.SDE.from_formulas("1", "sqrt(x)"), -1, 1, method=TINY, max_error=None
            ),
            "outside the model's domain",
        ),
        (lambda: jax.jit(lambda x: jc.solve(OU, x, 1, K, method=jc.Auto()))(1.0), "sol.method"),
        (lambda: jc.Chaos(jc.IndexSet.full(1, 1), jc.Haar), "instance"),
        (lambda: jc.Restarted(0), "at least 1"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "[x]",
        "x if x else 1",
        "2x",
        "sin",
        "f(x)",
        "'a'",
        "(" * 500,
        "",
    ],
)
def test_formulas_allow_only_arithmetic(text):
    with pytest.raises(ValueError, match="formula"):
        jc.SDE.from_formulas(text, "1")


def test_a_caret_binds_like_a_power():
    drift = jc.SDE.from_formulas("-x^2*lambda + 2^-1", "1").drift
    assert drift(0.0, 3.0, {"lambda": 2}) == -17.5


@pytest.mark.parametrize("method", [TINY, jc.Restarted(16)], ids=repr)
def test_a_blow_up_raises_unless_told_not_to(method):
    sde = jc.SDE.from_formulas("x^2", "0.01")
    with pytest.raises(RuntimeError, match="blows up near t = (0.9|1)"):
        jc.solve(sde, 1.0, 2.0, method=method, max_error=None)
    sol = jc.solve(sde, 1.0, 2.0, method=method, max_error=None, throw=False)
    assert np.isnan(sol.mean).all() and not sol.ok.any()


def test_leaving_the_domain_is_not_continued_in_silence():
    with pytest.raises(RuntimeError, match="left the model's domain"):
        jc.solve(jc.SDE.from_formulas("-1", "0.1*sqrt(x)"), 1.0, 2.0, method=TINY, max_error=None)


def test_stiffness_is_named_and_an_implicit_solver_cures_it():
    stiff = jc.SDE.from_formulas("-1e5*(x - cos(t))", "0")
    with pytest.raises(RuntimeError, match="stiff.*Kvaerno5"):
        jc.solve(stiff, 0.0, 1.0, method=TINY, max_error=None)
    sol = jc.solve(stiff, 0.0, 1.0, method=jc.Chaos(TINY.indices, solver=diffrax.Kvaerno5()))
    assert sol.mean[0] == pytest.approx(np.cos(1) + 1e-5 * np.sin(1), rel=1e-6) and sol.ok.all()
