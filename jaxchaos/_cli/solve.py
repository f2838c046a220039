"""`jaxchaos solve`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .common import MODELS, assignments, check_output, number, save_figure

MAX_POINTS = 10_000


def solve(
    drift: Annotated[str | None, Option(help='The drift in t and x, such as "k*(1 - x)".')] = None,
    diffusion: Annotated[str | None, Option(help="The factor of dW (not its square).")] = None,
    lines: Annotated[
        list[str] | None,
        Option("--equation", metavar="TEXT", help='One for each state: "dv = -x*dt + 0.5*dW".'),
    ] = None,
    equations: Annotated[
        Path | None, Option(metavar="FILE", help="A text file with an equation on each line.")
    ] = None,
    set_: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter.")
    ] = None,
    x0: Annotated[
        str | None, Option(metavar="NUMBERS", help="The start, such as 1 or 1,0.")
    ] = None,
    t1: Annotated[
        str | None, Option(metavar="NUMBER", help="The final time, or inf. [default: t0 + 1]")
    ] = None,
    t0: Annotated[
        str | None, Option(metavar="NUMBER", help="The starting time. [default: 0]")
    ] = None,
    points: Annotated[
        int | None, Option(min=2, max=MAX_POINTS, help="How many output times.")
    ] = None,
    model: Annotated[str | None, Option(metavar="NAME", help=f"One of {MODELS}.")] = None,
    params: Annotated[Path | None, Option(help="Forecast from the output of fit --json.")] = None,
    stratonovich: Annotated[
        bool, Option("--stratonovich", help="Read the noise as Stratonovich's.")
    ] = False,
    absorb: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="Walls that stop a path, such as -1:1 or v=:2.")
    ] = None,
    reflect: Annotated[
        str | None, Option(metavar="LOW:HIGH", help="Walls that push it back, such as 0:.")
    ] = None,
    order: Annotated[int | None, Option(help="Use one expansion of this order.")] = None,
    modes: Annotated[int | None, Option(help="Use one expansion in so many modes.")] = None,
    basis: Annotated[
        str | None, Option(help="Such as cosine, legendre, trigonometric, haar or kl.")
    ] = None,
    tail: Annotated[bool, Option(help="Correct for the dropped modes.")] = True,
    elements: Annotated[int | None, Option(help="Use so many spectral elements.")] = None,
    segments: Annotated[int | None, Option(help="Use so many restarted expansions.")] = None,
    cells: Annotated[int | None, Option(help="Restart from so many cells.")] = None,
    paths: Annotated[int | None, Option(help="Average over so many Sobol paths.")] = None,
    steps: Annotated[int | None, Option(help="The steps of each path, or of the elements.")] = None,
    max_error: Annotated[
        float | None, Option(help="[default: 1e-3; 1e-2 from three states on, or for a method]")
    ] = None,
    sweep: Annotated[
        list[str] | None, Option(metavar="NAME=LOW:HIGH:N", help="An axis of a grid.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    csv: Annotated[Path | None, Option(help="Write the results to a CSV file.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the law to a picture file.")] = None,
) -> None:
    """Solve an equation: its mean and spread over time, and their estimated error."""
    from .._solve.solve import solve as solve_sde
    from .equation import equation, with_walls
    from .method import MethodFlags
    from .sweep import read_axes, report_grid, solve_grid, swept_starts
    from .tables import TABLE_ROWS, columns_of, in_flags, report, write_csv

    stated = equation((drift, diffusion), lines, equations, model, params, stratonovich)
    stated = stated._replace(sde=with_walls(stated.sde, absorb, reflect))
    values, axes, start = assignments(set_), read_axes(sweep), stated.start(x0)
    starts = swept_starts(stated, axes)
    stated.check_names([*values, *(name for name in axes if name not in starts.values())])
    if start is None:
        if len(starts) < len(stated.states):
            example = ",".join("1" * len(stated.states))
            raise ValueError(f"Give the start with --x0, such as --x0 {example}.")
        start = np.zeros(len(starts)).squeeze()
    begin = stated.t0 if t0 is None else number(t0, "--t0")
    endless = t1 is not None and t1.strip().lower() in ("inf", "infinity", "∞")
    end = np.inf if endless else begin + 1 if t1 is None else number(t1, "--t1")
    if not end > begin:
        raise ValueError(f"--t1 must be after the starting time {begin:g}, but is {end:g}.")
    if endless and points:
        raise ValueError("--t1 inf gives the long run alone. Leave out --points.")
    count = points or (51 if plot else TABLE_ROWS)
    ts = np.array([end]) if endless else np.linspace(begin, end, count)
    check_output(csv, "--csv", params, equations, plot)
    check_output(plot, "--plot", params, equations)
    if plot and axes:
        raise ValueError("--plot draws one solution. Leave it out, and write the sweep with --csv.")
    flags = MethodFlags(order, modes, basis, tail, segments, cells, paths, steps, elements)
    chosen = flags.method(stated.noises)
    default = 1e-3 if chosen is None and len(stated.states) < 3 else 1e-2
    options: dict[str, Any] = {
        "t0": begin,
        "method": chosen,
        "max_error": default if max_error is None else max_error,
    }
    args = stated.params | values
    if axes:
        table = in_flags(lambda: solve_grid(stated, start, ts, args, axes, options))
        report_grid(table, stated.states, json, csv)
        return
    sol = in_flags(lambda: solve_sde(stated.sde, start, ts, args, **options))
    columns = columns_of(sol, stated)
    if csv:
        write_csv(csv, {"t": ts, **columns}, stated.states)
    if plot:
        from .._figures.overview import overview

        save_figure(overview(sol, stated.title), plot)
    report(stated, sol, columns, args, json)
