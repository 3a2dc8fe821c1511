"""``panelcube status`` and ``panelcube summary``."""

from typing import Annotated

import typer

from . import arguments as arg


def status(cube: arg.Cube) -> None:
    """Show how far a study has come, and why any fits failed."""
    from ..storage.cube import open_cube
    from ..storage.status import format_status

    print(format_status(open_cube(cube)))


def summary(
    cube: arg.Cube,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Keep one grid value, estimator or parameter. Repeat a key to keep several.",
        ),
    ] = None,
    interval: arg.Interval = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print every measure, as CSV.")] = False,
) -> None:
    """Print bias, coverage and the other measures."""
    from ..storage.cube import open_cube, select
    from ..storage.summaries import summarize
    from ..storage.tables import format_summary_table, summary_frame

    measures = summarize(select(open_cube(cube), arg.split_pairs(where, "--where")))
    if csv:
        print(summary_frame(measures).to_csv(lineterminator="\n"), end="")
    else:
        print(format_summary_table(measures, interval))
