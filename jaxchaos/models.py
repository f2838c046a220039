"""Named models.

A scalar one has formulas, bounds and a starting guess from the data. A vector one has equations,
and the parameters and the start of its textbook case.

Example:
    >>> from jaxchaos import models
    >>> models.cir.sde
    SDE.from_formulas('kappa*(theta - x)', 'sigma*sqrt(x)')
    >>> models.get("Vasicek").name
    'ou'
    >>> models.lorenz.states
    ('x', 'y', 'z')
"""

import dataclasses
import math
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ._likelihood.series import Label, SeriesLike, Steps, joined_series
from ._model.equations import read_equations
from ._model.formulas import parameters_of
from ._model.sde import SDE
from ._support.types import AnyArray

_ANY, _POSITIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


class _Data:
    """The few statistics from which every guess is made."""

    def __init__(self, steps: Steps):
        self.x, self.dt, self.dx = steps.x, steps.dt, steps.y - steps.x
        self.mean = np.mean(steps.x)
        self.spread = np.std(np.append(steps.x, steps.y)) or 1.0
        # How fast the series returns to its mean, were it stationary: an Ornstein–Uhlenbeck process
        # has the variance σ² / (2κ). The rate is at least one over the time observed.
        self.rate = max(self.noise(1) ** 2 / (2 * self.spread**2), 1 / np.sum(self.dt))

    def noise(self, shape: AnyArray | float) -> float:
        """Estimate σ for the diffusion σ·shape, from the squares of the increments."""
        return np.sqrt(np.mean((self.dx / shape) ** 2 / self.dt))

    def trend(self, shape: AnyArray | float) -> float:
        """Estimate μ for the drift μ·shape, from the sum of the increments."""
        return np.sum(self.dx / shape) / np.sum(self.dt)


@dataclasses.dataclass(frozen=True)
class NamedModel:
    """A scalar model.

    Attributes:
        name: Its name in `get` and on the command line.
        drift: The drift, as a formula.
        diffusion: The diffusion, as a formula.
        domain: The open interval in which the state lives.
        aliases: Other names that `get` knows it by.
    """

    name: str
    drift: str
    diffusion: str
    domain: tuple[float, float]
    _positive: str = dataclasses.field(repr=False)
    _guess: Callable[[_Data], tuple[float | np.floating | Array, ...]] = dataclasses.field(
        repr=False
    )
    aliases: tuple[str, ...] = ()

    @property
    def sde(self) -> SDE:
        """The equation."""
        return SDE.from_formulas(self.drift, self.diffusion)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The keys of `args`, in the order of their first use."""
        return parameters_of(self.drift, self.diffusion)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """`(low, high)` for the parameters that have limits, as `fit_series` takes them."""
        bounds = dict.fromkeys(self._positive.split(), _POSITIVE)
        return bounds | {"theta": _UNIT} if self.domain == _UNIT else bounds

    def guess(self, ts: SeriesLike, xs: SeriesLike) -> dict[str, float]:
        """Starting parameters in the units of a series, or of lists of several."""
        series = joined_series(ts, xs)
        steps, _, label = series.steps()
        if series.columns.shape[1] > 1 or not len(steps.x):
            raise ValueError("A guess needs one column, with at least two values that are not NaN.")
        return self._start(steps, label)

    def _start(self, steps: Steps, label: Label, noisy: bool = False) -> dict[str, float]:
        """Guess the parameters from the steps of a series, which must lie in the domain.

        If the series is `noisy`, steps outside the domain are passed over instead.
        """
        low, high = self.domain
        values = np.stack([steps.x, steps.y], axis=1)
        outside = np.argwhere((values <= low) | (values >= high))
        if noisy and len(inside := np.setdiff1d(np.arange(len(values)), outside[:, 0])):
            steps = steps.take(inside)
        elif len(outside):
            step, end = outside[0]
            where = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise ValueError(
                f"{label(step, end)} is {values[step, end]:g}, outside the domain of the model "
                f"{self.name}, whose values lie {where}. Leave such values out, rescale them, or "
                "choose a model on the whole line, such as ou."
            )
        return dict(zip(self.parameters, map(float, self._guess(_Data(steps))), strict=True))


@dataclasses.dataclass(frozen=True)
class VectorModel:
    """A model of several states.

    Attributes:
        name: Its name in `get` and on the command line.
        equations: The text for `SDE.from_equations`.
        x0: The start of the textbook case.
        aliases: Other names that `get` knows it by.
    """

    name: str
    equations: str
    x0: tuple[float, ...]
    _values: tuple[float, ...] = dataclasses.field(repr=False)
    aliases: tuple[str, ...] = ()

    @property
    def sde(self) -> SDE:
        """The equation."""
        return SDE.from_equations(self.equations)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the components."""
        return read_equations(self.equations).states

    @property
    def parameters(self) -> tuple[str, ...]:
        """The keys of `args`, in the order of their first use."""
        return read_equations(self.equations).parameters

    @property
    def args(self) -> dict[str, float]:
        """The parameters of the textbook case."""
        return dict(zip(self.parameters, map(float, self._values), strict=True))


# fmt: off
_TABLE = (
    NamedModel("brownian", "mu", "sigma", _ANY, "sigma",
               lambda d: (d.trend(1), d.noise(1)),
               ("bm", "abm", "brownian motion", "arithmetic brownian motion", "wiener")),
    NamedModel("gbm", "mu*x", "sigma*x", _POSITIVE, "sigma",
               lambda d: (d.trend(d.x), d.noise(d.x)),
               ("geometric brownian motion", "black scholes")),
    NamedModel("ou", "kappa*(theta - x)", "sigma", _ANY, "kappa sigma",
               lambda d: (d.rate, d.mean, d.noise(1)),
               ("ornstein uhlenbeck", "vasicek")),
    NamedModel("cir", "kappa*(theta - x)", "sigma*sqrt(x)", _POSITIVE, "kappa theta sigma",
               lambda d: (d.rate, d.mean, d.noise(d.x**0.5)),
               ("cox ingersoll ross", "feller")),
    NamedModel("cev", "mu*x", "sigma*x^gamma", _POSITIVE, "sigma",
               lambda d: (d.trend(d.x), d.noise(d.x**0.75), 0.75),
               ("constant elasticity of variance",)),
    NamedModel("ckls", "a + b*x", "sigma*x^gamma", _POSITIVE, "sigma",
               lambda d: (d.rate * d.mean, -d.rate, d.noise(d.x**0.75), 0.75),
               ("chan karolyi longstaff sanders",)),
    NamedModel("three_halves", "kappa*x*(theta - x)", "sigma*x^1.5", _POSITIVE, "kappa sigma",
               lambda d: (d.rate / d.mean, d.mean, d.noise(d.x**1.5)),
               ("3/2", "three half", "ahn gao")),
    NamedModel("igbm", "kappa*(theta - x)", "sigma*x", _POSITIVE, "kappa theta sigma",
               lambda d: (d.rate, d.mean, d.noise(d.x)),
               ("inhomogeneous gbm", "brennan schwartz")),
    NamedModel("hyperbolic", "-kappa*x/sqrt(1 + x^2)", "sigma", _ANY, "kappa sigma",
               lambda d: (d.rate * math.hypot(1, d.spread), d.noise(1))),
    NamedModel("jacobi", "kappa*(theta - x)", "sigma*sqrt(x*(1 - x))", _UNIT, "kappa sigma",
               lambda d: (d.rate, d.mean, d.noise((d.x * (1 - d.x)) ** 0.5)),
               ("wright fisher",)),
    NamedModel("logistic", "r*x*(1 - x/K)", "sigma*x", _POSITIVE, "r K sigma",
               lambda d: (d.rate, d.mean, d.noise(d.x)),
               ("verhulst",)),
    NamedModel("gompertz", "r*x*log(K/x)", "sigma*x", _POSITIVE, "r K sigma",
               lambda d: (d.rate, d.mean, d.noise(d.x))),
    NamedModel("double_well", "a*x - b*x^3", "sigma", _ANY, "b sigma",
               lambda d: (d.rate, d.rate / np.mean(d.x**2), d.noise(1))),
    NamedModel("ait_sahalia", "am1/x + a0 + a1*x + a2*x^2", "sigma*x^gamma", _POSITIVE, "sigma",
               lambda d: (0, d.rate * d.mean, -d.rate, 0, d.noise(d.x**0.75), 0.75),
               ("nonlinear drift",)),
)
_VECTORS = (
    VectorModel("duffing",
                "dx = v*dt\n"
                "dv = (a*x - b*x^3 - c*v)*dt + sigma*dW",
                (1.0, 0.0), (1, 1, 0.5, 0.5)),
    VectorModel("van_der_pol",
                "dx = v*dt\n"
                "dv = (mu*(1 - x^2)*v - x)*dt + sigma*dW",
                (1.0, 0.0), (1, 0.5)),
    VectorModel("fitzhugh_nagumo",
                "dv = (v - v^3/3 - w + I)*dt + sigma*dW\n"
                "dw = epsilon*(v + a - b*w)*dt",
                (-1.0, -0.4), (0.3, 0.2, 0.08, 0.7, 0.8), ("fhn",)),
    VectorModel("lotka_volterra",
                "dx = x*(alpha - beta*y)*dt + sigma1*x*dW1\n"
                "dy = y*(delta*x - gamma)*dt + sigma2*y*dW2",
                (1.5, 1.0), (1, 1, 0.1, 1, 1, 0.1), ("predator prey",)),
    VectorModel("sir",
                "dS = -beta*S*I/N*dt - sqrt(beta*S*I/N)*dW1\n"
                "dI = (beta*S*I/N - gamma*I)*dt + sqrt(beta*S*I/N)*dW1 - sqrt(gamma*I)*dW2",
                (980.0, 20.0), (0.5, 1000, 0.2)),
    VectorModel("seir",
                "dS = -beta*S*I*dt\n"
                "dE = (beta*S*I - alpha*E)*dt\n"
                "dI = (alpha*E - gamma*I)*dt\n"
                "dbeta = kappa*(theta - beta)*dt + sigma*beta*dW",
                (0.99, 0.005, 0.005, 0.6), (0.3, 0.2, 0.2, 0.6, 0.15)),
    VectorModel("heston",
                "dS = mu*S*dt + sqrt(v)*S*(rho*dW1 + sqrt(1 - rho^2)*dW2)\n"
                "dv = kappa*(theta - v)*dt + xi*sqrt(v)*dW1",
                (100.0, 0.04), (0, -0.7, 2, 0.04, 0.3)),
    VectorModel("lorenz",
                "dx = sigma*(y - x)*dt + epsilon*dW1\n"
                "dy = (x*(rho - z) - y)*dt + epsilon*dW2\n"
                "dz = (x*y - beta*z)*dt + epsilon*dW3",
                (1.5, -1.5, 25.0), (10, 1, 28, 8 / 3), ("lorenz 63",)),
)
# fmt: on


def names(*, vector: bool = False) -> tuple[str, ...]:
    """The name of every scalar model, or of every vector one."""
    return tuple(model.name for model in (_VECTORS if vector else _TABLE))


def get(name: str) -> NamedModel | VectorModel:
    """The model with this name or alias, whatever its case, accents, spaces and hyphens."""
    for model in *_TABLE, *_VECTORS:
        if _plain(name) in map(_plain, (model.name, *model.aliases)):
            return model
    raise ValueError(
        f"There is no model named {name!r}. The models are {', '.join(names())}; and of several "
        f"states {', '.join(names(vector=True))}."
    )


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", str(name)).casefold()))


def __getattr__(name: str) -> Any:
    try:
        return get("" if name.startswith("_") else name)
    except ValueError as error:
        raise AttributeError(str(error).replace("''", repr(name), 1)) from None


def __dir__() -> list[str]:
    return ["NamedModel", "VectorModel", "get", "names", *names(), *names(vector=True)]
