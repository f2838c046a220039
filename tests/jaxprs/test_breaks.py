"""However a model writes a jump or a pulse, it is followed, or gives NaN, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxchaos as jc
from jaxchaos._jaxprs.switches import crossing
from jaxchaos._model.problem import make_problem
from jaxchaos._model.tracing import split_function

GAUSSIAN = jc.Chaos(jc.IndexSet.full(1, 1))


@jax.custom_jvp
def straight_through(z):
    return jnp.sign(z)


straight_through.defjvp(lambda z, tangent: (straight_through(*z), 0 * tangent[0]))

SIGNS = {
    "copysign": lambda z: jnp.copysign(1.0, z),
    "signbit": lambda z: 1 - 2.0 * jnp.signbit(z),
    "over_abs": lambda z: z / jnp.abs(z),
    "over_root": lambda z: z / jnp.sqrt(z * z),
    "force": lambda z: 2 * jax.grad(jnp.maximum)(z, 0.0) - 1,
    "angle": lambda z: 1 - 2 * jnp.arctan2(0.0, z) / jnp.pi,
    "pole": lambda z: 2 * (jnp.arctan(1 / z) + jnp.arctan(z)) / jnp.pi,
    "checkpoint": jax.checkpoint(lambda z: jnp.copysign(1.0, z)),
    "loop": lambda z: jax.lax.fori_loop(0, 100, lambda _, a: a + jnp.sign(z) / 100, 0.0),
    "custom": straight_through,
}
UNPLACED = "over_root", "pole"  # Their jumps are found, but not how those move.


@pytest.mark.parametrize("name", SIGNS)
def test_a_jump_moves_with_its_place(name):
    def move(a):
        f, constants = split_function(jax.make_jaxpr(lambda t: SIGNS[name](t - a))(0.0))
        probe = [jnp.ones_like(c) if isinstance(c, jax.Array) else None for c in constants]
        assert f.switches.may_jump and not f.switches.opaque
        return crossing(f.switches, probe, constants, *jnp.array([0.37 - 1e-9, 0.37 + 1e-9]))[1]

    expected = np.nan if name in UNPLACED else 1
    assert jax.jit(jax.grad(move))(0.37) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    "name", ["copysign", *(pytest.param(a, marks=pytest.mark.slow) for a in ("over_abs", "force"))]
)
def test_the_derivative_in_the_time_of_a_jump(name):
    sde = jc.SDE(lambda t, x, a: SIGNS[name](t - a), lambda t, x, a: 0.3)
    slope = jax.grad(lambda a: jc.solve(sde, 0.0, 1.0, a, method=GAUSSIAN, max_error=None).mean[0])
    assert slope(0.37) == pytest.approx(-2, rel=1e-4)


@pytest.mark.parametrize("name", ["copysign", "over_root", "loop"])
def test_the_derivative_in_a_payoffs_threshold(name):
    sol = jc.solve(jc.SDE.from_formulas("0", "1"), 0.0, 1.0, method=GAUSSIAN)
    slope = jax.grad(lambda a: sol.expect(lambda x: SIGNS[name](x - a))[0])(0.37)
    expected = np.nan if name in UNPLACED else -2 * stats.norm.pdf(0.37)
    assert slope == pytest.approx(expected, rel=1e-4, nan_ok=True)


def by_while(z):
    return jax.lax.while_loop(lambda a: (a < 1) & (z > 0), lambda a: a + 2, -1.0)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [SIGNS["over_abs"], SIGNS["pole"], by_while])
def test_a_jump_in_the_state_that_is_not_followed_has_no_derivative(sign):
    sde = jc.SDE(lambda t, x, a: -0.5 * sign(x - a), lambda t, x, a: 1.0)

    def mean(a):
        return jc.solve(sde, 0.0, 1.0, a, method=jc.Restarted(8), max_error=None).mean[0]

    value, slope = jax.jvp(mean, (0.37,), (1.0,))
    assert np.isfinite(value) and np.isnan(slope)


def doses(count, first, gap, length):
    def drift(t, x, a):
        def add(i, total):
            return total + 10.0 * ((t > first + gap * i) & (t < first + gap * i + length))

        return jax.lax.fori_loop(0, count, add, 0.0) - x

    starts = first + gap * np.arange(count)
    return jc.SDE(drift, lambda t, x, a: 0.1), 10 * np.expm1(length) * np.exp(starts - 5).sum()


def test_pulses_in_a_long_loop_are_found():
    sde, exact = doses(100, 0.02, 0.05, 0.001)
    assert jc.solve(sde, 0.0, 5.0).mean[0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("start", [4.5, 4.502])
def test_a_smooth_pulse_is_found_wherever_it_lies(start):
    """A point of the scan lies on the first."""

    def drift(t, x, a):
        return 250 * (jnp.tanh((t - a) / 5e-5) - jnp.tanh((t - a - 1e-3) / 5e-5))

    sol = jc.solve(jc.SDE(drift, lambda t, x, a: 0.1), 0.0, 5.0, start, method=GAUSSIAN)
    assert sol.mean[0] == pytest.approx(0.5, rel=1e-4)


def test_a_spike_of_a_table_within_one_cell_has_a_stop_at_each_kink():
    knots = np.arange(1000) / 200
    knots[91:94] = 0.4501, 0.4503, 0.4504
    values = np.where(knots == 0.4503, 1000, knots)
    sde = jc.SDE(lambda t, x, a: jnp.interp(t, knots, values), lambda t, x, a: 0.5)
    stops = np.asarray(make_problem(sde, 0.0, 1.0, None, 0.0).scanned().breaks.stops)
    assert np.abs(stops[:, None] - knots[None, 91:94]).min(axis=0).max() < 1e-12


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (doses(5, 4.5, 6e-4, 1e-4)[0].drift, "several pulses"),
        (
            lambda t, x, a: jnp.exp(-(((t - jnp.array([4.501, 4.502])) / 5e-5) ** 2)).sum(),
            "several",
        ),
        (lambda t, x, a: jnp.exp(-(((t - 4.5 - x / 1e4) / 5e-4) ** 2)), "depends on the state"),
    ],
)
@pytest.mark.slow
def test_pulses_that_cannot_be_placed_are_refused(drift, cause):
    sde = jc.SDE(drift, lambda t, x, a: 0.1)
    with pytest.raises(ValueError, match=cause):
        jc.solve(sde, 0.0, 5.0, method=GAUSSIAN, max_error=None)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t: by_while(t - 0.5), "a while loop"),
        (lambda t: jax.pure_callback(np.sin, t, t), "pure_callback"),
    ],
)
def test_time_that_cannot_be_followed_is_refused(function, cause):
    with pytest.raises(ValueError, match=f"passes t through.*{cause}"):
        jc.solve(jc.SDE(lambda t, x, a: function(t), lambda t, x, a: 1.0), 0.0, 1.0)
