"""The table of named models."""

import jax
import numpy as np
import pytest

from jaxchaos import models

TS = np.arange(2001) / 100
XS = 0.4 + 0.02 * np.cumsum(np.random.default_rng(0).normal(0, 0.1, len(TS)))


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
        models.get("heston")
    assert not hasattr(models, "heston")


def test_data_outside_the_domain_is_named():
    with pytest.raises(ValueError, match=r"xs\[1\]\[2\] is 1.5.*between 0 and 1"):
        models.jacobi.guess([0, 1, 2], [[0.1, 0.2, 0.3], [0.1, 0.2, 1.5]])
