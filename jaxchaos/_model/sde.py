"""The equation as the user states it."""

import equinox as eqx

from .._support.pytrees import Partitioned
from .._support.types import Coefficient
from .equations import Part, read_equations
from .formulas import Formula


class SDE(eqx.Module):
    """The equation dX = drift(t, X, args) dt + diffusion(t, X, args) dW.

    Args:
        drift: A `jnp` function or Equinox module of `(t, x, args)`, with the shape of `x`.
        diffusion: Likewise, the σ that multiplies dW (not its square). For a scalar `x` it is a
            scalar, or `(m,)` for m independent noises. For `x` of shape `(d,)` it is `(d, m)`.
        stratonovich: Whether the noise is meant as σ ∘ dW. The default is Itô's reading.

    Example:
        >>> sde = SDE(lambda t, x, a: -a["kappa"] * x, lambda t, x, a: 0.3)
        >>> sde.drift(0.0, 2.0, {"kappa": 1.5})
        -3.0
    """

    _functions: Partitioned
    stratonovich: bool = eqx.field(static=True)

    def __init__(self, drift: Coefficient, diffusion: Coefficient, *, stratonovich: bool = False):
        for name, function in ("drift", drift), ("diffusion", diffusion):
            if not callable(function):
                raise ValueError(
                    f"The {name} must be a function of (t, x, args), but got {function!r}. Write "
                    "lambda t, x, args: ..., or give text to SDE.from_formulas or from_equations."
                )
        self._functions = Partitioned((drift, diffusion))
        self.stratonovich = bool(stratonovich)

    @classmethod
    def from_formulas(cls, drift: str, diffusion: str, *, stratonovich: bool = False) -> "SDE":
        """A scalar equation from text, with `^` or `**` for a power.

        Names other than `t`, `x`, `pi`, `e` and the usual functions are keys of `args`.

        Example:
            >>> SDE.from_formulas("kappa*(theta - x)", "sigma*x^0.5")
            SDE.from_formulas('kappa*(theta - x)', 'sigma*x^0.5')
        """
        for text in drift, diffusion:
            if not isinstance(text, str):
                raise ValueError(f"A formula is text, such as '0.5*x', but got {text!r}.")
        return cls(Formula(drift), Formula(diffusion), stratonovich=stratonovich)

    @classmethod
    def from_equations(cls, text: str, *, stratonovich: bool = False) -> "SDE":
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
        return cls(Part(text, "drift"), Part(text, "diffusion"), stratonovich=stratonovich)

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
        end = ", stratonovich=True)" if self.stratonovich else ")"
        if isinstance(drift, Formula) and isinstance(diffusion, Formula):
            return f"SDE.from_formulas({drift.text!r}, {diffusion.text!r}{end}"
        if isinstance(drift, Part) and diffusion == Part(drift.text, "diffusion"):
            return f"SDE.from_equations({drift.text!r}{end}"
        return f"SDE({eqx.tree_pformat(drift)}, {eqx.tree_pformat(diffusion)}{end}"
