"""Closed forms in plain NumPy: the bases' integrals, the paper's example, and Burgers' equation."""

import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.integrate import solve_ivp

import jaxchaos as jc

GBM = jc.SDE(lambda t, x, a: a["mu"] * x, lambda t, x, a: a["sigma"] * x)
PAPER_ARGS = {"mu": 1.0, "sigma": 1.0}


def integrals(basis: str, ts: np.ndarray, modes: int) -> np.ndarray:
    """E_j(t) on [0, 1], of shape (time, modes)."""
    t, columns = np.asarray(ts), []
    for j in range(modes):
        if basis == "KarhunenLoeve":
            columns.append(np.sqrt(2) * np.sin((j + 0.5) * np.pi * t) / ((j + 0.5) * np.pi))
        elif j == 0:
            columns.append(t)
        elif basis == "Cosine":
            columns.append(np.sqrt(2) * np.sin(j * np.pi * t) / (j * np.pi))
        elif basis == "Trigonometric":
            rate = 2 * np.pi * ((j + 1) // 2)
            columns.append(
                np.sqrt(2) / rate * (1 - np.cos(rate * t) if j % 2 else np.sin(rate * t))
            )
        else:
            count = 2 ** int(np.log2(j))
            columns.append(np.maximum(0.5 - np.abs(count * t - (j - count) - 0.5), 0) / count**0.5)
    return np.stack(columns, axis=1)


def gbm_coefficients(rows: np.ndarray, basis: str, ts: np.ndarray) -> np.ndarray:
    """x_α(t) = eᵗ Π E_j(t)^α_j / √α! for μ = σ = x0 = 1."""
    scale = 1 / np.sqrt(special.factorial(rows).prod(axis=1))
    each = zip(ts, integrals(basis, ts, rows.shape[1]), strict=True)
    return np.array([np.exp(t) * (e**rows).prod(axis=1) * scale for t, e in each])


def gbm_variance(ts: np.ndarray) -> np.ndarray:
    """The true variance for μ = σ = x0 = 1."""
    return np.exp(2 * ts) * np.expm1(ts)


class Burgers:
    """du = (ν u_xx − u u_x) dt + σ dW on a circle, as in Hou, Luo, Rozovskii and Zhou (2006).

    Its solution is v(x − σ∫W dt, t) + σW, where v solves the equation without noise.
    """

    def __init__(self, size=128, viscosity=0.02, sigma=0.1):
        self.size, self.viscosity, self.sigma = size, viscosity, sigma
        self.x0 = 0.25 * np.sin(2 * np.pi * np.arange(size) / size)
        self.sde = jc.SDE(lambda t, u, a: self.drift(u), lambda t, u, a: jnp.full((size, 1), sigma))

    def drift(self, u, xp=jnp):
        """Central differences of fourth order along the first axis."""
        wide = xp.concatenate([u[-2:], u, u[:2]])
        slope = (8 * (wide[3:-1] - wide[1:-3]) - (wide[4:] - wide[:-4])) * self.size / 12
        bend = (
            (16 * (wide[3:-1] + wide[1:-3]) - (wide[4:] + wide[:-4]) - 30 * u) * self.size**2 / 12
        )
        return self.viscosity * bend - u * slope

    def moments(self, t):
        """The mean and variance: Gaussian shifts damp each Fourier mode by a known factor."""
        v = solve_ivp(lambda t, u: self.drift(u, np), (0, t), self.x0, rtol=1e-10, atol=1e-12).y[
            :, -1
        ]
        k = 2 * np.pi * np.fft.rfftfreq(self.size, 1 / self.size)
        damping = np.exp(-((k * self.sigma) ** 2) * t**3 / 6)
        mean, square = (np.fft.irfft(np.fft.rfft(a) * damping) for a in (v, v * v))
        slope = np.fft.irfft(1j * k * np.fft.rfft(v) * damping)
        return mean, square - mean**2 + self.sigma**2 * (t - t**2 * slope)
