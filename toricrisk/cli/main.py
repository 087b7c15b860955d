"""The `toricrisk` program: finds the commands, and turns errors and warnings into one line each."""

import atexit
import gc
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import Annotated, Any

import typer

from toricrisk import __version__
from toricrisk.cli import commands
from toricrisk.cli.render import printable
from toricrisk.errors import ToricRiskError, ToricRiskWarning
from toricrisk.progress import show_progress

BAD_INPUT = 2
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"toricrisk {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Correlated credit defaults, with every digit right."""


def _application() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_program)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command()(getattr(import_module(f"{commands.__name__}.{module.name}"), module.name))
    return app


def _print_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {printable(str(message))}", file=sys.stderr)


def _set_up_process() -> None:
    """Make the settings that only a program of its own may make, never a library."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not exist in the console's code page
    # Our matrices are small, so BLAS's threads mostly wait for each other, above all on a busy machine.
    if not any(name in os.environ for name in _THREAD_SETTINGS):
        os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    # The libraries' imports make many objects that last, which the collector would walk many times.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if arguments is None:
        _set_up_process()
    try:
        with warnings.catch_warnings(), show_progress() if sys.stderr.isatty() else nullcontext():
            warnings.simplefilter("default", ToricRiskWarning)
            warnings.showwarning = _print_warning
            _application()(args=arguments, prog_name="toricrisk")
    except ToricRiskError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    return 0
