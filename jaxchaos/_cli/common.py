"""Options and outputs that the commands share."""

import fractions
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from rich.console import Console

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Written out for the help, since `models` imports JAX.
MODELS = (
    "brownian, gbm, ou, cir, cev, ckls, three_halves, igbm, hyperbolic, jacobi, logistic, "
    "gompertz, double_well, ait_sahalia, duffing, van_der_pol, fitzhugh_nagumo, lotka_volterra, "
    "sir, seir, heston, lorenz"
)
PICTURES = ".png", ".svg", ".pdf", ".jpg", ".jpeg"

console = Console(markup=False, highlight=False, soft_wrap=True)


def number(text: str, where: str) -> float:
    """Read a finite number, which may be written as a fraction."""
    try:
        text = text.strip().replace("−", "-")
        value = float(fractions.Fraction(text) if "/" in text else text)
    except (ValueError, ZeroDivisionError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{where} needs a finite number, such as 0.7 or 1/12, but got {text!r}.")
    return value


def assignments(texts: Iterable[str] | None) -> dict[str, float]:
    """Return the values of `--set NAME=VALUE`."""
    values: dict[str, float] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not name:
            raise ValueError(f"--set takes NAME=VALUE, such as sigma=0.7, but got {text!r}.")
        if name in values:
            raise ValueError(f"--set gives {name} twice. Give each name once.")
        values[name] = number(value, f"--set {name}")
    return values


def print_json(fields: Mapping[str, object]) -> None:
    """Print one object on standard output. What is not finite becomes null."""
    print(json.dumps(_plain(fields), allow_nan=False))


def check_output(path: Path | None, flag: str, *others: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"{flag} cannot write {path}. Name a file in a folder that you can write to."
        )
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise ValueError(
            f"{flag} would overwrite {path}, which this command also uses. Pick another name."
        )
    if flag == "--plot" and path.suffix.lower() not in PICTURES:
        raise ValueError(f"--plot needs a name that ends in {', '.join(PICTURES)}, but got {path}.")


def write(path: Path, writer: Callable[[Path], object]) -> None:
    """Write beside the file and then move, so that a failure leaves an older one whole."""
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        writer(path)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        writer(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a Matplotlib figure."""
    write(path, lambda draft: figure.savefig(draft, dpi=130))


def _plain(value: object) -> object:
    """Return the value in JSON's types."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
