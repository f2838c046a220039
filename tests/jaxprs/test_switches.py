"""A switch is found however JAX wraps it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchaos._model.tracing import split_function

KNOTS = np.array([0.25, 0.5, 0.75])


def counted(x):
    return jax.lax.scan(lambda n, knot: (n + (x > knot), n), 0, KNOTS)[0]


@pytest.mark.parametrize(
    "stairs",
    [lambda x: jnp.searchsorted(KNOTS, x), jax.checkpoint(lambda x: jnp.sum(x > KNOTS)), counted],
    ids=["searchsorted", "checkpoint", "scan"],
)
def test_each_stair_is_one_piece(stairs):
    function, constants = split_function(jax.make_jaxpr(stairs)(0.0))
    pieces = [int(function.switches.piece(constants, x)) for x in jnp.linspace(0.05, 0.95, 8)]
    assert pieces[::2] == pieces[1::2] and len(set(pieces)) == 4
    assert function.switches.may_jump and not function.switches.opaque
