import gc

import jax
import matplotlib
import pytest

gc.set_threshold(200_000, 20, 100)  # Tracing makes many objects, and few of them are garbage.
matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield
