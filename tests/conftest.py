import gc

import jax
import jaxtyping
import matplotlib
import pytest

gc.set_threshold(200_000, 20, 100)  # Tracing makes many objects, and few of them are garbage.
jaxtyping.install_import_hook("jaxchaos", "shapes.checked")
matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_disable_most_optimizations", True)  # Most tests only wait for the compiler.


def pytest_configure(config):
    """Workers, `make test-slow` and later runs share each program that one of them has compiled."""
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """What earlier tests left is mostly JAX's caches, and need not be searched again."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def optimised():
    """For a test that runs longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
