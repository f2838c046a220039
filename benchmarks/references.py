"""Right answers that do not come from jaxchaos.

The moments solve the backward Kolmogorov equation (central differences, matrix exponential and
Richardson extrapolation), and are good to 2e-6 or better. The prices name their sources.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

import jaxchaos as jc

TIMES = 0.3, 1.0, 10.0


class Reference(NamedTuple):
    """A scalar model, with its moments at `TIMES`. The third and fourth are raw."""

    drift: str
    diffusion: str
    x0: float
    mean: tuple[float, ...]
    variance: tuple[float, ...]
    third: tuple[float, ...]
    fourth: tuple[float, ...]

    @property
    def sde(self) -> jc.SDE:
        return jc.SDE.from_formulas(self.drift, self.diffusion)

    def error(self, sol: jc.Solution) -> np.ndarray:
        """The true error of a solution whose times are among `TIMES`."""
        rows = np.abs(np.asarray(sol.ts)[:, None] - np.array([TIMES])).argmin(axis=1)
        return error(
            sol.mean, sol.variance, np.array(self.mean)[rows], np.array(self.variance)[rows]
        )


MODELS = {
    "double_well": Reference(
        "x - x**3",
        "0.5",
        0.3,
        (0.3769760279, 0.4761533114, 0.3169414584),
        (0.08720391119, 0.295946549, 0.7516494638),
        (0.1476341309, 0.4105355111, 0.3349495375),
        (0.1099085439, 0.4867266058, 0.9770836112),
    ),
    "logistic": Reference(
        "x*(1 - x)",
        "0.3*x",
        0.5,
        (0.5733488602, 0.7193726515, 0.9549208044),
        (0.007620219184, 0.0258807884, 0.04297500108),
        (0.2018722806, 0.4303914182, 0.9977481257),
        (0.1239481831, 0.3570033545, 1.087476651),
    ),
    "sine": Reference(
        "-sin(x)",
        "0.7",
        1.0,
        (0.7758409423, 0.4285941389, 0.003381786151),
        (0.1223997579, 0.2566330285, 0.322684184),
        (0.7549609089, 0.4380042782, 0.1234911982),
        (0.8593862727, 0.5872394334, 1.543886798),
    ),
    "hyperbolic": Reference(
        "-x",
        "0.5*sqrt(1 + x**2)",
        1.0,
        (0.7408182207, 0.3678794412, 4.539992975e-05),
        (0.101092962, 0.156470954, 0.1428571623),
        (0.6481535008, 0.2628873545, 2.724002544e-05),
        (0.7219159543, 0.3179444752, 0.08571432856),
    ),
    "cir": Reference(
        "2*(0.04 - x)",
        "0.3*sqrt(x)",
        0.06,
        (0.05097623272, 0.04270670566, 0.04000000004),
        (0.000851780891, 0.0009888336049, 0.0009000000019),
        (0.0002868086035, 0.000249202925, 0.0002124999992),
        (2.806008054e-05, 2.766664741e-05, 2.284374981e-05),
    ),
    "ginzburg_landau": Reference(
        "0.625*x - x**3",
        "0.5*x",
        1.0,
        (0.9013225319, 0.7788850573, 0.6650068821),
        (0.03716078084, 0.04996963196, 0.05815880935),
        (0.8358925473, 0.5941015253, 0.4158183362),
        (0.8570931851, 0.5727833413, 0.3754057049),
    ),
    "symmetric_well": Reference(
        "x - x**3",
        "1.0",
        0.0,
        (0.0, 0.0, 0.0),
        (0.3385786436, 0.7754613664, 0.8934649695),
        (0.0, 0.0, 0.0),
        (0.2961202383, 1.139592559, 1.393464969),
    ),
}

# A time, and the mean and variance then, from over ten million simulated paths. Their noise is
# 2e-4 to 7e-4. The models are the named ones, Heston's in ln(S/100), and a ring of six wells.
VECTORS = {
    "duffing": (20, [0.0614782, -0.00925593], [0.828766, 0.249927]),
    "van_der_pol": (20, [1.26718, -0.214161], [0.766242, 1.57388]),
    "fitzhugh_nagumo": (50, [0.0586584, 0.0509962], [1.59156, 0.278999]),
    "lotka_volterra": (15, [0.804027, 1.36181], [0.152404, 0.240293]),
    "sir": (30, [128.023, 53.6763], [461.866, 197.039]),
    "heston": (1, [-0.0200176, 0.0400036], [0.0424837, 0.000883578]),
    "lorenz": (3, [-0.104058, 0.0728878, 30.0557], [73.8671, 48.615, 52.598]),
    "seir": (
        50,
        [0.0783963, 0.013019, 0.0422995, 0.600024],
        [0.00127985, 8.13137e-05, 0.000362763, 0.0214602],
    ),
    "ring": (
        5,
        [0.668167, 0.598654, 0.445588, 0.364814, 0.445422, 0.598546],
        [0.27976, 0.341513, 0.470003, 0.530877, 0.470154, 0.341479],
    ),
}

# Continuous arithmetic Asian calls struck at 2 from S = 2 (Linetsky 2004): r, σ, T, price.
ASIAN = [
    (0.02, 0.10, 1.0, 0.0559860415),
    (0.18, 0.30, 1.0, 0.2183875466),
    (0.05, 0.50, 1.0, 0.2464156905),
    (0.05, 0.50, 2.0, 0.3500952190),
]


def error(mean, variance, true_mean, true_variance) -> np.ndarray:
    """The project's one measure of error, for each entry."""
    mean, variance = np.asarray(mean), np.asarray(variance)
    return np.maximum(
        np.abs(mean - true_mean) / np.sqrt(true_variance), np.abs(variance / true_variance - 1)
    )


def lognormal(mu, sigma, x0, t):
    """The law of geometric Brownian motion."""
    return stats.lognorm(sigma * np.sqrt(t), scale=x0 * np.exp((mu - sigma**2 / 2) * t))


def cir(kappa, theta, sigma, x0, t):
    """The law of the Cox–Ingersoll–Ross process: a scaled noncentral χ²."""
    scale = sigma**2 * -np.expm1(-kappa * t) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * t) / scale, scale=scale)


def heston_call(spot, strike, t, v0, kappa, theta, xi, rho):
    """Without interest, by Lewis's integral over the characteristic function."""

    def integrand(u):
        b = kappa - rho * xi * (1j * u + 0.5)
        d = np.sqrt(b * b + xi * xi * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * t)
        level = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
        return np.exp(1j * u * np.log(spot / strike) + exponent).real / (u * u + 0.25)

    return (
        spot - np.sqrt(spot * strike) * integrate.quad(integrand, 0, np.inf, limit=2000)[0] / np.pi
    )
