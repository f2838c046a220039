"""Holding an engine's values and gradient against the right ones, and against a second run."""

import functools
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

from .engines import ENGINES, Args, Case
from .jobs import FAILED, PASSED, Job, Row

PRECISIONS = "float32", "float64"
CHECKS = "values", "values again", "gradient", "gradient again"

GRADIENT_FACTOR = 10  # The manual allows a derivative this many times the error of the value.
# A GPU adds in no fixed order, so two runs may differ by this many roundings of the largest entry.
# That is 1.2e-5 in float32, below every tolerance, so that a point which changes its cell shows.
ROUNDINGS = 100
STEP = 1e-4  # Central differences over this share of a parameter are good to about its square.


def jobs(names: list[str], tiny: bool) -> list[Job]:
    """A job for each engine in each precision."""
    plan = [(name, precision, CHECKS) for precision in PRECISIONS for name in names]
    return [
        Job(
            functools.partial(_prepare, name),
            [{"name": name, "precision": precision, "check": check} for check in checks],
            precision,
        )
        for name, precision, checks in plan
    ]


def _prepare(name: str, deadline: float) -> "Checker":
    return Checker(ENGINES[name]())


class Checker:
    """Measures the rows of one case.

    The values come from a plain call, and the gradient from reverse mode under `jit`, since the
    two run different programs. The gradient is that of the sum of the scaled values, in the
    logarithm of each parameter, so its error has the same units as theirs.
    """

    def __init__(self, case: Case):
        self.case, self.first_runs = case, {}
        self.exact = np.asarray(case.exact(case.args))
        self.scale = case.scale(self.exact)
        self.slopes = jax.jit(jax.grad(lambda args: (case.compute(args) / self.scale).sum()))

    def __call__(self, row: Row) -> Row:
        quantity, again = row["check"].removesuffix(" again"), row["check"].endswith(" again")
        if again and quantity not in self.first_runs:
            return {"status": FAILED, "note": "There is no first run to compare with."}
        began = time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = self._values() if quantity == "values" else self._gradient()
        entries = {"seconds": time.perf_counter() - began}

        if again:
            expected = self.first_runs[quantity]
            rounding = np.finfo(row["precision"]).eps * max(np.abs(expected).max(), 1)
            tolerance = ROUNDINGS * float(rounding)
        elif quantity == "values":
            expected, tolerance = self.exact / self.scale, self.case.tolerance
        else:
            expected = log_slopes(lambda a: np.sum(self.case.exact(a) / self.scale), self.case.args)
            tolerance = GRADIENT_FACTOR * self.case.tolerance
        self.first_runs.setdefault(quantity, result)

        error = float(np.abs(result - expected).max())
        entries |= {"error": error, "tolerance": tolerance}
        entries["status"] = PASSED if error <= tolerance else FAILED  # NaN fails.
        if result.dtype != row["precision"]:
            entries |= {"status": FAILED, "note": f"The result is in {result.dtype}."}
        elif caught:
            entries["note"] = f"It warned: {caught[0].message}"
        return entries

    def _values(self) -> np.ndarray:
        values = np.asarray(self.case.compute(self.case.args))
        return values / self.scale.astype(values.dtype)

    def _gradient(self) -> np.ndarray:
        slopes = self.slopes(self.case.args)
        return np.array([slopes[name] * value for name, value in self.case.args.items()])


def log_slopes(function: Callable[[Args], float], args: Args) -> np.ndarray:
    """The derivative in the logarithm of each parameter, by central differences."""
    ends = [
        [function(args | {name: value * np.exp(step)}) for name, value in args.items()]
        for step in (STEP, -STEP)
    ]
    return np.subtract(*ends) / (2 * STEP)
