"""What one measured number does to a law in cells: Kalman's update in each, bent by its skew.

The measurement is taken as one more component of the state, with a Gaussian of its own. So a
nonlinear `observe`, a noise that depends on the state and no noise at all are the same case.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from ..._expansion import quadrature
from ..._law.conditionals import normal_cdf
from ..._steps.nodes import Nodes
from ..._support.numerics import LOG_ZERO, damping, materialised, safe_divide, safe_sqrt
from ..._support.roots import bisect
from ..._support.types import Scalar
from .cells import (
    as_nodes,
    from_points,
    least_mass,
    least_variance,
    masses_of,
    product,
    root_and_inverse,
    shares,
)

# A cell's skew, and its kurtosis from a mixture of scales, are damped to below these. More follows
# the shape of a cell further, until the series in `Forecast.scores` turns back and gives no
# density.
MOST_SKEW, MOST_KURTOSIS = 1.2, 1.5
# Beyond about so many of a cell's standard deviations, the update goes on straight. More trusts its
# parabola further from the points that it was fitted to.
FAR = 4.0
BISECTIONS = 30  # They find a quantile to 6e-8 of a standard deviation.

PerCell = Float[Array, " cells"]
PerNode = Float[Array, " nodes"]


class Forecast(NamedTuple):
    """The law of a measurement in each cell."""

    mass: PerCell
    mean: PerCell
    std: PerCell
    skew: PerCell
    kurtosis: PerCell  # The excess over a Gaussian's.

    def scores(self, y: Scalar) -> PerCell:
        """Return the standard Gaussian z that has the same cdf as y, in each cell.

        For a standardised value u, a skew γ and an excess kurtosis κ, Cornish and Fisher's series
        is

            z = u − γ (u² − 1) / 6 − κ (u³ − 3u) / 24 + γ² (4u³ − 7u) / 36

        (Abramowitz and Stegun, Handbook of Mathematical Functions, 1964, section 26.2). The cdf is
        Φ(z) and the density φ(z) dz/dy, so z must rise, which a cubic need not. Hence the
        corrections read a damped u, which stays below √(12/κ). That is a heuristic: far out, z goes
        on with the slope 1.
        """
        u, skew, kurtosis = safe_divide(y - self.mean, self.std), self.skew, self.kurtosis
        v = u * damping(kurtosis * u * u / 12)
        cubic = skew * skew * (4 * v * v - 7) / 36 - kurtosis * (v * v - 3) / 24
        return u - skew * (v * v - 1) / 6 + v * cubic

    def below(self, y: Scalar) -> Scalar:
        """Return the cdf of the whole law at y."""
        return jnp.sum(
            self.mass * jnp.where(self.std > 0, normal_cdf(self.scores(y)), y > self.mean)
        )

    def log_densities(self, y: Scalar) -> PerCell:
        """Return the logarithm of each cell's mass times its density at y."""
        z, slopes = jax.jvp(self.scores, (y,), (jnp.ones_like(y),))
        spread = self.std > 0
        logs = jnp.log(self.mass + least_mass(y.dtype)) + jnp.log(jnp.where(spread, slopes, 1))
        return jnp.where(spread, logs - (z * z + math.log(2 * math.pi)) / 2, LOG_ZERO)

    def variance(self) -> Scalar:
        return jnp.sum(
            self.mass * (self.std**2 + (self.mean - jnp.sum(self.mass * self.mean)) ** 2)
        )

    def has_density(self, least: Scalar | float) -> Bool[Array, ""]:
        """Tell whether the cells have more variance than `least` plus that of rounding."""
        rounding = 4 * jnp.finfo(self.mean.dtype).eps * self.mean
        return jnp.sum(self.mass * (self.std**2 - rounding**2)) > least

    def quantile(self, probability: Scalar) -> Scalar:
        mean, reach = jnp.sum(self.mass * self.mean), 30 * safe_sqrt(self.variance())
        ends = mean - reach, mean + reach
        return bisect(lambda _, x, __: self.below(x) >= probability, *ends, BISECTIONS)[0]


class Joint(NamedTuple):
    """The state in each cell as a quadratic in the standardised measurement u, and a rest."""

    forecast: Forecast
    mean: Float[Array, "d cells"]
    linear: Float[Array, "d cells"]
    quadratic: Float[Array, "d cells"]  # The coefficient of u² − skew·u − 1.
    skew: PerCell
    rest: Float[Array, "d points cells"]


def joint_law(nodes: Nodes, values: PerNode, noises: PerNode) -> Joint:
    """Regress the state on a measurement that has these means and deviations at the nodes.

    Each point of a cell is paired with three Gauss points of the measurement's noise. Let u be the
    standardised measurement, and γ = E[u³]. Then 1, u and q = u² − γu − 1 are orthogonal, since
    E[q] = 0 and E[uq] = γ − γ. So least squares gives

        x = E[x] + E[xu] · u + E[xq] / E[q²] · q + rest

    The first two terms are Kalman's update. `updated` takes the rest as independent of u.

    Cells keep no fourth moments, so the kurtosis of u is a model, in two parts. One is 1.5 γ², that
    of a gamma law. The other is for a variance of u that depends on the state, as on a hidden
    volatility. Let r be what the linear term leaves of the state, standardised. To first order that
    variance is V = 1 + a·r with a = E[rq], and a Gaussian with a random variance has the excess
    kurtosis 3 Var V = 3 |a|². Without this part, the errors of a volatility model's terms are a
    fifth to a third larger.
    """
    size, dtype, weights = len(nodes.mean), nodes.mean.dtype, _shares(nodes)
    count, z = len(weights) // 3, quadrature.gauss([3]).points.reshape(3, 1, 1).astype(dtype)

    def average(a: Array) -> Array:
        return jnp.sum(a * weights.reshape(*[1] * (a.ndim - 2), -1, 1), axis=-2)

    values, noises = values.reshape(1, count, -1), noises.reshape(1, count, -1)
    ys = (values - values[:, :1] + z * noises).reshape(3 * count, -1)
    x = jnp.tile(nodes.offsets.reshape(size, count, -1), (1, 3, 1))
    first, x = x[:, 0], x - x[:, :1]
    level, mean = materialised((average(ys), average(x)), 0)
    ys, x = ys - level[None], x - mean[:, None]
    std = safe_sqrt(average(ys * ys))
    u = materialised(ys * safe_divide(1, std)[None], 0)
    skew, linear = materialised((average(u**3), average(x * u[None])), 0)
    # A trace of the old spread stays, so that no later axis is made of rounding errors.
    x -= linear[:, None] * u[None] * (1 - float(jnp.finfo(dtype).eps) ** 0.45)
    square = u * (u - skew[None]) - 1
    moments = average(x * square[None]), average(square**2), average(x[:, None] * x[None])
    link, length, covariance = materialised(moments, 0)
    eye = np.eye(size, dtype=dtype)[..., None]
    covariance += least_variance(dtype) ** 0.5 * eye * (linear * linear)[None]
    mixing = 3 * jnp.sum(product(root_and_inverse(covariance)[1], link) ** 2, axis=0)
    mild = skew * damping((skew / MOST_SKEW) ** 2)
    kurtosis = 1.5 * mild**2 + mixing * damping((mixing / MOST_KURTOSIS) ** 2)
    forecast = Forecast(masses_of(nodes), values[0, 0] + level, std, mild, kurtosis)
    quadratic = safe_divide(link, length[None])
    rest = x - quadratic[:, None] * square[None]
    return materialised(Joint(forecast, first + mean, linear, quadratic, skew, rest), 0)


def updated(nodes: Nodes, joint: Joint, y: Scalar) -> tuple[Nodes, Scalar]:
    """Return the law given the measurement y, and the log-density of y."""
    forecast = joint.forecast
    logs = materialised(forecast.log_densities(y), 0)
    total, u = logsumexp(logs), safe_divide(y - forecast.mean, forecast.std)
    v = u * damping((u / FAR) ** 2)
    mean = joint.mean + joint.linear * u[None] + joint.quadratic * (v * (v - joint.skew) - 1)[None]
    cells = from_points(jnp.exp(logs - total), joint.rest, _shares(nodes))
    return as_nodes(cells._replace(mean=cells.mean + mean), nodes), total


def _shares(nodes: Nodes) -> Float[np.ndarray, "points 1"]:
    """Return the weights of a cell's points, each with three values of the measurement's noise."""
    dtype = nodes.mean.dtype
    return np.kron(
        quadrature.gauss([3]).weights[:, None].astype(dtype), shares(len(nodes.mean), dtype)
    )
