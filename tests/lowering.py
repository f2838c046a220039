"""The program that another platform would get, lowered without that platform at hand.

`lowering_platforms` alone is not enough. It settles `lax.platform_dependent`, but the package also
asks `jax.default_backend()` while it is traced, and `jit` remembers what was traced before.
"""

from unittest import mock

import jax

BACKENDS = {"cpu": "cpu", "cuda": "gpu"}  # What `jax.default_backend()` says on each platform.

# Its value is part of the key of every `jit` cache, so no trace passes between platforms.
_traced_for = jax.make_user_context()


def lowered_for(platform, function, *inputs):
    """The StableHLO text of `jit(function)`, as a process on that platform would trace it."""
    with _traced_for(platform), mock.patch("jax.default_backend", lambda: BACKENDS[platform]):
        return jax.jit(function).trace(*inputs).lower(lowering_platforms=(platform,)).as_text()
