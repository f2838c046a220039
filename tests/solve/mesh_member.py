"""Solves a batch over every device that it can see, alone or as one of two processes."""

import sys

import jax
import numpy as np

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 3 if len(sys.argv) == 1 else 2)
if len(sys.argv) > 1:
    address = "127.0.0.1:29500"  # The network namespace is new, so the port is free.
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[1]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

import jaxchaos as jc  # noqa: E402

mesh = jax.make_mesh((jax.device_count(),), ("devices",))
sde, method = jc.SDE.from_formulas("-k*x", "1"), jc.Chaos(jc.IndexSet.full(1, 8))
rates = np.linspace(0.5, 1.5, 23, dtype=np.float32)


def means(rates, **options):
    return jc.solve_batch(
        sde,
        1.0,
        1.0,
        {"k": rates},
        method=method,
        max_error=None,
        mesh=mesh,
        keep=lambda s: s.mean[0],
        **options,
    )


np.testing.assert_allclose(means(rates, chunk_size=4), np.exp(-rates), rtol=1e-5)
np.testing.assert_allclose(means(rates[:2]), np.exp(-rates[:2]), rtol=1e-5)
if len(sys.argv) == 1:
    gradient = jax.jit(jax.grad(lambda k: means(k).sum()))(rates)
    np.testing.assert_allclose(gradient, -np.exp(-rates), rtol=1e-4)
    with jax.set_mesh(mesh):
        split = jax.device_put(rates[:6], jax.P("devices"))
        np.testing.assert_allclose(means(split), np.exp(-rates[:6]), rtol=1e-5)
        gradient = jax.grad(lambda k: means(k).sum())(split)
        np.testing.assert_allclose(gradient, -np.exp(-rates[:6]), rtol=1e-4)
print(f"agreed on {jax.device_count()} devices in {jax.process_count()} processes")
