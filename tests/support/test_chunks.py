"""Work in chunks gives what work on all items at once gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchaos._support.chunks import chunks_of, map_chunks, map_each


@pytest.mark.parametrize(("count", "width"), [(1, 4), (4, 4), (5, 4), (11, 3)])
def test_chunks_have_one_width_and_hold_each_item_once(count, width):
    items = 7 * np.arange(count)
    chunks = list(chunks_of(items, width))
    assert all(len(chunk) == width and set(chunk) <= set(items) for chunk, _ in chunks)
    assert np.concatenate([chunk[real] for chunk, real in chunks]).tolist() == items.tolist()


def test_the_padding_adds_nothing_to_a_value_or_a_gradient():
    x = np.arange(1.0, 12.0)
    value, slopes = jax.value_and_grad(lambda x: map_chunks(jnp.square, x, 3).sum())(x)
    assert value == 506
    np.testing.assert_array_equal(slopes, 2 * x)


@pytest.mark.parametrize(("count", "most"), [(1, 1), (1, 4), (3, 1), (5, 4)])
def test_a_function_of_one_item_sees_each_by_itself(count, most):
    rows = np.arange(2.0 * count).reshape(count, 2)
    np.testing.assert_array_equal(map_each(jnp.sum, rows, most), rows.sum(axis=1))
