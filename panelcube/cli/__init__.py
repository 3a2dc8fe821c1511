"""The command line. Commands import what they need when they run, so that help appears at once."""

import sys
import warnings
from typing import Annotated, Any

import typer

from ..estimators.errors import InputError
from ..storage.errors import RunError
from . import catalogue, cubes, fitting, running

BAD_INPUT = 2
BROKE_OFF = 4

app = typer.Typer(
    help="Fit models to binary and count panels, and run simulation studies into Zarr cubes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(fitting.fit)
app.command()(running.run)
app.command()(running.resample)
app.command()(running.serve)
app.command()(cubes.status)
app.command()(cubes.summary)
app.command()(cubes.report)
app.command()(cubes.replay)
app.command("list")(catalogue.list_names)


def _print_version(asked: bool) -> None:
    if asked:
        from .. import __version__

        print(f"panelcube {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Options that come before the command."""


def main() -> None:
    """Exit with 0, 2 for bad input, 3 for a fit that did not converge, or 4 for a broken run."""
    said: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show_warning
    try:
        app(prog_name="panelcube")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else BROKE_OFF)
