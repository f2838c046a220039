"""The `jaxchaos` command. It imports JAX only once its flags are read."""

import atexit
import functools
import gc
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from .. import __version__
from .fit import fit
from .solve import solve

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _add(command: Callable[..., None]) -> None:
    """Register a command, which then runs in float64 and keeps what it compiles."""

    @app.command()
    @functools.wraps(command)
    def run(**flags: object) -> None:
        import jax

        from . import cache

        with jax.enable_x64(True), cache.enabled():
            command(**flags)


_add(solve)
_add(fit)


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxchaos {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Solve dX = drift dt + diffusion dW without sampling, or fit it to a series."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake ends in one message and no traceback."""
    if arguments is None:
        # Collecting JAX's many long-lived objects, now and at exit, takes a tenth of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for stream in sys.stdout, sys.stderr:
        getattr(stream, "reconfigure", dict)(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxchaos")
        except (ValueError, RuntimeError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(1)


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)
