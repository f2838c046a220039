"""What `jaxchaos solve` prints."""

import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._solve.solution import Solution
from .._support.checks import AccuracyWarning
from .common import console, print_json
from .equation import Equation
from .tables import Columns, print_table, statistics

T = TypeVar("T")


def columns_of(sol: Solution, stated: Equation) -> Columns:
    names = statistics(stated.sde)
    found = {name: np.asarray(getattr(sol, name)) for name in names if name != "std"}
    return {name: found.get(name, np.sqrt(found["variance"])) for name in names}


def report(
    stated: Equation, sol: Solution, columns: Columns, args: dict[str, float], json: bool
) -> None:
    ts, states = np.asarray(sol.ts), stated.states
    if json:
        fields = {"method": repr(sol.method), "stats": sol.stats, "params": args}
        vector = {"states": states, "covariance": sol.covariance} if len(states) > 1 else {}
        print_json({"ts": ts, **columns, **fields, **vector})
        return
    console.print(stated.title)
    if len(states) > 1 and args:
        console.print(", ".join(f"{name} = {value:.6g}" for name, value in args.items()))
    print_table(ts, columns, stated.sde)
    verdict = "ok" if columns["ok"].all() else "NOT ok"
    console.print(
        f"Estimated error at most {columns['error'].max():.1e}: {verdict}. Method: {sol.method!r}"
    )


def in_flags(run: Callable[[], T]) -> T:
    """Run a solve, with its advice put in the command's terms."""
    show = warnings.showwarning

    def showwarning(
        message: Warning | str, category: type[Warning], *where: Any, **more: Any
    ) -> None:
        if category is AccuracyWarning:
            finding = re.split(r"(?<=\.) (?=Raise|Use)", str(message))[0]
            message = finding.replace("max_error =", "--max-error") + (
                " Try a larger --max-error, an earlier --t1, or a finer truncation if you gave one."
            )
        show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = showwarning
        return run()
