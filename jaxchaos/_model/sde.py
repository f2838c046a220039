"""The equation as the user states it."""

import equinox as eqx

from .._support.pytrees import Partitioned
from .._support.types import Coefficient
from .equations import Part, read_equations
from .formulas import Formula
from .walls import Wall


class SDE(eqx.Module):
    """The equation dX = drift(t, X, args) dt + diffusion(t, X, args) dW.

    Args:
        drift: A `jnp` function or Equinox module of `(t, x, args)`, with the shape of `x`.
        diffusion: Likewise, the σ that multiplies dW (not its square). For a scalar `x` it is a
            scalar, or `(m,)` for m independent noises. For `x` of shape `(d,)` it is `(d, m)`.
        stratonovich: Whether the noise is meant as σ ∘ dW. The default is Itô's reading.
        lower: An `Absorbing` or a `Reflecting` wall below the state.
        upper: Likewise, above it.

    Example:
        >>> sde = SDE(lambda t, x, a: -a["kappa"] * x, lambda t, x, a: 0.3)
        >>> sde.drift(0.0, 2.0, {"kappa": 1.5})
        -3.0
    """

    _functions: Partitioned
    stratonovich: bool = eqx.field(static=True)
    lower: Wall | None
    upper: Wall | None

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        *,
        stratonovich: bool = False,
        lower: Wall | None = None,
        upper: Wall | None = None,
    ):
        for name, function in ("drift", drift), ("diffusion", diffusion):
            if not callable(function):
                raise ValueError(
                    f"The {name} must be a function of (t, x, args), but got {function!r}. Write "
                    "lambda t, x, args: ..., or give text to SDE.from_formulas or from_equations."
                )
        for name, wall in ("lower", lower), ("upper", upper):
            if wall is not None and not isinstance(wall, Wall):
                raise ValueError(
                    f"{name} must be Absorbing(level) or Reflecting(level), but got {wall!r}."
                )
        self._functions = Partitioned((drift, diffusion))
        self.stratonovich, self.lower, self.upper = bool(stratonovich), lower, upper

    @classmethod
    def from_formulas(
        cls,
        drift: str,
        diffusion: str,
        *,
        stratonovich: bool = False,
        lower: Wall | None = None,
        upper: Wall | None = None,
    ) -> "SDE":
        """A scalar equation from text, with `^` or `**` for a power.

        Names other than `t`, `x`, `pi`, `e` and the usual functions are keys of `args`.

        Example:
            >>> SDE.from_formulas("kappa*(theta - x)", "sigma*x^0.5")
            SDE.from_formulas('kappa*(theta - x)', 'sigma*x^0.5')
        """
        for text in drift, diffusion:
            if not isinstance(text, str):
                raise ValueError(f"A formula is text, such as '0.5*x', but got {text!r}.")
        functions = Formula(drift), Formula(diffusion)
        return cls(*functions, stratonovich=stratonovich, lower=lower, upper=upper)

    @classmethod
    def from_equations(
        cls,
        text: str,
        *,
        stratonovich: bool = False,
        lower: Wall | None = None,
        upper: Wall | None = None,
    ) -> "SDE":
        """Equations as on paper, with one line for each state. One line gives a scalar state.

        `dW`, `dW1`, `dW2`, … are independent noises, and each right side is linear in `dt` and
        these. The factors are [formulas](command.md#formulas) in `t` and the states. Other names
        are keys of `args`, and `#` begins a comment.

        Example:
            >>> duffing = SDE.from_equations('''
            ...     dx = v*dt
            ...     dv = (x - x^3 - c*v)*dt + sigma*dW
            ... ''')
            >>> duffing.states
            ('x', 'v')
        """
        if not isinstance(text, str):
            raise ValueError(
                f"The equations are one text, such as 'dx = -x*dt + dW', but got {text!r:.200}. "
                "Join several with newlines."
            )
        read_equations(text)
        functions = Part(text, "drift"), Part(text, "diffusion")
        return cls(*functions, stratonovich=stratonovich, lower=lower, upper=upper)

    @property
    def states(self) -> tuple[str, ...] | None:
        """The names of the components, if the equation was given as text."""
        if isinstance(drift := self.drift, Part):
            return read_equations(drift.text).states
        return ("x",) if isinstance(drift, Formula) else None

    @property
    def drift(self) -> Coefficient:
        """The drift, as it was given."""
        return self._functions.combine()[0]

    @property
    def diffusion(self) -> Coefficient:
        """The diffusion, as it was given."""
        return self._functions.combine()[1]

    def __repr__(self) -> str:
        drift, diffusion = self._functions.combine()
        options = {name: getattr(self, name) for name in ("stratonovich", "lower", "upper")}
        end = "".join(f", {name}={value!r}" for name, value in options.items() if value) + ")"
        if isinstance(drift, Formula) and isinstance(diffusion, Formula):
            return f"SDE.from_formulas({drift.text!r}, {diffusion.text!r}{end}"
        if isinstance(drift, Part) and diffusion == Part(drift.text, "diffusion"):
            return f"SDE.from_equations({drift.text!r}{end}"
        return f"SDE({eqx.tree_pformat(drift)}, {eqx.tree_pformat(diffusion)}{end}"
