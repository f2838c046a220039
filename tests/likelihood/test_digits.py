"""Data whose steps float32 has lost get the right value, or a refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxchaos as jc

WALK = jc.SDE.from_formulas("0", "s")
MOVES = np.cumsum(np.random.default_rng(0).normal(size=1000))
COUNTS = np.arange(1000.0)
# The times, the values and σ.
LOST = {
    "values": (COUNTS, 1e5 + 0.01 * MOVES, 0.01),
    "times": (1.7e9 + 300 * COUNTS, MOVES, 300**-0.5),
}
KEPT = {
    "prices": (COUNTS / 252, 100 + MOVES, 252**0.5),
    "whole numbers": (1e6 + COUNTS, 1e6 + np.round(10 * MOVES), 10.0),
}


def exact(ts, xs, s):
    return stats.norm.logpdf(np.diff(xs), 0, s * np.sqrt(np.diff(ts))).sum()


def total(ts, xs, s):
    return jc.log_likelihood(WALK, ts, xs, {"s": s}).sum()


@pytest.mark.parametrize("name", LOST)
def test_lost_steps_are_refused(float32, name):
    ts, xs, s = LOST[name]
    assert total(ts, xs, s) == pytest.approx(exact(ts, xs, s), abs=0.01)
    assert np.isnan(jax.jit(total)(ts, xs, s))
    with pytest.raises(ValueError, match="float64"):
        total(jnp.asarray(ts), jnp.asarray(xs), s)
    with pytest.raises(ValueError, match="float64"):
        jc.fit_series(WALK, jnp.asarray(ts), jnp.asarray(xs), {"s": s})


@pytest.mark.parametrize("name", KEPT)
def test_steps_that_are_kept_are_served(float32, name):
    ts, xs, s = KEPT[name]
    for function in total, jax.jit(total):
        value = function(jnp.asarray(ts), jnp.asarray(xs), s)
        assert value == pytest.approx(exact(ts, xs, s), abs=0.01)


def test_small_steps_between_levels_that_lie_far_apart(float32):
    """No shift brings both near 0."""
    ts, xs, s = LOST["values"]
    both = np.concatenate([xs, [np.nan], 3e5 - xs[::-1]])
    times = np.concatenate([ts, [1e14], 2e14 + ts])
    seen = ~np.isnan(both)
    assert total(times, both, s) == pytest.approx(exact(times[seen], both[seen], s), abs=0.01)
